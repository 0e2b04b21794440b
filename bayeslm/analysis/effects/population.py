"""Averaging a model's means over the subjects of each arm."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.arms import CONTRASTS, Arms, check_ratio
from bayeslm.analysis.effects.baseline import Baseline
from bayeslm.analysis.effects.histories import SimulatedMeans
from bayeslm.analysis.effects.means import expected, not_identified
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.assembly.grid import Grid
from bayeslm.data.columns import sorted_levels
from bayeslm.data.names import side_by_side
from bayeslm.errors import InputError, check_choice, listing
from bayeslm.likelihood.course import incidence
from bayeslm.results.base import Result
from bayeslm.results.fit import normal_interval
from bayeslm.results.intervals import Interval
from bayeslm.results.posterior import Posterior
from bayeslm.running.seeds import stream
from bayeslm.type_names.aliases import ColumnsByName, Label, Scale
from bayeslm.type_names.arrays import Bools, Floats

Combine = Callable[[Floats], Floats]  # of the (arms, occasions) means, one occasion at a time


_SIMULATED_CELLS = 200_000
# Where not everybody counts, a mean is a ratio of two of these averages.
_TOTAL, _LIVING, _ENTERED = range(3)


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

    Means are among the living. With a ``reason``, they are its cumulative incidence instead.
    """

    def __init__(
        self,
        result: Result,
        by: str | None,
        outcome: Outcome,
        times: Sequence[Label] = (),
        at: Mapping[str, Label] | None = None,
        adjust: Sequence[str] = (),
        reason: int | None = None,
    ) -> None:
        structure, self.at = result.structure, dict(at or {})
        if by in self.at:
            raise InputError(f"'{by}' forms the arms, so at cannot also set it.")
        panel, self.reason = structure.panel, reason
        self.result, self.outcome, self.arms = result, outcome, Arms.of(panel, by)
        self.grid = Grid.of(structure, panel, times, for_population=True).with_values(self.at)
        self._simulated = None
        if structure.formulas.fed and reason is None:
            self._simulated = SimulatedMeans(self.grid, None, outcome, result, _SIMULATED_CELLS)
        self.counts_everybody = not (
            panel.continuous or panel.has_terminal or structure.formulas.fed
        )
        self.adjust = adjust
        self.baseline = Baseline.of(structure.prepared, adjust, self.arms)
        for name in self.baseline.columns:
            if name in self.at:
                raise InputError(f"'{name}' is in both adjust and at. Keep one.")
            if name not in structure.formulas.covariates:
                raise InputError(
                    f"To adjust the model's means for '{name}', put it in the formula."
                )
        # Another arm's deaths or first responses cannot stand for this one's.
        borrows = not structure.formulas.fed and not (
            panel.has_terminal and self.grid.terminal is None
        )
        standardised = (
            range(len(self.arms.levels)) if self.baseline.terms and by and borrows else ()
        )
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
        return replace(self.grid, panel=replace(panel, dropout="S").with_values(values))

    @cached_property
    def _entered(self) -> Floats:
        grid, panel = self.grid, self.grid.panel
        entered: Floats = np.ones(grid.shape)
        if grid.times is not None:
            entered[panel.times[panel.first_rows, None] > grid.times] = 0.0
        return (
            entered if self._simulated is None else entered * ~grid.table(self._simulated.unknown)
        )

    def _incidence(self, grid: Grid, values: Floats) -> Floats:
        """(rows, reasons)."""
        return incidence(grid.at_risk, values, len(grid.structure.designs[-1].centre))[grid.numbers]

    def _layers(self, grid: Grid, values: Floats) -> list[Floats]:
        if self.reason is not None:
            total, living = (
                self._incidence(grid, values)[:, self.reason],
                np.ones(len(grid.numbers)),
            )
        elif self._simulated is not None:
            total, living = self._simulated(values)
        else:
            probs = grid.living_states(values)
            total, living = (
                expected(grid.problem, self.outcome, values, probs),
                np.where(grid.may_have_ended, probs.sum(axis=0)[grid.numbers], 1.0),
            )
        if self.counts_everybody:
            return [grid.table(total)]
        return [
            grid.table(total) * self._entered,
            grid.table(living) * self._entered,
            self._entered,
        ]

    def by_subject(self, values: Floats) -> Floats:
        """(layers, 1 + grids, subjects, occasions): as they are, then as if in each arm."""
        return np.array(
            [self._layers(grid, values) for grid in (self.grid, *self._as_if)]
        ).swapaxes(0, 1)

    def _regressions(self, layers: Floats, weights: Floats) -> Iterator[tuple[Floats, Floats]]:
        """For each layer and arm: a mean for everybody, and what each residual adds to its average."""
        centred = self.baseline.matrix - np.average(self.baseline.matrix, 0, weights)
        design = np.column_stack([np.ones(len(weights)), centred])
        for parts, (arm, own) in product(layers, enumerate(self.arms.indicators.T)):
            as_if = parts[1 + arm] if self._as_if else 0.0
            solver = np.linalg.pinv(design.T * (weights * own) @ design) @ (design.T * own)
            fitted = as_if + design @ (solver * weights @ (parts[0] - as_if))
            yield fitted, solver[0, :, None] * (parts[0] - fitted)

    def _averages(self, layers: Floats, weights: Floats) -> Floats:
        return (
            np.array([weights @ f for f, _ in self._regressions(layers, weights)]) / weights.sum()
        )

    def _ratio(self, averages: Floats, survival: bool) -> Floats:
        if self.counts_everybody:
            return averages
        layers = np.split(averages, 3)
        with np.errstate(all="ignore"):
            return (
                layers[_LIVING] / layers[_ENTERED] if survival else layers[_TOTAL] / layers[_LIVING]
            )

    def means(self, layers: Floats, weights: Floats, survival: bool = False) -> Floats:
        """(arms, occasions)."""
        return self._ratio(self._averages(layers, weights), survival)

    def sampling_variance(self, combine: Combine, layers: Floats, survival: bool = False) -> Floats:
        weights = self.grid.panel.weights
        counts = np.ones(len(weights)) if self.grid.structure.spec.sampling_weights else weights
        means, sizes = (
            self._averages(layers, weights),
            np.tile(counts @ self.arms.indicators, len(layers)),
        )

        def final(averages: Floats) -> Floats:
            return combine(self._ratio(averages, survival))

        with np.errstate(all="ignore"):
            pairs = zip(self._regressions(layers, weights), means, sizes / (sizes - 1), strict=True)
            influence = np.array(
                [(f - mean) / weights.sum() + e * np.sqrt(bessel) for (f, e), mean, bessel in pairs]
            )
            spread = self._spread(final, means, influence)
        return np.einsum("qnt,n->qt", spread**2, weights**2 / counts)

    def _spread(self, final: Combine, means: Floats, influence: Floats) -> Floats:
        """(quantities, subjects, occasions): each subject's influence on ``final`` of the means."""
        steps = np.eye(len(means))[:, :, None] * (1e-6 * np.abs(means) + 1e-12)
        slopes = np.array([(final(means + s) - final(means - s)) / (2 * s.sum(0)) for s in steps])
        return np.einsum("aqt,ant->qnt", slopes, influence)

    def interval(
        self, combine: Combine, level: float, scale: Scale, survival: bool = False
    ) -> tuple[Interval, list[str]]:
        """Flat over (quantities, occasions), and blank where the data do not identify it."""
        result, weights, doubts = self.result, self.grid.panel.weights, []
        what = "survival" if survival else "the mean" if self.reason is None else "the incidence"
        rng, resample = stream(result.seed, 9), isinstance(result, Posterior)

        def quantity(values: Floats) -> Floats:
            drawn = rng.gamma(weights) if resample else weights
            return combine(self.means(self.by_subject(values), drawn, survival)).ravel()

        found = result.interval(quantity, level, scale, costly=True)
        unknown = np.isnan(
            combine(
                np.where(self._undetermined() & (not survival and self.reason is None), np.nan, 1.0)
            )
        )
        if unknown.any():
            doubts.append(not_identified(self._name(unknown)))
        if (empty := np.isnan(found.estimate).reshape(unknown.shape)).any():
            doubts.append(
                f"Nobody has entered and is alive at {self._name(empty)}, so that is left blank."
            )
        if (flat := np.isnan(found.se).reshape(unknown.shape) & ~unknown & ~empty).any():
            doubts.append(
                f"The data do not determine {what} at {self._name(flat)}"
                ", so it is left blank. Try fewer states or terms, or sample(), which shows how "
                "little is known."
            )
        if (weights @ self.arms.indicators).min() <= 1:
            outcome = "its interval leaves that out" if resample else "there is no interval"
            doubts.append(f"An arm of one subject cannot show how subjects differ, so {outcome}.")
        if not resample:
            variance = self.sampling_variance(
                combine, self.by_subject(result.values), survival
            ).ravel()
            se = np.sqrt(found.se**2 + variance)
            # Rounding would give a certainty, such as survival to the first occasion, an interval.
            found = normal_interval(
                found.estimate, se * (se > 1e-9 * np.abs(found.estimate)), level, scale
            )
        return found.without((unknown | flat).ravel()), doubts

    def _name(self, marked: Bools) -> str:
        return f"{self.grid.occasion_name} {listing(self.grid.occasions[marked.any(axis=0)])}"

    def _undetermined(self) -> Bools:
        """(arms, occasions)."""
        if self.reason is not None:
            return np.zeros((len(self.arms.levels), self.grid.shape[1]), bool)
        own, *others = (
            g.table(g.undetermined(self.outcome.index)) for g in (self.grid, *self._as_if)
        )
        by_arm = self.arms.indicators.T @ own
        for arm, table in enumerate(others):
            by_arm[arm] |= table.any(axis=0)
        return by_arm

    def contrast(self, kind: str, reference: Label) -> tuple[Combine, int, list[int]]:
        check_choice("kind of contrast", kind, CONTRASTS)
        base, others = self.arms.against(reference)
        if kind == "ratio":
            check_ratio(self.means(self.by_subject(self.result.values), self.grid.panel.weights))
        operation = np.subtract if kind == "difference" else np.divide
        return (lambda means: operation(means[others], means[base])), base, others

    def frame(
        self, arms: list[int], found: Interval, survival: Interval | None = None, **constants: Any
    ) -> pd.DataFrame:
        grid, name = self.grid, self.arms.name
        columns = constants | found._asdict()
        if survival is not None:
            columns |= {
                f"survival_{k}".removesuffix("_estimate"): v for k, v in survival._asdict().items()
            }
        keys: ColumnsByName = (
            {name: pd.Index([self.arms.levels[arm] for arm in arms]).repeat(len(grid.occasions))}
            if name
            else {}
        )
        keys[grid.occasion_name] = grid.occasions.take(
            np.tile(np.arange(len(grid.occasions)), len(arms))
        )
        frame = pd.DataFrame(side_by_side(keys, columns))
        frame.attrs["outcome"] = self.outcome.label + " among the living" * grid.panel.has_terminal
        return frame
