"""Unseen responses: their distribution, draws from it, and their expectations."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from bayeslm.errors import InputError, as_list
from bayeslm.families.base import Family
from bayeslm.families.categorical import Categories
from bayeslm.forecast.outcome import Outcome
from bayeslm.type_names.arrays import Floats, Indexer, Ints

Bounds = tuple[float | None, float | None]
Limits = tuple[float, float] | None  # bounds that have been checked


def check_bounds(bounds: Bounds | None, family: Family, seen: Floats) -> Limits:
    """The lowest and the highest value that may be drawn."""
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
    low = -np.inf if ends[0] is None else ends[0]
    high = np.inf if ends[1] is None else ends[1]
    if not low <= np.nanmin(seen) <= np.nanmax(seen) <= high:
        raise InputError(
            f"The observed responses run from {np.nanmin(seen):g} to {np.nanmax(seen):g}, which is "
            f"not within the bounds {low:g} and {high:g}."
        )
    return (np.ceil(low), np.floor(high)) if family.discrete else (low, high)


def pick(probs: Floats, uniforms: Floats) -> Ints:
    """For each column of ``probs``, the row that its uniform falls in."""
    below = probs.cumsum(axis=0)
    return np.count_nonzero(below[:-1] <= uniforms * below[-1], axis=0)


def _at_rows(extra: Floats, rows: Indexer) -> Floats:
    """The extras have one value for all the rows, or one for each."""
    return extra if extra.shape[-1] == 1 else extra[..., rows]


@dataclass(frozen=True, eq=False, kw_only=True)
class Mixture:
    """The distribution of one response in each row, given survival, and the chance of survival.

    Its components are the states, and where responses are covariates, the histories too.
    """

    family: Family
    eta: Floats  # (M, components, rows)
    extra: Floats  # (A, components, 1 or rows)
    trials: Floats  # (rows,)
    probs: Floats  # (components, rows)
    survival: Floats  # (rows,)
    # (components, rows) where it is not NaN, the response itself: because it is conditioned on, or
    # because later responses say more of it than its own model does.
    settled: Floats | None = None

    def take(self, rows: Indexer) -> "Mixture":
        return replace(
            self,
            eta=self.eta[..., rows],
            extra=_at_rows(self.extra, rows),
            trials=self.trials[rows],
            probs=self.probs[:, rows],
            survival=self.survival[rows],
            settled=None if self.settled is None else self.settled[:, rows],
        )

    def means(self, outcome: Outcome, shift: Floats | float = 0.0) -> Floats:
        """(components, rows), with ``shift`` added to the linear predictor."""
        eta = self.eta + shift if np.any(shift) else self.eta
        means = outcome.mean(self.family, eta, self.extra)
        if self.settled is None:
            return means
        return np.where(
            np.isnan(self.settled), means, outcome.of_responses(self.settled, self.trials)
        )

    def mean(self, outcome: Outcome, shift: Floats | float = 0.0) -> Floats:
        """(rows,)."""
        return np.einsum("cr,cr->r", self.means(outcome, shift), self.probs)

    def component(self, uniforms: Floats) -> "Mixture":
        """One component for each row, drawn by these uniforms."""
        chosen = pick(self.probs, uniforms)[None]
        rows = np.arange(len(uniforms))
        return replace(
            self,
            eta=self.eta[:, chosen, rows],
            extra=self.extra[:, chosen, rows % self.extra.shape[-1]],
            probs=np.ones(chosen.shape),
            settled=None if self.settled is None else self.settled[chosen, rows],
        )


@dataclass(frozen=True, eq=False)
class Drawn:
    """Sets of draws. They are by quantile, so that a larger shift never lowers one."""

    family: Family
    eta: Floats  # (M, sets, cells)
    extra: Floats  # (A, sets, cells)
    trials: Floats  # (cells,)
    uniforms: Floats  # (sets, cells)
    bounds: Limits = None
    alive: Floats | None = None  # (sets, cells) 0 after a terminal exit that was drawn

    @classmethod
    def stacked(cls, parts: list["Drawn"]) -> "Drawn":
        """The sets of all the parts, which have the same cells."""
        alive = [part.alive for part in parts if part.alive is not None]
        return replace(
            parts[0],
            eta=np.concatenate([part.eta for part in parts], axis=1),
            extra=np.concatenate([part.extra for part in parts], axis=1),
            uniforms=np.concatenate([part.uniforms for part in parts]),
            alive=np.concatenate(alive) if alive else None,
        )

    def take(self, sets: Indexer, cells: Indexer) -> "Drawn":
        return replace(
            self,
            eta=self.eta[:, sets][..., cells],
            extra=self.extra[:, sets][..., cells],
            trials=self.trials[cells],
            uniforms=self.uniforms[sets][:, cells],
            alive=None if self.alive is None else self.alive[sets][:, cells],
        )

    def responses(self, shift: Floats) -> Floats:
        """(sets, cells), with ``shift`` added to the linear predictor."""
        family = self.family
        given = (self.eta + shift, self.extra, self.trials)
        if self.bounds is None:
            return family.quantile(self.uniforms, *given)
        low, high = self.bounds
        just_below = low - 1 if family.discrete else low
        with np.errstate(invalid="ignore"):
            below = np.nan_to_num(family.cdf(np.full(self.uniforms.shape, just_below), *given))
            up_to = np.nan_to_num(family.cdf(np.full(self.uniforms.shape, high), *given), nan=1.0)
        # Clipping acts only where rounding has left no probability between the bounds.
        return np.clip(family.quantile(below + self.uniforms * (up_to - below), *given), low, high)

    def outcomes(self, outcome: Outcome, shift: Floats) -> Floats:
        return outcome.of_responses(self.responses(shift), self.trials)


@dataclass(frozen=True, eq=False)
class Expected:
    """A ``Mixture`` for each of several sets of parameters."""

    family: Family
    eta: Floats  # (M, sets, components, cells)
    extra: Floats  # (A, sets, components, 1 or cells)
    probs: Floats  # (sets, components, cells)
    alive: Floats | None = None  # (sets, cells) the chance of no terminal exit
    settled: Floats | None = None  # (sets, components, cells)
    trials: Floats | None = None  # (cells,), needed with ``settled``

    @classmethod
    def stacked(cls, mixtures: list[Mixture], can_end: bool) -> "Expected":
        settled = [mixture.settled for mixture in mixtures if mixture.settled is not None]
        return cls(
            family=mixtures[0].family,
            eta=np.stack([mixture.eta for mixture in mixtures], axis=1),
            extra=np.stack([mixture.extra for mixture in mixtures], axis=1),
            probs=np.stack([mixture.probs for mixture in mixtures]),
            alive=np.stack([mixture.survival for mixture in mixtures]) if can_end else None,
            settled=np.stack(settled) if settled else None,
            trials=mixtures[0].trials,
        )

    def outcomes(self, outcome: Outcome, shift: Floats) -> Floats:
        """(sets, cells), with ``shift`` added to the linear predictor."""
        means = outcome.mean(self.family, self.eta + shift, self.extra)
        if self.settled is not None and self.trials is not None:
            own = outcome.of_responses(self.settled, self.trials)
            means = np.where(np.isnan(self.settled), means, own)
        return (means * self.probs).sum(axis=1)
