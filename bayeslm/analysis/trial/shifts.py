"""An arm's effect when the imputed responses of some arms' dropouts are shifted."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bayeslm.analysis.imputation.after_dropout import refuse_without_direction
from bayeslm.analysis.imputation.estimand import Filled
from bayeslm.analysis.trial.imputed import Imputed
from bayeslm.analysis.trial.variance import Rubin
from bayeslm.type_names.aliases import ColumnsByName
from bayeslm.type_names.arrays import Floats

_KEPT_SHIFTS = 40  # enough for both axes of a grid
_COLUMNS = "estimate se lower upper p df missing_share mc_error se_mc_error p_mc_error"
Deltas = dict[int, float]  # by the position of an arm


class Anchor(NamedTuple):
    """A result that the unshifted effect must equal, for each arm but the reference."""

    estimate: Floats
    se: Floats
    df: Floats


class Shifts:
    """The effects of one row's imputations, with a delta for the dropouts of any arms."""

    def __init__(
        self,
        imputed: Imputed,
        multiples: Floats,
        anchor: Anchor | None = None,
    ) -> None:
        """``multiples`` says how many deltas each of the trial's cells gets."""
        refuse_without_direction(imputed.family, "delta")
        self.estimand = imputed.estimand
        self.link = imputed.family.link
        self._imputed = imputed
        self._multiples = multiples
        self._anchor = anchor
        self._arm_of_cell = self.estimand.trial.arms.of_subject.repeat(self.estimand.trial.n_visits)
        self._drawn_at: dict[float, Filled] = {}
        self._analyses: dict[tuple[int, tuple[tuple[int, float], ...]], Floats] = {}

    @cached_property
    def _shifted_cells(self) -> Floats:
        trial = self.estimand.trial
        is_compared = np.isin(np.arange(trial.n_visits), self.estimand.visits)
        return np.where((self._imputed.wanted & is_compared).ravel(), self._multiples, 0.0)

    @cached_property
    def unit(self) -> float:
        """A large delta: an sd of a continuous response, or else 1, shared out if a delta grows."""
        trial = self.estimand.trial
        large = trial.recorded[trial.observed].std() if self.link == "identity" else 1.0
        multiples = self._shifted_cells[self._shifted_cells > 0]
        return float(large / multiples.mean() if len(multiples) else large)

    @property
    def is_bounded(self) -> bool:
        """Whether a delta moves a probability, and so moves the responses less the more they vary."""
        return self.link not in ("identity", "log")

    def reaches(self, arm: int) -> bool:
        """Whether the arm has an imputed response to shift."""
        return bool(self._shifted_cells[self._arm_of_cell == arm].any())

    def arm_to_shift(self, compared: int) -> int:
        """The compared arm, unless only the reference has dropouts."""
        base = self.estimand.base
        return base if self.reaches(base) and not self.reaches(compared) else compared

    def _drawn(self, delta: float) -> Filled:
        """The imputations with every arm shifted. Drawing counts is slow, so they are kept."""
        if delta not in self._drawn_at:
            if len(self._drawn_at) > _KEPT_SHIFTS:
                self._drawn_at.clear()
            shifts = delta * self._multiples
            self._drawn_at[delta] = next(self._imputed.blocks(shifts, self.estimand.visits))[1]
        return self._drawn_at[delta]

    def imputed_mean(self, arm: int, delta: float) -> float:
        """The mean of the arm's responses that are shifted, at the estimand's visits."""
        filled = self._drawn(delta)
        is_shifted = (self._arm_of_cell[filled.cells] == arm) & (self._multiples[filled.cells] > 0)
        alive = np.ones_like(filled.values) if filled.alive is None else filled.alive
        return float(np.average(filled.values[:, is_shifted], weights=alive[:, is_shifted]))

    def _blocks(self, deltas: Deltas) -> Iterator[tuple[Floats, Filled]]:
        if isinstance(self._imputed.variance, Rubin):
            filled = self._drawn(0.0)
            for arm, delta in deltas.items():
                theirs = self._arm_of_cell[filled.cells] == arm
                values = np.where(theirs, self._drawn(delta).values, filled.values)
                filled = filled._replace(values=values)
            yield self.estimand.trial.weights, filled
            return
        shifts = np.zeros(len(self._multiples))
        for arm, delta in deltas.items():
            shifts += np.where(self._arm_of_cell == arm, delta * self._multiples, 0.0)
        yield from self._imputed.blocks(shifts, self.estimand.visits)

    def _analysed(self, compared: int, deltas: Deltas) -> Floats:
        """(sets, 3, 2): the reference's and the compared arm's means, above their covariance."""
        estimand = self.estimand
        parts = []
        for weights, filled in self._blocks(deltas):
            found = estimand.analyse(
                estimand.completed(estimand.visits, filled),
                weights,
                arms=[estimand.base, compared],
                errors=isinstance(self._imputed.variance, Rubin),
            )
            parts.append(np.concatenate([found.means[:, None], found.covariance], axis=1))
        return np.concatenate(parts)

    @property
    def _is_linear(self) -> bool:
        """Whether a delta simply adds to the responses of a linear analysis."""
        variance = self._imputed.variance
        has_bounds = isinstance(variance, Rubin) and variance.bounds is not None
        return self.link == self.estimand.outcome.scale == "identity" and not has_bounds

    def _interpolated(self, compared: int, deltas: Deltas) -> Floats:
        """``_analysed``, which is then exactly quadratic in the deltas, from a few of its values."""

        def at(steps: Deltas) -> Floats:
            key = (compared, tuple(sorted(steps.items())))
            if key not in self._analyses:
                scaled = {arm: step * self.unit for arm, step in steps.items()}
                self._analyses[key] = self._analysed(compared, scaled)
            return self._analyses[key]

        steps = {arm: delta / self.unit for arm, delta in deltas.items() if delta != 0}
        centre = at({})
        value = centre
        for arm, step in steps.items():
            up = at({arm: 1.0})
            down = at({arm: -1.0})
            value = value + step * (up - down) / 2 + step**2 * ((up + down) / 2 - centre)
        for first, second in combinations(steps, 2):
            together = at({first: 1.0, second: 1.0}) - at({first: 1.0}) - at({second: 1.0}) + centre
            value = value + steps[first] * steps[second] * together
        return value

    @cached_property
    def _df(self) -> float:
        estimand = self.estimand
        filled = next(self._blocks({}))[1]
        return estimand.size_of(estimand.completed(estimand.visits, filled))[1]

    def _pooled(self, compared: int, deltas: Deltas) -> ColumnsByName:
        analyse = self._interpolated if self._is_linear else self._analysed
        found = analyse(compared, deltas)
        effects = self.estimand.effects(found[:, 0], found[:, 1:], base=0)
        return self._imputed.variance.combine(*effects, self._df, self.estimand.inference)

    def _anchored(self, anchor: Anchor, compared: int, shifted: ColumnsByName) -> ColumnsByName:
        """The anchor's result, changed by as much as the delta changes the imputed one."""
        estimate, se, df = (own[self.estimand.others.index(compared)] for own in anchor)
        if self.estimand.is_ratio:
            se = se / estimate
            estimate = np.log(estimate)
        unshifted = self._pooled(compared, {})
        estimate = estimate + shifted["estimate"] - unshifted["estimate"]
        se = se * shifted["se"] / unshifted["se"]
        exact = dict.fromkeys(("mc_error", "se_mc_error", "p_mc_error"), np.zeros(1))
        return shifted | self.estimand.inference.of(estimate, se, df) | exact

    def effect(self, compared: int, deltas: Deltas) -> dict[str, float]:
        """The pooled effect of one arm against the reference."""
        pooled = self._pooled(compared, deltas)
        if self._anchor is not None:
            pooled = self._anchored(self._anchor, compared, pooled)
        reported = self.estimand.reported(pooled)
        return {name: float(reported[name][0]) for name in _COLUMNS.split()}
