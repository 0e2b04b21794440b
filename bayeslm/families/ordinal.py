"""Ordered categories: P(y > c) = F(eta - cutpoint_c).

The first cutpoint is 0, because the intercepts are free. The extras are the logs of the steps
between cutpoints.
"""

from types import ModuleType
from typing import Self

import numpy as np
import pandas as pd

from bayeslm.data.columns import is_ordered
from bayeslm.errors import InputError, listing
from bayeslm.families.base import Density, TileKernel
from bayeslm.families.categorical import Categories
from bayeslm.families.links import LINK_CODES, LINKS, lane_probabilities
from bayeslm.families.sample import Sampled
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import load, maximum, spread, store, where
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats

_BEYOND = 1e100  # stands for the infinite cutpoints at either end


@kernel
def _tiles(
    link: int,
    y: Floats,
    seen: Floats,
    steps: Floats,
    _intercepts: Floats,
    eta: Floats,
    emission: Floats,
    log_scale: Floats,
    d_extra: Floats,
) -> None:
    """Fill in each response's probability in each state, and the derivatives of its log.

    ``s`` counts rows of subjects, ``k`` states, and ``a`` the ``steps`` between cutpoints, which are
    not in logs here. ``where(code - a, x, y)`` is x if the response's code is above a, and else y.
    p1 is P(Y >= y) and p2 is P(Y > y); q is 1 - p.
    """
    for s in range(len(y)):
        store(log_scale, s, 0.0)
        code = load(y, s)
        present = load(seen, s)

        # Walk up the cutpoints, to find the one below each response and the one above it.
        cutpoint = 0.0
        lower = where(code, 0.0, -_BEYOND)
        upper = spread(0.0)
        for a in range(len(d_extra)):
            cutpoint += steps[0, a]
            lower = where(code - (a + 1), cutpoint, lower)
            upper = where(code - a, cutpoint, upper)
        upper = where(code - len(d_extra), _BEYOND, upper)

        for k in range(len(emission)):
            p1, q1, slope1 = lane_probabilities(link, load(eta, (0, k, s)) - lower)
            p2, q2, slope2 = lane_probabilities(link, load(eta, (0, k, s)) - upper)
            chance = maximum(0.0, p1 * q2 - p2 * q1)  # p1 - p2, with its precision in both tails
            inverse = present / (chance + 1e-300)
            store(emission, (k, s), where(present, chance, 1.0))
            store(eta, (0, k, s), (slope1 - slope2) * inverse)
            for a in range(len(d_extra)):
                d_chance = where(code - a, slope2, 0.0) - where(code - (a + 1), slope1, 0.0)
                store(d_extra, (a, k, s), d_chance * inverse * steps[0, a])


class Ordinal(Categories):
    """A cumulative model: one linear predictor, and a cutpoint between each two categories."""

    name = "ordinal"
    links = ("logit", "probit")
    extra_block = "cutpoint"

    @property
    def extra_labels(self) -> tuple[str, ...]:
        pairs = zip(self.levels[1:], self.levels[2:], strict=False)
        return tuple(f"cutpoint {low}|{high}" for low, high in pairs)

    @property
    def coding(self) -> str:
        order = " < ".join(self.outcome_labels)
        return f"{order}, with the cutpoint {self.levels[0]}|{self.levels[1]} at 0"

    def learn(self, column: pd.Series) -> Self:
        if not is_ordered(column):
            raise InputError(
                f"The ordinal response '{column.name}' is text ({listing(column.unique(), 5)}), "
                "so its order is unknown. Code it as numbers, or as an ordered pandas Categorical."
            )
        return super().learn(column)

    def _null_cutpoints(self, sample: Sampled) -> Floats:
        """The cutpoints that give the observed shares when the linear predictor is 0."""
        return LINKS[self.link].of(np.cumsum(self.shares(sample))[:-1])

    def centre(self, sample: Sampled) -> Floats:
        return -self._null_cutpoints(sample)[:1] - sample.mean(sample.offset)

    def extra_centre(self, sample: Sampled) -> Floats:
        return np.log(np.diff(self._null_cutpoints(sample)))

    def natural_extra(self, extra: Floats) -> Floats:
        return np.cumsum(np.exp(extra), axis=-1)

    def free_extra(self, natural: Floats) -> Floats:
        return np.log(np.diff(natural, axis=-1, prepend=0.0))

    def _steps_under(self, y: Floats) -> tuple[Floats, Floats]:
        """(A, 1, n) which steps add up to the cutpoint below, and above, each response."""
        step = np.arange(len(self.levels) - 2)[:, None, None]
        return (step < y - 1).astype(float), (step < y).astype(float)

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        link = LINKS[self.link]
        under_lower, under_upper = self._steps_under(y)
        lower_steps = under_lower * np.exp(extra)
        upper_steps = under_upper * np.exp(extra)
        at_least = link.tails(eta[0] - lower_steps.sum(axis=0))  # p1 = P(Y >= y)
        more = link.tails(eta[0] - upper_steps.sum(axis=0))  # p2 = P(Y > y)
        has_lower = y > 0
        has_upper = y < len(self.levels) - 1

        # p1 - p2 = p1 q2 (1 - p2 q1 / (p1 q2)), which keeps its precision in both tails.
        log_ratio = more.log_p + at_least.log_q - at_least.log_p - more.log_q
        log_ratio = np.where(has_lower & has_upper, log_ratio, -np.inf)
        remainder = -np.expm1(log_ratio)
        log_p1 = np.where(has_lower, at_least.log_p, 0.0)
        log_q2 = np.where(has_upper, more.log_q, 0.0)

        odds = np.exp(log_ratio) / remainder
        d_log_p1 = np.where(has_lower, at_least.d_log_p, 0.0)
        d_log_q2 = np.where(has_upper, more.d_log_q, 0.0)
        d_lower = d_log_p1 + odds * (at_least.d_log_p - at_least.d_log_q)
        d_upper = d_log_q2 + odds * (more.d_log_q - more.d_log_p)
        return Density(
            log_density=log_p1 + log_q2 + np.log(remainder),
            d_eta=(d_lower + d_upper)[None],
            d_extra=-lower_steps * d_lower - upper_steps * d_upper,
        )

    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        above_lower = eta[0]
        above_upper = eta[0]
        if self.extra_labels:  # With two categories, the only cutpoint is 0.
            under_lower, under_upper = self._steps_under(y)
            above_lower = eta[0] - (pt.exp(extra) * under_lower).sum(axis=0)
            above_upper = eta[0] - (pt.exp(extra) * under_upper).sum(axis=0)
        log_p1, log_q1 = LINKS[self.link].symbolic(pt, above_lower)
        log_p2, log_q2 = LINKS[self.link].symbolic(pt, above_upper)
        has_lower = (y > 0).astype(float)
        has_upper = (y < len(self.levels) - 1).astype(float)
        has_both = has_lower * has_upper
        log_ratio = pt.switch(has_both, log_p2 + log_q1 - log_p1 - log_q2, -1.0)
        return log_p1 * has_lower + log_q2 * has_upper + pt.log1mexp(log_ratio) * has_both

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        cutpoints = [0.0, *np.cumsum(np.exp(extra), axis=0)]
        above = np.stack([LINKS[self.link].inverse(eta[0] - cut) for cut in cutpoints])
        return -np.diff(above, axis=0, prepend=1.0, append=0.0)

    def tile_kernel(self, y: Floats, trials: Floats) -> TileKernel:
        link = LINK_CODES[self.link]

        def run(seen: Floats, extra: Floats, *rest: Floats) -> None:
            _tiles(link, y, seen, np.exp(extra), *rest)

        return run
