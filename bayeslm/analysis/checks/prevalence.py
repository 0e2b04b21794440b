"""The share of subjects in each state, or gone, as the data show it and as the model expects it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.assembly.structure import Structure
from bayeslm.data.names import side_by_side
from bayeslm.data.panel.cells import Cells
from bayeslm.errors import as_list, check_level
from bayeslm.families.state import State
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.times import clock_of_cells, on_the_clock
from bayeslm.help_text import documented
from bayeslm.likelihood.course import running_total
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.results.base import Result, check_result
from bayeslm.results.derived.profiles import StateProfiles
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Floats


class _FollowUp(NamedTuple):
    """For each subject, on the clock of ``clock_of_cells``."""

    entry: Floats
    end: Floats  # of the exit, of reaching an absorbing state, or of the censoring
    is_settled: Bools  # whether their status is known for ever after that
    exits: Floats  # (subjects, reasons) 1 for their own

    def is_known_at(self, time: float) -> Bools:
        return (self.entry <= time) & ((time <= self.end) | self.is_settled)


class _Recorded:
    """Call it with ``values`` for (J, J): the chance of each record, given the true state."""

    def __init__(self, structure: Structure) -> None:
        self._size = structure.spec.states
        self._profiles = StateProfiles(structure) if structure.spec.misclassified else None
        self._names = [d.name for d in structure.outcomes if isinstance(d.family, State)]

    def __call__(self, values: Floats) -> Floats:
        if self._profiles is None:
            return np.eye(self._size)
        own = self._profiles.keys["response"].isin(self._names).to_numpy()
        return self._profiles(values)[own].reshape(self._size, self._size).T


def _states_by_cell(result: Result, recorded: _Recorded) -> Floats:
    """(cells, J) the recorded state where there is one, or else its probabilities given the data."""
    problem = result.structure.problem
    likelihood = FusedLikelihood(replace(problem, weights=np.ones(len(problem.lengths))))
    smoothed = np.mean([likelihood.smoothed(v) for v in result.decoding_values()], axis=0)
    states = problem.space.by_state(smoothed.T) @ recorded(result.values)
    for response in problem.outcomes:
        if isinstance(response.family, State):
            is_exact = response.y < problem.space.n_states
            states[response.cells[is_exact]] = response.family.members[
                response.y[is_exact].astype(int)
            ]
    return states


def _conditions_on_follow_up(structure: Structure) -> bool:
    """Whether the model speaks only of those who are still followed."""
    unexplained_deaths = structure.panel.timeline.has_terminal and structure.hazard is None
    return unexplained_deaths or "S" in structure.formulas.covariates


def _follow_up(structure: Structure, clock: Floats, states: Floats) -> _FollowUp:
    problem = structure.problem
    timeline = structure.panel.timeline
    first = problem.starts[:-1]
    entry = clock[first + np.minimum(timeline.entry, problem.lengths - 1)]
    end = clock[first + problem.lengths - 1]
    if structure.hazard is not None:
        reasons = np.arange(1, len(timeline.terminal) + 1)
        exits = np.equal.outer(timeline.exits, reasons).astype(float)
        return _FollowUp(entry, end, timeline.dropped_out, exits)
    is_settled = np.zeros(len(first), bool)
    spec = structure.spec
    if spec.observes_states and not spec.misclassified and not _conditions_on_follow_up(structure):
        is_absorbing = problem.space.allowed.sum(axis=1) == 1
        absorbed = np.flatnonzero(states[:, is_absorbing].sum(axis=1) > 1 - 1e-9)
        np.minimum.at(end, problem.subject_of[absorbed], clock[absorbed])
        is_settled[problem.subject_of[absorbed]] = True
    return _FollowUp(entry, end, is_settled, np.zeros((len(first), 0)))


def _uncensored(follow_up: _FollowUp, weights: Floats, time: float) -> Floats:
    """For each subject, the Kaplan-Meier chance of being followed until that time, or until their end.

    Somebody who is censored hands their weight to those who are followed at that moment.
    """
    ends, group = np.unique(follow_up.end, return_inverse=True)
    censored = np.bincount(group, np.where(follow_up.is_settled, 0.0, weights))
    first_ends = np.searchsorted(ends, follow_up.entry)
    entered = np.cumsum(np.bincount(first_ends, weights, len(ends)))
    # An exit comes before a censoring at the same time.
    outlasting = entered - np.cumsum(np.bincount(group, weights))
    can_hand_on = outlasting > 1e-9 * weights.sum()
    factors = np.divide(
        outlasting, outlasting + censored, out=np.ones(len(ends)), where=can_hand_on
    )
    log_before = np.append(0.0, np.cumsum(np.log(factors)))
    last_ends = np.searchsorted(ends, np.minimum(follow_up.end, time))
    return np.exp(log_before[last_ends] - log_before[first_ends])


class _Observed:
    """What the data show at any time."""

    def __init__(self, result: Result, recorded: _Recorded) -> None:
        self._structure = structure = result.structure
        problem = structure.problem
        self._clock = clock_of_cells(structure.panel, problem.lengths)
        self._states = _states_by_cell(result, recorded)
        self.follow_up = _follow_up(structure, self._clock, self._states)
        self._visits = structure.panel.visits.numbers(problem.lengths)

    def _status(self, time: float) -> Floats:
        """(subjects, states and reasons) the exit, or else the state at the latest visit."""
        problem = self._structure.problem
        latest = problem.starts[:-1].copy()
        made = self._visits[self._clock[self._visits] <= time]
        np.maximum.at(latest, problem.subject_of[made], made)
        exits = np.where((self.follow_up.end <= time)[:, None], self.follow_up.exits, 0.0)
        return np.hstack([self._states[latest] * (1 - exits.sum(axis=1, keepdims=True)), exits])

    def at(self, time: float) -> dict[str, Floats]:
        """The columns ``count``, ``observed`` and ``adjusted``."""
        weights = self._structure.weights
        known = self.follow_up.is_known_at(time)
        status = self._status(time)[known]
        stands_for = weights[known]
        if not _conditions_on_follow_up(self._structure):
            stands_for = stands_for / _uncensored(self.follow_up, weights, time)[known]
        counts = weights[known] @ status
        with np.errstate(invalid="ignore"):
            adjusted = stands_for @ status / stands_for.sum()
            # Once nobody is under observation, only the exits are known.
            if not (self.follow_up.end >= time).any() and not self.follow_up.is_settled.all():
                adjusted = np.full(len(counts), np.nan)
            return {"count": counts, "observed": counts / counts.sum(), "adjusted": adjusted}


class _Expected:
    """Call it with ``values`` for the model's shares (times, states and reasons), flattened."""

    def __init__(
        self, forecast: Forecast, times: Floats, counted: Bools, recorded: _Recorded
    ) -> None:
        self._forecast = forecast
        self._recorded = recorded
        problem = forecast.rows.problem
        clock = clock_of_cells(forecast.panel, forecast.lengths)
        cells = np.flatnonzero(np.isin(clock, times))
        columns = np.searchsorted(times, clock[cells])
        kept = counted[problem.subject_of[cells], columns]
        self._cells = cells[kept]
        self._columns = columns[kept]
        self._n_times = len(times)
        timeline = forecast.panel.timeline
        subjects = problem.subject_of[self._cells]
        self._weights = problem.weights[subjects]
        self._enters_late = timeline.enters_late[subjects]
        self._entries = Cells.one_each(timeline.entry).numbers(forecast.lengths)[subjects]

    def __call__(self, values: Floats) -> Floats:
        problem = self._forecast.rows.problem
        course = self._forecast.course(values)
        states = problem.space.by_state(course.living.T) @ self._recorded(values)
        gone = running_total(problem, course.exits) if course.exits.size else course.exits
        # Somebody who entered late had not left by then.
        gone_before = np.where(self._enters_late[:, None], gone[self._entries], 0.0)
        shares = np.hstack([states[self._cells], gone[self._cells] - gone_before])
        shares /= shares.sum(axis=1, keepdims=True)
        totals = [
            np.bincount(self._columns, self._weights * own, self._n_times) for own in shares.T
        ]
        with np.errstate(invalid="ignore"):
            return np.ravel(np.transpose(totals / np.sum(totals, axis=0)))


@documented()
def prevalence(result: Result, times: Sequence[Label] = (), *, level: float = 0.95) -> pd.DataFrame:
    """The observed and the expected share of subjects in each state, and gone for each reason.

    A subject is observed in the state of their latest visit. If the states are hidden, that is
    their probability of each, given their data. With misclassification, both shares are of
    recorded states. The expected shares are averaged over the subjects' own covariates. A model
    that conditions on S gives them for the subjects who are still followed.

    Parameters
    ----------
    {result}
    times : list, optional
        Occasions, or any real times. By default, every occasion, or round times over the visits.
    {level}

    Returns
    -------
    DataFrame
        A row for each time and ``state``, where an exit is a state such as ``"exit: death"``.
        ``count`` and ``observed`` are the number and the share among those whose status is known,
        as in msm. That overstates the exits, which stay known while others are censored;
        ``adjusted`` allows for it, and is the one to compare. ``expected`` has ``se``, ``lower``
        and ``upper``.

    Examples
    --------
    {example cohort fit}
    >>> blm.prevalence(fit, [3])["state"].tolist()
    [1, 2, 'exit: death']
    """
    check_result(result)
    check_level(level)
    structure = result.structure
    times = as_list(times)
    forecast = Forecast.of(
        structure, times=times, given_data=False, seed=result.seed, centre=result.values
    )
    forecast = replace(forecast, all_exits=structure.hazard is not None)
    readings = np.unique(on_the_clock(forecast.panel, times or list(forecast.occasions)))
    labels = (
        pd.Index(readings)
        if structure.panel.continuous
        else forecast.occasions[readings.astype(int)]
    )

    recorded = _Recorded(structure)
    observed = _Observed(result, recorded)
    if _conditions_on_follow_up(structure):
        counted = np.column_stack([observed.follow_up.is_known_at(time) for time in readings])
    else:
        counted = observed.follow_up.entry[:, None] <= readings
    expected = _Expected(forecast, readings, counted, recorded)
    found = result.interval(expected, level, "logit", costly=True)._asdict()

    states = list(structure.parameters.states)
    if structure.hazard is not None:
        reasons = structure.panel.timeline.reasons
        states += [f"exit: {reason}" for reason in (reasons.labels if reasons else ["dropout"])]
    seen = pd.concat([pd.DataFrame(observed.at(time)) for time in readings], ignore_index=True)
    columns = {"state": np.tile(np.array(states, object), len(readings)), **dict(seen)}
    columns |= {"expected": found.pop("estimate"), **found}
    return pd.DataFrame(side_by_side({forecast.occasion_name: labels.repeat(len(states))}, columns))
