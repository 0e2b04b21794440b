"""A continuous response with normal errors."""

import math
from functools import partial
from types import ModuleType

import numpy as np
from scipy import special

from bayeslm.families.base import Density, Family, TileKernel
from bayeslm.families.sample import Sampled
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import load, store, where
from bayeslm.numerics.scaling import exponentiate
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@kernel
def _gaussian_tiles(
    y: Floats,
    seen: Floats,
    extra: Floats,
    _intercepts: Floats,
    eta: Floats,
    emission: Floats,
    log_scale: Floats,
    d_extra: Floats,
) -> None:
    for k in range(len(emission)):
        log_sd = extra[k % len(extra), 0]
        precision = math.exp(-2 * log_sd)
        for s in range(len(y)):
            residual = (load(y, s) - load(eta, (0, k, s))) * load(seen, s)
            square = residual * residual * precision
            log_density = where(load(seen, s), -0.5 * square - (log_sd + _LOG_ROOT_TWO_PI), 0)
            store(emission, (k, s), log_density)
            store(eta, (0, k, s), residual * precision)
            store(d_extra, (0, k, s), square - load(seen, s))
    exponentiate(emission, seen, log_scale)


class LocationScale(Family):
    """A family whose centre is eta, in the units of the response."""

    links = ("identity",)
    has_dispersion = True
    discrete = False

    def centre(self, sample: Sampled) -> Floats:
        return np.array([sample.mean(sample.y - sample.offset)])

    def unit(self, sample: Sampled) -> float:
        return sample.sd(sample.y) or 1.0

    def residual_scale(self, extra: Floats) -> float:
        return float(np.exp(extra[0]))

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        return eta


class Gaussian(LocationScale):
    """Normal responses with the mean eta. The extra parameter is the log of the sd."""

    name = "gaussian"
    extra_block = "sd"

    def extra_centre(self, sample: Sampled) -> Floats:
        return np.log([self.unit(sample)])

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        inverse_sd = np.exp(-extra[0])
        z = (y - eta[0]) * inverse_sd
        log_density = -0.5 * z * z - extra[0] - _LOG_ROOT_TWO_PI
        return Density(log_density, (z * inverse_sd)[None], (z * z - 1)[None])

    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        return -0.5 * ((eta[0] - y) * pt.exp(-extra[0])) ** 2 - extra[0] - _LOG_ROOT_TWO_PI

    def cdf(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Floats:
        return special.ndtr((y - eta[0]) * np.exp(-extra[0]))

    def quantile(self, u: Floats, eta: Floats, extra: Floats, trials: Floats) -> Floats:
        return eta[0] + np.exp(extra[0]) * special.ndtri(u)

    def sample(
        self, rng: np.random.Generator, eta: Floats, extra: Floats, trials: Floats
    ) -> Floats:
        return rng.normal(eta[0], np.exp(extra[0]))

    def tile_kernel(self, y: Floats, trials: Floats) -> TileKernel:
        return partial(_gaussian_tiles, y)
