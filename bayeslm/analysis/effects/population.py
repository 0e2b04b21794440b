"""Averaging a model's means over the subjects of each arm."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.aliases import ColumnsByName, Label, Scale
from bayeslm.analysis.effects.arms import CONTRASTS, Arms, check_ratio
from bayeslm.analysis.effects.baseline import Baseline
from bayeslm.analysis.effects.full_follow_up import (
    Grid,
    expected,
    extended_occasions,
    not_identified,
    with_values,
)
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.arrays import Bools, Floats
from bayeslm.data.columns import sorted_levels
from bayeslm.data.names import side_by_side
from bayeslm.errors import InputError, check_choice
from bayeslm.results.base import Interval, Result
from bayeslm.results.fit import normal_interval
from bayeslm.results.posterior import Posterior
from bayeslm.seeds import stream

Combine = Callable[[Floats], Floats]  # of the (arms, occasions) means, one occasion at a time


def _typical(column: pd.Series) -> Label:
    levels = sorted_levels(column)
    return levels[len(levels) // 2]


class Population:
    """The subjects of each arm, with their own covariates and dropout times, at every occasion.

    They are a sample too, so intervals include the uncertainty about each arm's distribution of S
    and covariates: by linearisation for a ``Fit``, and by the Bayesian bootstrap for a
    ``Posterior``.

    Adjusting averages over everybody's baseline, as if all were in the arm. S and the other
    covariates can depend on the arm, so their part is taken from the arm's own subjects, and moved
    to the pooled baseline by regression.
    """

    def __init__(
        self,
        result: Result,
        by: str | None,
        outcome: Outcome,
        times: Sequence[Label] = (),
        at: Mapping[str, Label] | None = None,
        adjust: Sequence[str] = (),
    ) -> None:
        structure, self.at = result.structure, dict(at or {})
        if by in self.at:
            raise InputError(f"'{by}' forms the arms, so at cannot also set it.")
        panel = replace(structure.panel, occasions=extended_occasions(structure, times))
        self.result, self.outcome, self.arms = result, outcome, Arms.of(panel, by)
        self.grid = Grid(structure, with_values(structure, panel, self.at))
        self.baseline = Baseline.of(structure.prepared, adjust, self.arms)
        for name in self.baseline.columns:
            if name in self.at:
                raise InputError(f"'{name}' is in both adjust and at. Keep one.")
            if name not in structure.formulas.covariates:
                raise InputError(
                    f"To adjust the model's means for '{name}', put it in the formula."
                )
        standardised = range(len(self.arms.levels)) if self.baseline.terms and by else ()
        self._as_if = [self._everybody_in(arm) for arm in standardised]

    def _everybody_in(self, arm: int) -> Grid:
        structure, panel, name = self.grid.structure, self.grid.panel, str(self.arms.name)
        own = self.arms.of_subject == arm
        values = {
            other: _typical(panel.rows[other][own[panel.cells.subject]])
            for other in structure.formulas.covariates
            if other not in ("S", panel.time, *self.baseline.columns)
            and panel.constant_within(other) != "occasion"
        }
        values |= {name: self.arms.levels[arm], "S": panel.dropout_time[own].max()}
        return Grid(structure, replace(panel, dropout="S").with_values(values))

    def by_subject(self, values: Floats) -> Floats:
        """(1 + grids, subjects, occasions): as they are, then as if in each arm."""
        grids = (self.grid, *self._as_if)
        return np.array([expected(g.problem, self.outcome, values).reshape(g.shape) for g in grids])

    def _regressions(self, parts: Floats, weights: Floats) -> Iterator[tuple[Floats, Floats]]:
        """For each arm: a mean for everybody, and what each subject's residual adds to its average."""
        centred = self.baseline.matrix - np.average(self.baseline.matrix, 0, weights)
        design = np.column_stack([np.ones(len(weights)), centred])
        for arm, own in enumerate(self.arms.indicators.T):
            as_if = parts[1 + arm] if self._as_if else 0.0
            solver = np.linalg.pinv(design.T * (weights * own) @ design) @ (design.T * own)
            fitted = as_if + design @ (solver * weights @ (parts[0] - as_if))
            yield fitted, solver[0, :, None] * (parts[0] - fitted)

    def means(self, parts: Floats, weights: Floats) -> Floats:
        """(arms, occasions)."""
        return np.array([weights @ f for f, _ in self._regressions(parts, weights)]) / weights.sum()

    def sampling_variance(self, combine: Combine, parts: Floats) -> Floats:
        weights = self.grid.panel.weights
        counts = np.ones(len(weights)) if self.grid.structure.spec.sampling_weights else weights
        means, sizes = self.means(parts, weights), counts @ self.arms.indicators
        with np.errstate(all="ignore"):
            pairs = zip(self._regressions(parts, weights), means, sizes / (sizes - 1), strict=True)
            influence = np.array(
                [(f - mean) / weights.sum() + e * np.sqrt(bessel) for (f, e), mean, bessel in pairs]
            )
            steps = np.eye(len(means))[:, :, None] * (1e-6 * np.abs(means) + 1e-12)
            covariance = np.einsum("ant,bnt,n->abt", influence, influence, weights**2 / counts)
            slopes = np.array(
                [(combine(means + s) - combine(means - s)) / (2 * s.sum(0)) for s in steps]
            )
        return np.einsum("aqt,abt,bqt->qt", slopes, covariance, slopes)

    def interval(self, combine: Combine, level: float, scale: Scale) -> tuple[Interval, list[str]]:
        """Flat over (quantities, occasions), and blank where the data do not identify it."""
        result, weights, doubts = self.result, self.grid.panel.weights, []
        rng, resample = stream(result.seed, 9), isinstance(result, Posterior)

        def quantity(values: Floats) -> Floats:
            drawn = rng.gamma(weights) if resample else weights
            return combine(self.means(self.by_subject(values), drawn)).ravel()

        found = result.interval(quantity, level, scale, costly=True)
        unknown = np.isnan(combine(np.where(self._undetermined(), np.nan, 1.0)))
        if unknown.any():
            doubts.append(not_identified(self.grid.name_occasions(unknown)))
        if (flat := np.isnan(found.se).reshape(unknown.shape) & ~unknown).any():
            doubts.append(
                f"The data do not determine the mean at {self.grid.name_occasions(flat)}"
                ", so it is left blank. Try fewer states or terms, or sample(), which shows how "
                "little is known."
            )
        if (weights @ self.arms.indicators).min() <= 1:
            outcome = "its interval leaves that out" if resample else "there is no interval"
            doubts.append(f"An arm of one subject cannot show how subjects differ, so {outcome}.")
        if not resample:
            variance = self.sampling_variance(combine, self.by_subject(result.values)).ravel()
            found = normal_interval(found.estimate, np.sqrt(found.se**2 + variance), level, scale)
        return found.without((unknown | flat).ravel()), doubts

    def _undetermined(self) -> Bools:
        """(arms, occasions)."""
        own = self.arms.indicators.T @ self.grid.undetermined(self.outcome.index)
        for arm, grid in enumerate(self._as_if):
            own[arm] |= grid.undetermined(self.outcome.index).any(axis=0)
        return own

    def contrast(self, kind: str, reference: Label) -> tuple[Combine, int, list[int]]:
        check_choice("kind of contrast", kind, CONTRASTS)
        base, others = self.arms.against(reference)
        if kind == "ratio":
            check_ratio(self.means(self.by_subject(self.result.values), self.grid.panel.weights))
        operation = np.subtract if kind == "difference" else np.divide
        return (lambda means: operation(means[others], means[base])), base, others

    def frame(self, arms: list[int], found: Interval, **constants: Any) -> pd.DataFrame:
        panel, name = self.grid.panel, self.arms.name
        columns = constants | found._asdict()
        keys: ColumnsByName = (
            {name: pd.Index([self.arms.levels[arm] for arm in arms]).repeat(len(panel.occasions))}
            if name
            else {}
        )
        keys[panel.occasion_name] = panel.occasions.take(
            np.tile(np.arange(len(panel.occasions)), len(arms))
        )
        frame = pd.DataFrame(side_by_side(keys, columns))
        frame.attrs["outcome"] = self.outcome.label
        return frame
