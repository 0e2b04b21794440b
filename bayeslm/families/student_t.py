"""A continuous response with heavy tails. The extras are the log scale and log degrees of freedom."""

import math
from types import ModuleType

import numpy as np
from scipy import special

from bayeslm.families.base import Density, TileKernel
from bayeslm.families.gaussian import LocationScale
from bayeslm.families.sample import Sampled
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import load, store
from bayeslm.numerics.scaling import exponentiate, log1p
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats

_LARGE_DF = 200.0  # from which the series in 1 / df are exact to rounding


def _terms_in_df(df: Floats) -> tuple[Floats, Floats]:
    """The log-density's constant, at a scale of 1, and the digammas in its derivative."""
    constant = -special.betaln(df / 2, 0.5) - np.log(df) / 2
    digammas = special.digamma((df + 1) / 2) - special.digamma(df / 2)
    # Those are differences of nearly equal numbers, whose rounding would pass for curvature in df.
    is_large = df > _LARGE_DF
    x = 1 / np.maximum(df, _LARGE_DF)
    constant_series = -math.log(2 * math.pi) / 2 - x / 4 + x**3 / 24 - x**5 / 20
    digamma_series = x + x**2 / 2 - x**4 / 4 + x**6 / 2
    return np.where(is_large, constant_series, constant), np.where(
        is_large, digamma_series, digammas
    )


@kernel
def _tiles(
    y: Floats,
    constant: Floats,
    digammas: Floats,
    seen: Floats,
    extra: Floats,
    _intercepts: Floats,
    eta: Floats,
    emission: Floats,
    log_scale: Floats,
    d_extra: Floats,
) -> None:
    for k in range(len(emission)):
        own = k % len(extra)
        log_sd = extra[own, 0]
        df = math.exp(extra[own, 1])
        inverse_sd = math.exp(-log_sd)
        inverse_df = 1 / df
        for s in range(len(y)):
            z = (load(y, s) - load(eta, (0, k, s))) * load(seen, s) * inverse_sd
            log_kernel = log1p(z * z * inverse_df)
            weight = (df + 1) / (z * z + df)
            d_scale = weight * z * z - load(seen, s)
            d_df = (digammas[own] * load(seen, s) - log_kernel) * df + d_scale
            store(emission, (k, s), constant[own] - log_sd - (df + 1) / 2 * log_kernel)
            store(eta, (0, k, s), weight * z * inverse_sd)
            store(d_extra, (0, k, s), d_scale)
            store(d_extra, (1, k, s), d_df * 0.5)
    exponentiate(emission, seen, log_scale)


class StudentT(LocationScale):
    """Student's t around eta, so that an outlier has little weight."""

    name = "student_t"

    @property
    def extra_labels(self) -> tuple[str, ...]:
        return ("scale", "df")

    def unit(self, sample: Sampled) -> float:
        # The sd would be set by the very outliers that this family is chosen for.
        low = sample.quantile(sample.y, special.ndtr(-1))
        high = sample.quantile(sample.y, special.ndtr(1))
        return float(high - low) / 2 or super().unit(sample)

    def centre(self, sample: Sampled) -> Floats:
        return np.array([sample.quantile(sample.y - sample.offset, 0.5)])

    def extra_centre(self, sample: Sampled) -> Floats:
        return np.log([self.unit(sample), 10.0])

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        scale, df = np.exp(extra)
        z = (y - eta[0]) / scale
        log_kernel = np.log1p(z * z / df)
        weight = (df + 1) / (df + z * z)  # near 1 in the middle, and small for an outlier
        constant, digammas = _terms_in_df(df)
        d_scale = weight * z * z - 1
        d_df = df * (digammas - log_kernel) + d_scale
        log_density = constant - extra[0] - (df + 1) / 2 * log_kernel
        return Density(log_density, (weight * z / scale)[None], np.stack([d_scale, d_df / 2]))

    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        df = pt.exp(extra[1])
        z = (eta[0] - y) * pt.exp(-extra[0])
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

    def tile_kernel(self, y: Floats, trials: Floats) -> TileKernel:
        def run(seen: Floats, extra: Floats, *rest: Floats) -> None:
            constant, digammas = _terms_in_df(np.exp(extra[:, 1]))
            _tiles(y, constant, digammas, seen, extra, *rest)

        return run
