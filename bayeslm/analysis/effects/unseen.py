"""Unseen responses under each of several sets of parameters: drawn, or as their expectations."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.errors import InputError, as_list
from bayeslm.families.base import Family
from bayeslm.families.categorical import Categories
from bayeslm.type_names.arrays import Floats, Indexer

Bounds = tuple[float | None, float | None]


def check_bounds(bounds: Bounds | None, family: Family, seen: Floats) -> tuple[float, float] | None:
    if bounds is None:
        return None
    ends = as_list(bounds)
    if len(ends) != 2 or not all(end is None or isinstance(end, Real) for end in ends):
        raise InputError(
            f"bounds must be (lowest, highest), each a number or None, not {bounds!r}."
        )
    if isinstance(family, Categories):
        raise InputError(
            f"bounds is not supported with the {family.name} family, which has its own."
        )
    low, high = (-np.inf if ends[0] is None else ends[0]), (np.inf if ends[1] is None else ends[1])
    if not low <= np.nanmin(seen) <= np.nanmax(seen) <= high:
        raise InputError(
            f"The observed responses run from {np.nanmin(seen):g} to {np.nanmax(seen):g}, which is "
            f"not within the bounds {low:g} and {high:g}."
        )
    return (np.ceil(low), np.floor(high)) if family.discrete else (low, high)


@dataclass(frozen=True, eq=False)
class Drawn:
    """Draws by quantile, so that a larger shift never lowers one."""

    family: Family
    eta: Floats  # (M, sets, cells)
    extra: Floats  # (A, sets, cells)
    trials: Floats  # (cells,)
    uniforms: Floats  # (sets, cells)
    bounds: tuple[float, float] | None = None
    alive: Floats | None = None  # (sets, cells) 0 after a terminal exit that was drawn

    def take(self, sets: Indexer, cells: Indexer) -> "Drawn":
        eta, extra = self.eta[:, sets][..., cells], self.extra[:, sets][..., cells]
        uniforms = self.uniforms[sets][:, cells]
        alive = None if self.alive is None else self.alive[sets][:, cells]
        return Drawn(self.family, eta, extra, self.trials[cells], uniforms, self.bounds, alive)

    def responses(self, shift: Floats) -> Floats:
        family, given = self.family, (self.eta + shift, self.extra, self.trials)
        if self.bounds is None:
            return family.quantile(self.uniforms, *given)
        (low, high), shape = self.bounds, self.uniforms.shape
        with np.errstate(invalid="ignore"):
            below = np.nan_to_num(family.cdf(np.full(shape, low - family.discrete), *given))
            within = np.nan_to_num(family.cdf(np.full(shape, high), *given), nan=1.0) - below
        # Clipping acts only where rounding has left no probability between the bounds.
        return np.clip(family.quantile(below + self.uniforms * within, *given), low, high)

    def outcomes(self, outcome: Outcome, shift: Floats) -> Floats:
        return outcome.of_responses(self.responses(shift), self.trials)


@dataclass(frozen=True, eq=False)
class Expected:
    family: Family
    eta: Floats  # (M, sets, K, cells)
    extra: Floats  # (A, sets, K, 1)
    probs: Floats  # (sets, K, cells)
    alive: Floats | None = None  # (sets, cells) the chance of no terminal exit

    def outcomes(self, outcome: Outcome, shift: Floats) -> Floats:
        return (outcome.mean(self.family, self.eta + shift, self.extra) * self.probs).sum(axis=1)
