"""Successes out of a known number of trials."""

from types import ModuleType
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.aliases import Tensor
from bayeslm.arrays import Floats
from bayeslm.families.base import Density, Family, no_extras
from bayeslm.families.links import LINKS
from bayeslm.families.sample import Sampled


def _log_choose(trials: Floats, y: Floats) -> Floats:
    return special.gammaln(trials + 1) - special.gammaln(y + 1) - special.gammaln(trials - y + 1)


class Binomial(Family):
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
        half = 0.5 / max(float(sample.weights @ sample.trials), 2.0)
        share = np.clip(sample.mean(sample.y) / sample.mean(sample.trials), half, 1 - half)
        return np.array([LINKS[self.link].of(share) - sample.mean(sample.offset)])

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        tails, failures = LINKS[self.link].tails(eta[0]), trials - y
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
