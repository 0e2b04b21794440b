"""The expected time in each state, for the fitted subjects' covariates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.sparse.csgraph import shortest_path

from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.errors import Caution, InputError, check_choice, warn_all
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.times import clock_of_cells, on_the_clock
from bayeslm.likelihood.course import generators, moved, steps
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Floats, Ints

_FOLLOWS_THE_CLOCK = 0.9  # a correlation that an age in whole years still passes


def _lasting_states(structure: Structure) -> Bools:
    """The states that a subject keeps returning to for ever, such as absorbing ones."""
    allowed = structure.chain.space.allowed
    reaches = np.isfinite(shortest_path(allowed.astype(float)))
    is_recurrent = (reaches.T | ~reaches).all(axis=1)
    if structure.hazard is None:
        return np.asarray(is_recurrent)
    can_exit = structure.hazard.allowed_exits(len(allowed))[:, structure.panel.timeline.terminal]
    return np.asarray(is_recurrent & ~(reaches @ can_exit).any(axis=1))


def _runs_with_time(panel: Panel, name: str) -> bool:
    """Whether a column follows the clock within each subject, as an age does."""
    if name in ("S", panel.time) or panel.rows[name].dtype.kind not in "iuf":
        return False
    if panel.constant_within(name) is not None:
        return False
    clock = panel.real_time.times_at(panel.cells) if panel.continuous else panel.cells.occasion
    both = pd.DataFrame({"value": panel.rows[name].to_numpy(float), "clock": clock}).dropna()
    changes = both - both.groupby(panel.cells.subject[both.index]).transform("mean")
    return bool(abs(changes["value"].corr(changes["clock"])) > _FOLLOWS_THE_CLOCK)


def _check_nothing_ages(structure: Structure, has_end: bool) -> None:
    """A column keeps its last value, so nobody would grow older after their last visit."""
    panel = structure.panel
    names = {name for terms in structure.formulas.intensities for name in terms.columns}
    for name in sorted(names):
        if not _runs_with_time(panel, name):
            continue
        sentence = (
            f"'{name}' runs with the time, but here it would stay at each subject's last value, or "
            f"at the value in at. To let it run on, write it from its value at time 0, as in "
            f"I({name}_at_0 + {panel.time}), and give until."
        )
        if not has_end:
            raise InputError(sentence)
        warn_all([Caution("covariate_stands_still", sentence)])


def _kinds_of_cells(problem: Problem) -> Ints:
    """A number for each cell, which is the same wherever the intensities are."""
    columns = [problem.transition_pattern[:, None].astype(float)]
    if (hazard := problem.hazard) is not None:
        rows = np.column_stack([hazard.shared, hazard.slopes, hazard.offset])
        columns.append(np.zeros((problem.n_cells, rows.shape[1])))
        columns[-1][hazard.cells] = rows
    return np.unique(np.hstack(columns), axis=0, return_inverse=True)[1].ravel()


class _Spells:
    """In continuous time: the stretches over which a subject's intensities do not change."""

    def __init__(self, problem: Problem, counted: Bools) -> None:
        assert problem.gaps is not None
        cells = np.flatnonzero(counted)
        kinds = _kinds_of_cells(problem)[cells]
        subjects = problem.subject_of[cells]
        begins = np.append(True, (np.diff(kinds) != 0) | (np.diff(subjects) != 0))[: len(cells)]
        lengths = np.bincount(np.cumsum(begins) - 1, problem.gaps[cells])
        self.spells = Cells.up_to(np.bincount(subjects[begins], minlength=len(problem.lengths)))
        # Many subjects have the same spell, whose exponential is then taken once.
        _, examples, self._which = np.unique(
            np.column_stack([kinds[begins], lengths]),
            axis=0,
            return_index=True,
            return_inverse=True,
        )
        self._cells = cells[begins][examples]
        self._lengths = lengths[examples]

    def run(self, generator: Floats, start: Floats) -> tuple[Floats, Floats]:
        """(subjects, extended states) the time in each, and the chance of each at the end.

        The integral of a matrix exponential is a block of a larger one (Van Loan, 1978).
        """
        K = generator.shape[-1]
        larger = np.zeros((len(self._cells), generator.shape[1], 2 * K, 2 * K))
        larger[..., :K, :K] = generator[self._cells]
        larger[..., :K, K:] = np.eye(K)
        blocks = linalg.expm(larger * self._lengths[:, None, None, None]) if len(larger) else larger
        time = np.zeros_like(start)
        living = start.copy()
        for position in range(self.spells.occasion.max(initial=-1) + 1):
            is_now = self.spells.occasion == position
            who = self.spells.subject[is_now]
            both = moved(living[who], blocks[self._which.ravel()[is_now], :, :K])
            living[who] = both[..., :K].reshape(len(who), -1)
            time[who] += both[..., K:].reshape(len(who), -1)
        return time, living


class TimeInStates:
    """Call it with ``values`` for the expected time in each state, among those alive at ``since``.

    Only terminal exits end that time. On a grid it counts occasions, with the first and the last.
    With no end, ``is_endless`` marks the states whose time is infinite; the call gives 0 for those.
    """

    def __init__(
        self,
        structure: Structure,
        values: Floats,
        since: Label,
        until: Label,
        start: int | None,
        at: Mapping[str, Label],
    ) -> None:
        times = [time for time in (since, until) if time is not None]
        if structure.panel.continuous and until is None:
            # One more stretch, in which everybody's last covariates hold.
            latest = max([structure.panel.real_time.times.max(), *times])
            times.append(latest + structure.chain.typical_time)
        forecast = Forecast.of(structure, times=times, given_data=False, centre=values)
        self._really = forecast
        self._forecast = forecast.with_values(at)
        self._problem = problem = self._forecast.rows.problem
        self._has_end = until is not None
        self._reasons = forecast.panel.timeline.terminal if forecast.can_end else None
        self._start = start
        self.is_lasting = _lasting_states(structure)
        self.is_endless = self.is_lasting & (not self._has_end)
        self._check(structure)

        clock = clock_of_cells(forecast.panel, forecast.lengths)
        asked = on_the_clock(forecast.panel, times)
        first = clock[problem.starts[:-1]]
        # A random effect starts all chains at the earliest entry, which is not an origin to count from.
        panel = forecast.panel
        is_later = panel.continuous and (panel.cells.occasion[panel.first_rows] > 0).any()
        self._counts_from_entry = since is None and structure.spec.origin is None and is_later
        begins = first
        if since is not None:
            begins = np.full(len(first), asked[0])
        elif self._counts_from_entry:
            begins = clock[problem.starts[:-1] + panel.cells.occasion[panel.first_rows]]
        ends = np.inf if until is None else asked[-1]
        self._weights = np.where((first <= begins) & (begins <= ends), problem.weights, 0.0)
        if not self._weights.any():
            raise InputError(
                "Nobody is followed over that time: since must not come before everybody's first "
                "row, nor until before since."
            )
        is_before = clock < begins[problem.subject_of]
        self._first_cells = problem.starts[:-1] + np.bincount(problem.subject_of, is_before).astype(
            int
        )
        self._first_cells = np.minimum(self._first_cells, problem.starts[1:] - 1)
        self._from_chains_start = bool((begins == first).all())
        # The cells whose moves lie within the time.
        self._counted = (clock > begins[problem.subject_of]) & (clock <= ends)
        self._spells = None if problem.gaps is None else _Spells(problem, self._counted)

    def _check(self, structure: Structure) -> None:
        panel = structure.panel
        if self._start is not None:
            check_choice("start", self._start, structure.parameters.states)
        if panel.timeline.has_terminal and structure.hazard is None:
            raise InputError(
                "Time in states ends at a terminal exit, which this model does not explain. Fit it "
                "with hazard='1', and without S."
            )
        if self._reasons is not None and structure.formulas.responses_in_hazard:
            raise InputError(
                "Time in states is not supported with a response in the hazard. Use prevalence."
            )
        _check_nothing_ages(structure, self._has_end)
        if self._has_end:
            return
        if self.is_endless.all():
            raise InputError(
                "With no terminal exit and no absorbing state, the time in each state has no end. "
                "Give until."
            )
        for name in (name for terms in structure.formulas.intensities for name in terms.columns):
            if name == panel.time or (name != "S" and panel.constant_within(name) == "occasion"):
                raise InputError(
                    f"The moves or the exits change with '{name}', which cannot be followed for "
                    "ever. Give until, such as the oldest age."
                )

    def _first_states(self, values: Floats) -> Floats:
        """(subjects, extended states) the chance of being alive and in each, when the time begins."""
        if self._from_chains_start:
            living = self._forecast.first_states(values)
        else:
            living = self._forecast.states(values)[:, self._first_cells].T
        if self._start is None:
            return living
        by_history = living.reshape(len(living), -1, self._problem.space.n_histories)
        placed = np.zeros_like(by_history)
        placed[..., self._start - 1] = by_history.sum(axis=-1)
        return placed.reshape(living.shape)

    def _in_real_time(self, values: Floats, start: Floats, spells: _Spells) -> Floats:
        problem = self._problem
        K = problem.space.n_combined
        rates = generators(problem, values, self._reasons)
        generator = rates[..., :K] - rates.sum(axis=-1)[..., None] * np.eye(K)
        time, living = spells.run(generator, start)
        if not self._has_end:
            time += self._ever_after(living, -generator[problem.starts[1:] - 1])
        return time

    def _on_a_grid(self, values: Floats, start: Floats) -> Floats:
        problem = self._problem
        moves = steps(problem, values, self._reasons).moves
        time = start.copy()
        living = start.copy()
        for occasion in range(1, problem.lengths.max()):
            who = np.flatnonzero(problem.lengths > occasion)
            who = who[self._counted[problem.starts[who] + occasion]]
            if len(who):
                after = moved(living[who], moves[problem.starts[who] + occasion])
                living[who] = after.reshape(len(who), -1)
                time[who] += living[who]
        if not self._has_end:  # The geometric series of the last move, less its first term.
            last = moves[problem.starts[1:] - 1]
            time += self._ever_after(living, np.eye(last.shape[-1]) - last) - living
        return time

    def _ever_after(self, living: Floats, outflow: Floats) -> Floats:
        """``living`` times the inverse of each subject's (nodes, K, K), over the states that end."""
        space = self._problem.space
        K = space.n_combined
        is_apart = self.is_endless[space.state_of[:K]] | ~np.tile(space.reachable, space.n_classes)
        outflow = np.where(is_apart[:, None] | is_apart, np.eye(K), outflow)
        try:
            return moved(living, np.linalg.inv(outflow).astype(float)).reshape(living.shape)
        except np.linalg.LinAlgError:
            raise InputError("At these estimates, a state is never left. Give until.") from None

    def __call__(self, values: Floats) -> Floats:
        start = self._first_states(values)
        if self._spells is None:
            time = self._on_a_grid(values, start)
        else:
            time = self._in_real_time(values, start, self._spells)
        alive = start.sum(axis=1)
        # A late entrant also stands for those like them who died before they could enter.
        reached = alive if self._counts_from_entry else self._really.survival_to_entry(values)
        weights = self._weights / reached
        mean = weights @ self._problem.space.by_state(time) / (weights @ alive)
        return np.where(self.is_endless, 0.0, mean)
