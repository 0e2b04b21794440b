"""Successes out of a known number of trials."""

import math
from functools import partial
from types import ModuleType
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.families.base import Density, Family, TileKernel, no_extras
from bayeslm.families.links import LINK_CODES, LINKS, lane_probabilities
from bayeslm.families.sample import Sampled
from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import Lanes, load, log, store, where
from bayeslm.numerics.scaling import exponentiate
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats


def _log_choose(trials: Floats, y: Floats) -> Floats:
    """The log of the binomial coefficient."""
    return special.gammaln(trials + 1) - special.gammaln(y + 1) - special.gammaln(trials - y + 1)


@inlined
def _times_log(count: Lanes, p: Lanes) -> Lanes:
    """count * log(p), or 0 for a count of 0. An underflowed p gives NaN, so log space takes over."""
    return where(count, where(p - 1e-300, count * log(p), math.nan), 0.0)


@kernel
def _tiles(
    link: int,
    y: Floats,
    failures: Floats,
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
        yes = load(y, s)
        no = load(failures, s)
        for k in range(len(emission)):
            p, q, slope = lane_probabilities(link, load(eta, (0, k, s)))
            store(emission, (k, s), _times_log(yes, p) + _times_log(no, q) + load(constant, s))
            store(eta, (0, k, s), (yes * q - no * p) * (slope / (p * q + 1e-305)))
    exponentiate(emission, seen, log_scale)


class Binomial(Family):
    """The number of successes, each with the probability that the link gives."""

    name = "binomial"
    links = tuple(LINKS)
    has_trials: ClassVar[bool] = True
    attenuates = True

    def encode(self, column: pd.Series, trials: Floats) -> Floats:
        y = super().encode(column, trials)
        bad = (y < 0) | (y > trials) | (y % 1 != 0)
        self.refuse(column, bad, "a whole number from 0 to the number of trials")
        return y

    def centre(self, sample: Sampled) -> Floats:
        share = sample.mean(sample.y) / sample.mean(sample.trials)
        # The link is infinite at 0 and 1, so stay half a success away from them.
        margin = 0.5 / max(float(sample.weights @ sample.trials), 2.0)
        share = np.clip(share, margin, 1 - margin)
        return np.array([LINKS[self.link].of(share) - sample.mean(sample.offset)])

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        tails = LINKS[self.link].tails(eta[0])
        failures = trials - y
        log_density = y * tails.log_p + failures * tails.log_q
        if self.has_trials:
            log_density += _log_choose(trials, y)
        return no_extras(log_density, y * tails.d_log_p + failures * tails.d_log_q)

    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        log_p, log_q = LINKS[self.link].symbolic(pt, eta[0])
        return y * log_p + (trials - y) * log_q + _log_choose(trials, y)

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        return LINKS[self.link].inverse(eta)

    def cdf(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Floats:
        inside = special.betainc(trials - y, y + 1, 1 - self.mean(eta, extra)[0])
        return np.where(y < 0, 0.0, np.where(y >= trials, 1.0, inside))

    def sample(
        self, rng: np.random.Generator, eta: Floats, extra: Floats, trials: Floats
    ) -> Floats:
        return rng.binomial(trials.astype(np.int64), self.mean(eta, extra)[0]).astype(float)

    def tile_kernel(self, y: Floats, trials: Floats) -> TileKernel:
        return partial(_tiles, LINK_CODES[self.link], y, trials - y, _log_choose(trials, y))
