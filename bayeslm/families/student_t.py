"""A continuous response with heavy tails. The extras are the log scale and log degrees of freedom."""

from types import ModuleType

import numpy as np
from scipy import special

from bayeslm.aliases import Tensor
from bayeslm.arrays import Floats
from bayeslm.families.base import Density
from bayeslm.families.gaussian import LocationScale
from bayeslm.families.sample import Sampled


class StudentT(LocationScale):
    name = "student_t"

    @property
    def extra_labels(self) -> tuple[str, ...]:
        return ("scale", "df")

    def unit(self, sample: Sampled) -> float:
        # The sd would be set by the very outliers that this family is chosen for.
        low, high = (sample.quantile(sample.y, special.ndtr(z)) for z in (-1, 1))
        return float(high - low) / 2 or super().unit(sample)

    def centre(self, sample: Sampled) -> Floats:
        return np.array([sample.quantile(sample.y - sample.offset, 0.5)])

    def extra_centre(self, sample: Sampled) -> Floats:
        return np.log([self.unit(sample), 10.0])

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        scale, df = np.exp(extra)
        z = (y - eta[0]) / scale
        log_kernel, pull = np.log1p(z * z / df), (df + 1) / (df + z * z)
        constant = -special.betaln(df / 2, 0.5) - extra[1] / 2 - extra[0]
        d_scale = pull * z * z - 1
        d_df = df * (special.digamma((df + 1) / 2) - special.digamma(df / 2) - log_kernel) + d_scale
        log_density = constant - (df + 1) / 2 * log_kernel
        return Density(log_density, (pull * z / scale)[None], np.stack([d_scale, d_df / 2]))

    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        df, z = pt.exp(extra[1]), (eta[0] - y) * pt.exp(-extra[0])
        constant = pt.gammaln((df + 1) / 2) - pt.gammaln(df / 2) - pt.log(df * np.pi) / 2
        return constant - extra[0] - (df + 1) / 2 * pt.log1p(z**2 / df)

    def cdf(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Floats:
        return special.stdtr(np.exp(extra[1]), (y - eta[0]) * np.exp(-extra[0]))

    def quantile(self, u: Floats, eta: Floats, extra: Floats, trials: Floats) -> Floats:
        return eta[0] + np.exp(extra[0]) * special.stdtrit(np.exp(extra[1]), u)

    def sample(
        self, rng: np.random.Generator, eta: Floats, extra: Floats, trials: Floats
    ) -> Floats:
        return eta[0] + np.exp(extra[0]) * rng.standard_t(np.exp(extra[1]), eta[0].shape)
