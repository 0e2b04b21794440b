"""Averaging a model's means over the subjects of each arm."""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.arms import Arms, check_contrast, check_ratio
from bayeslm.analysis.effects.baseline import Baseline
from bayeslm.data.columns import sorted_levels
from bayeslm.data.names import side_by_side
from bayeslm.data.panel.cells import Cells
from bayeslm.errors import Caution, InputError, listing
from bayeslm.forecast.blanks import Blanks, blanks
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.outcome import Outcome
from bayeslm.results.base import Result
from bayeslm.results.fit import normal_interval
from bayeslm.results.intervals import Interval
from bayeslm.results.posterior import Posterior
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.aliases import ColumnsByName, Label, Scale
from bayeslm.type_names.arrays import Bools, Floats

Combine = Callable[[Floats], Floats]  # of the (arms, occasions) means, one occasion at a time

_MOST_REMEMBERED = 5_000_000  # numbers


def _typical(column: pd.Series) -> Label:
    levels = sorted_levels(column)
    return levels[len(levels) // 2]


class _Remembered:
    """Arrays that are kept once they are computed, while there is room."""

    def __init__(self) -> None:
        self._arrays: dict[Hashable, Floats] = {}

    def get(self, key: Hashable, compute: Callable[[], Floats]) -> Floats:
        if key in self._arrays:
            return self._arrays[key]
        array = compute()
        if array.size * len(self._arrays) < _MOST_REMEMBERED:
            self._arrays[key] = array
        return array


class Population:
    """The subjects of each arm, with their own covariates and dropout times, at every occasion.

    They are a sample too, so intervals include the uncertainty about each arm's distribution of S
    and covariates: by linearisation for a ``Fit``, and by the Bayesian bootstrap for a
    ``Posterior``.

    Adjusting averages over everybody's baseline, as if all were in the arm. S and the other
    covariates can depend on the arm, so their part is taken from the arm's own subjects, and moved
    to the pooled baseline by regression.

    Means are among the living. With a ``reason``, they are its cumulative incidence instead. Where
    not everybody counts at every occasion, a mean is a ratio of the averages of two *layers*: the
    outcome times the chance of being alive, and that chance. Survival is the ratio of two more.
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
        structure = result.structure
        self.result = result
        self.outcome = outcome
        self.at = dict(at or {})
        self.adjust = adjust
        self.reason = reason
        if by in self.at:
            raise InputError(f"'{by}' forms the arms, so at cannot also set it.")
        self.arms = Arms.of(structure.panel, by)
        # Who lived to be in the data depends on their real covariates, whatever ``at`` says.
        self._really = Forecast.of(
            structure, times=times, given_data=False, seed=result.seed, centre=result.values
        )
        self.forecast = self._really.with_values(self.at)
        self.baseline = Baseline.of(structure.prepared, adjust, self.arms)
        self._check_adjustment()
        has_terminal = structure.panel.timeline.has_terminal
        has_feedback = structure.formulas.responses_feed_responses
        self.counts_everybody = not (structure.spec.continuous or has_terminal or has_feedback)
        # Another arm's deaths or first responses cannot stand for this one's.
        can_borrow = not has_feedback and (self.forecast.can_end or not has_terminal)
        self._as_if = []
        # Means and survival need the same layers, and all the reasons need the same exits.
        self._known_layers = _Remembered()
        self._known_exits = _Remembered()
        if self.baseline.terms and by and can_borrow:
            self._as_if = [self._everybody_in(arm) for arm in range(len(self.arms.levels))]

    def _check_adjustment(self) -> None:
        for name in self.baseline.columns:
            if name in self.at:
                raise InputError(f"'{name}' is in both adjust and at. Keep one.")
            if name not in self.result.structure.formulas.covariates:
                raise InputError(
                    f"To adjust the model's means for '{name}', put it in the formula."
                )

    def _everybody_in(self, arm: int) -> Forecast:
        """With their own baseline, and what is typical of that arm for all else."""
        panel = self.forecast.panel
        own = self.arms.of_subject == arm
        values = {"S": panel.dropout_time[own].max()}
        for name in self.result.structure.formulas.covariates:
            is_kept = name in ("S", panel.time, *self.baseline.columns)
            if not is_kept and panel.constant_within(name) != "occasion":
                values[name] = _typical(panel.rows[name][own[panel.cells.subject]])
        typical = replace(self.forecast, panel=replace(panel, dropout="S").with_values(values))
        return typical.in_arm(str(self.arms.name), self.arms.levels[arm])

    @property
    def weights(self) -> Floats:
        return self.forecast.panel.weights

    @cached_property
    def _before_first_response(self) -> Bools:
        """The rows at which a lagged response has not begun, and the subject does not count yet."""
        rows = self.forecast.rows
        index = self.outcome.index
        is_unseen = np.isnan(rows.ys[index])
        if not rows.sources(index):
            return np.zeros(len(is_unseen), bool)
        has_value = pd.Series(rows.predictable[index] | ~is_unseen)
        return has_value.groupby(rows.cells.subject).cumsum().to_numpy() == 0

    @cached_property
    def _entered(self) -> Floats:
        """(subjects, occasions) 1 where a subject counts, alive or not."""
        forecast = self.forecast
        entered = np.ones(forecast.shape)
        if forecast.times is not None:
            entered[forecast.panel.real_time.start_times[:, None] > forecast.times] = 0.0
        return entered

    def _stand_for(self, values: Floats) -> Floats:
        """(subjects, occasions) how many each stands for in a mean, which under a lag needs a first
        response: themselves, and those like them who died between their entry and that response.
        """
        really = self._really
        is_waiting = really.table(self._before_first_response)
        if self.reason is not None or not is_waiting.any():
            return self._entered
        counts = np.where(is_waiting, 0.0, self._entered)
        if not really.can_end or really.panel.continuous:
            return counts
        first = np.minimum(is_waiting.sum(axis=1), really.lengths - 1)
        alive = really.states(values)[:, Cells.one_each(first).numbers(really.lengths)].sum(axis=0)
        return counts * (really.survival_to_entry(values) / alive)[:, None]

    def of_reason(self, reason: int) -> Self:
        """The same subjects, for the incidence of another reason."""
        other = copy.copy(self)
        other.reason = reason
        other._known_layers = _Remembered()
        return other

    def _incidence(self, forecast: Forecast, values: Floats) -> Floats:
        key = (forecast, values.tobytes())
        return self._known_exits.get(key, lambda: forecast.incidence(values))

    def _layers(self, forecast: Forecast, values: Floats) -> list[Floats]:
        if self.reason is not None:
            total = self._incidence(forecast, values)[:, self.reason]
            living = np.ones(len(total))
        else:
            mixture = forecast.mixture(values, self.outcome.index)
            living = mixture.survival
            total = mixture.mean(self.outcome) * living
        if self.counts_everybody:
            return [forecast.table(total)]
        counts = self._stand_for(values)
        alive = forecast.table(living)
        return [
            forecast.table(total) * counts,
            alive * counts,
            alive * self._entered,
            self._entered,
        ]

    def by_subject(self, values: Floats) -> Floats:
        """(layers, 1 + arms, subjects, occasions): as they are, then as if in each arm."""
        return self._known_layers.get(values.tobytes(), lambda: self._by_subject(values))

    def _by_subject(self, values: Floats) -> Floats:
        forecasts = (self.forecast, *self._as_if)
        layers = np.array([self._layers(forecast, values) for forecast in forecasts])
        if self.forecast.panel.timeline.enters_late.any():
            # A late entrant also stands for those like them who died before they could enter.
            layers /= self._really.survival_to_entry(values)[:, None]
        return layers.swapaxes(0, 1)

    def _regressions(self, layers: Floats, weights: Floats) -> Iterator[tuple[Floats, Floats]]:
        """For each layer and arm: a mean for everybody, and what each residual adds to its average."""
        centred = self.baseline.matrix - np.average(self.baseline.matrix, 0, weights)
        design = np.column_stack([np.ones(len(weights)), centred])
        solvers = [
            np.linalg.pinv(design.T * (weights * own) @ design) @ (design.T * own)
            for own in self.arms.indicators.T.astype(float)
        ]
        for layer in layers:
            for arm, solver in enumerate(solvers):
                as_if = layer[1 + arm] if self._as_if else 0.0
                fitted = as_if + design @ (solver * weights @ (layer[0] - as_if))
                yield fitted, solver[0, :, None] * (layer[0] - fitted)

    def _averages(self, layers: Floats, weights: Floats) -> Floats:
        totals = [weights @ fitted for fitted, _ in self._regressions(layers, weights)]
        return np.array(totals) / weights.sum()

    def _ratio(self, averages: Floats, survival: bool) -> Floats:
        if self.counts_everybody:
            return averages
        total, counted, living, entered = np.split(averages, 4)
        with np.errstate(all="ignore"):
            return living / entered if survival else total / counted

    def means(self, layers: Floats, weights: Floats, survival: bool = False) -> Floats:
        """(arms, occasions)."""
        return self._ratio(self._averages(layers, weights), survival)

    def sampling_variance(self, combine: Combine, layers: Floats, survival: bool = False) -> Floats:
        """(quantities, occasions) what the choice of subjects adds to the variance."""
        weights = self.weights
        counts = np.ones(len(weights)) if self.result.structure.spec.sampling_weights else weights
        means = self._averages(layers, weights)
        sizes = np.tile(counts @ self.arms.indicators, len(layers))

        def final(averages: Floats) -> Floats:
            return combine(self._ratio(averages, survival))

        influence = []
        with np.errstate(all="ignore"):
            parts = zip(self._regressions(layers, weights), means, sizes, strict=True)
            for (fitted, pulls), mean, size in parts:
                unbiased = pulls * np.sqrt(size / (size - 1))
                influence.append((fitted - mean) / weights.sum() + unbiased)
            spread = self._spread(final, means, np.array(influence))
        return np.einsum("qnt,n->qt", spread**2, weights**2 / counts)

    def _spread(self, final: Combine, means: Floats, influence: Floats) -> Floats:
        """(quantities, subjects, occasions): each subject's influence on ``final`` of the means."""
        steps = np.eye(len(means))[:, :, None] * (1e-6 * np.abs(means) + 1e-12)
        slopes = np.array([(final(means + s) - final(means - s)) / (2 * s.sum(0)) for s in steps])
        return np.einsum("aqt,ant->qnt", slopes, influence)

    @cached_property
    def _blanks(self) -> list[Blanks]:
        """Of the subjects as they are, and then as if in each arm."""
        wanted = np.isnan(self.forecast.rows.ys[self.outcome.index]) & ~self._before_first_response
        return [blanks(each, self.outcome.index, wanted) for each in (self.forecast, *self._as_if)]

    def _unknown(self, survival: bool) -> tuple[Bools, list[str]]:
        """(arms, occasions) where the model cannot give the mean, and why."""
        by_arm = np.zeros((len(self.arms.levels), len(self.occasions)), bool)
        if survival or self.reason is not None:
            return by_arm, []
        own, *others = self._blanks
        by_arm |= self.arms.indicators.T @ self.forecast.table(own.rows)
        for arm, found in enumerate(others):
            by_arm[arm] |= self.forecast.table(found.rows).any(axis=0)
        causes = next((found for found in self._blanks if found.causes), own)
        if by_arm.all():
            raise InputError(" ".join(causes.causes))
        return by_arm, causes.warnings

    def _gaps_in_words(self, empty: Bools, flat: Bools, what: str) -> list[str]:
        warnings: list[str] = []
        if empty.any():
            sentence = (
                f"Nobody has entered and is alive at {self._name(empty)}, so that is left blank."
            )
            warnings.append(Caution("nobody_at_risk", sentence))
        if flat.any():
            sentence = (
                f"The data do not determine {what} at {self._name(flat)}, so it is left blank. Try "
                "fewer states or terms, or sample(), which shows how little is known."
            )
            warnings.append(Caution("mean_not_determined", sentence))
        if (self.weights @ self.arms.indicators).min() <= 1:
            is_posterior = isinstance(self.result, Posterior)
            outcome = "its interval leaves that out" if is_posterior else "there is no interval"
            sentence = f"An arm of one subject cannot show how subjects differ, so {outcome}."
            warnings.append(Caution("arm_of_one", sentence))
        return warnings

    def interval(
        self, combine: Combine, level: float, scale: Scale, survival: bool = False
    ) -> tuple[Interval, list[str]]:
        """Flat over (quantities, occasions), and blank where the data do not identify it."""
        result = self.result
        resamples = isinstance(result, Posterior)
        rng = stream(result.seed, Stream.POPULATION_WEIGHTS)
        unknown_by_arm, warnings = self._unknown(survival)
        unknown = np.isnan(combine(np.where(unknown_by_arm, np.nan, 1.0)))

        def quantity(values: Floats) -> Floats:
            weights = rng.gamma(self.weights) if resamples else self.weights
            return combine(self.means(self.by_subject(values), weights, survival)).ravel()

        found = result.interval(quantity, level, scale, costly=True)
        empty = np.isnan(found.estimate).reshape(unknown.shape) & ~unknown
        flat = np.isnan(found.se).reshape(unknown.shape) & ~unknown & ~empty
        what = "the mean" if self.reason is None else "the incidence"
        warnings += self._gaps_in_words(empty, flat, "survival" if survival else what)
        if not resamples:
            variance = self.sampling_variance(combine, self.by_subject(result.values), survival)
            se = np.sqrt(found.se**2 + variance.ravel())
            # Rounding would give a certainty, such as survival to the first occasion, an interval.
            se = np.where(se <= 1e-9 * np.abs(found.estimate), 0.0, se)
            found = normal_interval(found.estimate, se, level, scale)
        return found.without((unknown | flat).ravel()), warnings

    @property
    def occasions(self) -> pd.Index:
        """Those that figures are given for."""
        return self.forecast.occasions

    def _name(self, marked: Bools) -> str:
        return f"{self.forecast.occasion_name} {listing(self.occasions[marked.any(axis=0)])}"

    def contrast(self, kind: str, reference: Label) -> tuple[Combine, int, list[int]]:
        """The function of the means, the reference arm, and the others."""
        check_contrast(kind)
        base, others = self.arms.against(reference)
        if kind == "ratio":
            check_ratio(self.means(self.by_subject(self.result.values), self.weights))
        operation = np.subtract if kind == "difference" else np.divide
        return (lambda means: operation(means[others], means[base])), base, others

    def frame(
        self, arms: list[int], found: Interval, survival: Interval | None = None, **constants: Any
    ) -> pd.DataFrame:
        """A row for each of these arms at each occasion."""
        columns = constants | found._asdict()
        if survival is not None:
            for name, column in survival._asdict().items():
                columns["survival" if name == "estimate" else f"survival_{name}"] = column
        count = len(self.occasions)
        keys: ColumnsByName = {}
        if self.arms.name:
            keys[self.arms.name] = pd.Index([self.arms.levels[arm] for arm in arms]).repeat(count)
        keys[self.forecast.occasion_name] = self.occasions.take(
            np.tile(np.arange(count), len(arms))
        )
        frame = pd.DataFrame(side_by_side(keys, columns))
        frame.attrs["outcome"] = self.outcome.label
        if self.forecast.panel.timeline.has_terminal:
            frame.attrs["outcome"] += " among the living"
        return frame
