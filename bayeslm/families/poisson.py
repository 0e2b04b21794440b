"""Counts whose variance equals their mean."""

from functools import partial
from types import ModuleType

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.errors import InputError
from bayeslm.families.base import Density, Family, TileKernel, no_extras
from bayeslm.families.sample import Sampled
from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import exp, load, store, where
from bayeslm.numerics.scaling import exponentiate
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats

_LARGEST_LOG = 700.0  # exp overflows a little above this


def finite_exp(pt: ModuleType, log_rate: Tensor) -> Tensor:
    """exp as a graph, kept finite: an impossible state's weight of 0 times infinity would be NaN."""
    return pt.exp(pt.minimum(log_rate, _LARGEST_LOG))


@inlined
def clear_impossible_states(emission: Floats, derivatives: Floats) -> None:
    """Set the derivatives (1, states, steps) to 0 wherever a state cannot have given the response.

    Under a log link they grow as exp(eta). The recursions give such a state a tiny weight in place
    of 0, and from an eta of about 450 the product would spoil the gradient.
    """
    for k in range(len(emission)):
        for s in range(emission.shape[1]):
            kept = where(load(emission, (k, s)), load(derivatives, (0, k, s)), 0.0)
            store(derivatives, (0, k, s), kept)


@kernel
def _poisson_tiles(
    y: Floats,
    constant: Floats,
    seen: Floats,
    _extra: Floats,
    _intercepts: Floats,
    eta: Floats,
    emission: Floats,
    log_scale: Floats,
    _d_extra: Floats,
) -> None:
    for s in range(len(y)):
        for k in range(len(emission)):
            rate = exp(load(eta, (0, k, s)))
            store(emission, (k, s), load(y, s) * load(eta, (0, k, s)) - rate + load(constant, s))
            store(eta, (0, k, s), where(load(seen, s), load(y, s) - rate, 0.0))
    exponentiate(emission, seen, log_scale)
    clear_impossible_states(emission, eta)


class LogLinear(Family):
    """A family whose mean is exp(eta)."""

    links = ("log",)

    def centre(self, sample: Sampled) -> Floats:
        total = sample.weights @ sample.y or 0.5  # A total of 0 has no log.
        log_exposure = special.logsumexp(sample.offset, b=sample.weights)
        return np.array([np.log(total) - log_exposure])

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        return np.exp(eta)


class CountFamily(LogLinear):
    """A family whose response is a whole number of at least 0."""

    def encode(self, column: pd.Series, trials: Floats) -> Floats:
        y = super().encode(column, trials)
        self.refuse(column, (y < 0) | (y % 1 != 0), "a whole number of at least 0")
        return y

    def draw_counts(self, rng: np.random.Generator, rate: Floats) -> Floats:
        """Poisson draws at these rates."""
        if not (rate < 1e18).all():
            raise InputError(f"These parameters give a mean count of {rate.max():.3g}: too large.")
        return rng.poisson(rate).astype(float)


class Poisson(CountFamily):
    """Poisson counts, with the mean exp(eta)."""

    name = "poisson"

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        rate = np.exp(eta[0])
        return no_extras(y * eta[0] - rate - special.gammaln(y + 1), y - rate)

    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        return y * eta[0] - finite_exp(pt, eta[0]) - special.gammaln(y + 1)

    def cdf(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Floats:
        return np.where(y < 0, 0.0, special.gammaincc(y + 1, np.exp(eta[0])))

    def sample(
        self, rng: np.random.Generator, eta: Floats, extra: Floats, trials: Floats
    ) -> Floats:
        return self.draw_counts(rng, np.exp(eta[0]))

    def tile_kernel(self, y: Floats, trials: Floats) -> TileKernel:
        return partial(_poisson_tiles, y, -special.gammaln(y + 1))
