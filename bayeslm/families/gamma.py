"""A positive response whose variance is mean^2 / shape."""

from types import ModuleType

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.aliases import Tensor
from bayeslm.arrays import Floats
from bayeslm.families.base import Density
from bayeslm.families.poisson import LogLinear
from bayeslm.families.sample import Sampled

_TINY = np.finfo(float).tiny  # A small shape can underflow to 0.


class Gamma(LogLinear):
    name = "gamma"
    extra_block = "shape"
    has_dispersion = True
    discrete = False

    def encode(self, column: pd.Series, trials: Floats) -> Floats:
        y = super().encode(column, trials)
        self.refuse(column, y <= 0, "greater than 0")
        return y

    def extra_centre(self, sample: Sampled) -> Floats:
        return -2 * np.log([sample.sd(sample.y) / sample.mean(sample.y) or 1.0])

    def residual_scale(self, extra: Floats) -> float:
        return min(float(np.exp(self.log_spread(extra))), 1.0)

    def log_spread(self, extra: Floats) -> Floats:
        return -extra[..., 0] / 2

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        shape, log_ratio = np.exp(extra[0]), np.log(y) - eta[0]
        ratio = np.exp(log_ratio)
        core = shape * (extra[0] + log_ratio - ratio)
        d_extra = core + shape * (1 - special.digamma(shape))
        log_density = core - np.log(y) - special.gammaln(shape)
        return Density(log_density, (shape * (ratio - 1))[None], d_extra[None])

    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        shape, log_rate = pt.exp(extra[0]), extra[0] - eta[0]
        return shape * log_rate + (shape - 1) * np.log(y) - pt.exp(log_rate) * y - pt.gammaln(shape)

    def cdf(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Floats:
        return special.gammainc(np.exp(extra[0]), y * np.exp(extra[0] - eta[0]))

    def quantile(self, u: Floats, eta: Floats, extra: Floats, trials: Floats) -> Floats:
        return np.maximum(
            special.gammaincinv(np.exp(extra[0]), u) * np.exp(eta[0] - extra[0]), _TINY
        )

    def sample(
        self, rng: np.random.Generator, eta: Floats, extra: Floats, trials: Floats
    ) -> Floats:
        draws = rng.gamma(np.exp(extra[0]), np.exp(eta[0] - extra[0]))
        return np.maximum(draws, _TINY)
