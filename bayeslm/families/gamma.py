"""A positive response whose variance is mean^2 / shape."""

import math
from types import ModuleType

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.families.base import Density, TileKernel
from bayeslm.families.poisson import LogLinear, clear_impossible_states, finite_exp
from bayeslm.families.sample import Sampled
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import exp, load, store
from bayeslm.numerics.scaling import exponentiate
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats

_TINY = np.finfo(float).tiny  # A small shape can underflow to 0.


@kernel
def _tiles(
    log_y: Floats,
    digamma: Floats,
    seen: Floats,
    extra: Floats,
    _intercepts: Floats,
    eta: Floats,
    emission: Floats,
    log_scale: Floats,
    d_extra: Floats,
) -> None:
    for k in range(len(emission)):
        log_shape = extra[k % len(extra), 0]
        psi = digamma[k % len(extra), 0]
        shape = math.exp(log_shape)
        constant = math.lgamma(shape)
        for s in range(len(log_y)):
            log_ratio = (load(log_y, s) - load(eta, (0, k, s))) * load(seen, s)
            ratio = exp(log_ratio)
            core = (log_ratio - ratio + log_shape) * shape
            store(emission, (k, s), core - load(log_y, s) - constant)
            store(eta, (0, k, s), (ratio - 1.0) * shape)
            store(d_extra, (0, k, s), (core + shape * (1 - psi)) * load(seen, s))
    exponentiate(emission, seen, log_scale)
    clear_impossible_states(emission, eta)
    clear_impossible_states(emission, d_extra)


class Gamma(LogLinear):
    """Gamma responses with the mean exp(eta). The extra parameter is the log of the shape."""

    name = "gamma"
    extra_block = "shape"
    has_dispersion = True
    discrete = False

    def encode(self, column: pd.Series, trials: Floats) -> Floats:
        y = super().encode(column, trials)
        self.refuse(column, y <= 0, "greater than 0")
        return y

    def extra_centre(self, sample: Sampled) -> Floats:
        variation = sample.sd(sample.y) / sample.mean(sample.y)  # which is 1 / sqrt(shape)
        return -2 * np.log([variation or 1.0])

    def residual_scale(self, extra: Floats) -> float:
        return min(float(np.exp(self.log_spread(extra))), 1.0)

    def log_spread(self, extra: Floats) -> Floats:
        return -extra[..., 0] / 2

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        shape = np.exp(extra[0])
        log_ratio = np.log(y) - eta[0]  # of the response to its mean
        ratio = np.exp(log_ratio)
        core = shape * (extra[0] + log_ratio - ratio)
        d_extra = core + shape * (1 - special.digamma(shape))
        log_density = core - np.log(y) - special.gammaln(shape)
        return Density(log_density, (shape * (ratio - 1))[None], d_extra[None])

    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        shape = pt.exp(extra[0])
        log_rate = extra[0] - eta[0]
        rate_times_y = finite_exp(pt, log_rate + np.log(y))
        return shape * log_rate + (shape - 1) * np.log(y) - rate_times_y - pt.gammaln(shape)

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

    def tile_kernel(self, y: Floats, trials: Floats) -> TileKernel:
        log_y = np.log(y)

        def run(seen: Floats, extra: Floats, *rest: Floats) -> None:
            digamma = special.digamma(np.exp(extra))  # Numba has none.
            _tiles(log_y, digamma, seen, extra, *rest)

        return run
