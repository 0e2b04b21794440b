"""Leaving at an exact time, with a log intensity for each reason. It is no family for a user's response.

A row is a stretch between two of a subject's times, ``trials`` is its length, and y is the reason
for the exit at its end, or 0. The chance of lasting that long is part of the chain's move.
"""

from functools import partial
from types import ModuleType

import numpy as np

from bayeslm.errors import InputError
from bayeslm.families.base import Density, TileKernel
from bayeslm.families.categorical import Categories
from bayeslm.families.sample import Sampled
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import load, spread, store, where
from bayeslm.numerics.scaling import exponentiate
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats


@kernel
def _tiles(
    y: Floats,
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
            log_density = spread(0.0)
            for m in range(len(eta)):
                chosen = where(load(y, s) - m, where(load(y, s) - (m + 1), 0.0, 1.0), 0.0)
                log_density += chosen * load(eta, (m, k, s))
                store(eta, (m, k, s), chosen)
            store(emission, (k, s), log_density)
    exponentiate(emission, seen, log_scale)


class Exits(Categories):
    name = "exits"
    links = ("log",)
    attenuates = False

    @property
    def predictor_labels(self) -> tuple[str, ...]:
        return self.outcome_labels[1:]

    @property
    def coding(self) -> str:
        return "a log intensity for each reason, for one unit of time"

    def centre(self, sample: Sampled) -> Floats:
        at_risk = sample.mean(sample.trials * np.exp(sample.offset))
        if not at_risk > 0:
            raise InputError("Nobody is followed for any time, so there is no hazard to estimate.")
        return np.log(self.shares(sample)[1:] / at_risk)

    def _indicators(self, y: Floats) -> Floats:
        return (np.arange(1, len(self.levels))[:, None, None] == y).astype(float)

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        chosen = np.broadcast_to(self._indicators(y), eta.shape)
        return Density((chosen * eta).sum(axis=0), chosen, chosen[:0])

    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        return (eta * self._indicators(y)).sum(axis=0)

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        return np.exp(eta)

    def tile_kernel(self, y: Floats, trials: Floats) -> TileKernel:
        return partial(_tiles, y)
