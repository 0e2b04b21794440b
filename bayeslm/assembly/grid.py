"""Every subject at every planned occasion, before and after dropout: what predictions are made on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.assembly.attendance import attendance
from bayeslm.assembly.feedback import Feedback
from bayeslm.assembly.structure import Structure, cell_numbers
from bayeslm.data.layout.times import place_times, rank_times
from bayeslm.data.panel.follow_up import mean_gap, with_steps, with_times
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.data.panel.validation import check_settable
from bayeslm.errors import InputError, as_list, listing
from bayeslm.likelihood.course import carried_on, running_total, state_probs, steps
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import ColumnsByName, Label
from bayeslm.type_names.arrays import Array, Bools, Floats, Ints


def _in_order(labels: pd.Index) -> bool | None:
    """Whether text times ascend. None where the text does not say."""
    try:
        return bool((np.diff(rank_times(pd.Series(labels.astype(str)))[0]) > 0).all())
    except InputError:
        return None


def extended_occasions(structure: Structure, times: Sequence[Label]) -> pd.Index:
    """The fitted occasions, then later ones. An even grid carries on, so that no step is skipped."""
    fitted, name = structure.panel.occasions, structure.panel.time
    column = pd.Series(fitted, name=name)
    times = [time for time in as_list(times) if (place_times(column, [time])[0] < 0).all()]
    if not times:
        return fitted
    listed = place_times(column, [*fitted, *times])[1]
    if listed.dtype.kind == "O" and _in_order(fitted) and _in_order(listed) is False:
        raise InputError(f"times must come after the last occasion, {fitted[-1]}, and in order.")
    if listed.dtype.kind not in "iuf" or len(fitted) < 2:
        return listed
    step = listed[1] - listed[0]
    steps = np.asarray((listed - listed[0]) / step)
    if not np.allclose(steps[: len(fitted)], np.arange(len(fitted))):
        return listed
    if not np.allclose(steps, steps.round()):
        raise InputError(
            f"The occasions are {step:g} apart, and times must carry on in such steps."
        )
    check_limit("occasions", round(steps[-1]) + 1, "The forecast")
    filled = listed[0] + step * np.arange(round(steps[-1]) + 1)
    filled[steps.round().astype(np.int64)] = listed
    return pd.Index(filled)


def with_values(structure: Structure, panel: Panel, values: Mapping[str, Label]) -> Panel:
    """The panel with some covariates set to one value for everybody."""
    settable = [name for name in structure.formulas.covariates if name not in (panel.time, "S")]
    check_settable(values, settable)
    return panel.with_values(values)


def _real_times(times: Sequence[Label]) -> Floats:
    numbers = pd.to_numeric(pd.Series(as_list(times), dtype=object), errors="coerce").to_numpy(
        float
    )
    if not np.isfinite(numbers).all():
        raise InputError(f"times must be finite numbers, not {listing(as_list(times))}.")
    return np.unique(numbers)


def usual_times(panel: Panel) -> Floats:
    """In continuous time: round numbers over the visits, from when half of the subjects have entered."""
    low, high = np.median(panel.times[panel.first_rows]), panel.times[panel.observed].max()
    if low == high:
        return np.array([low])
    power = 10.0 ** np.floor(np.log10((high - low) / 8))
    step = next(k * power for k in (1, 2, 2.5, 5, 10) if 10 * k * power > high - low)
    return np.round(step * np.arange(np.ceil(low / step), np.floor(high / step) + 1), 12)


@dataclass(frozen=True, eq=False)
class Grid:
    """In continuous time, a subject's occasions are their own rows and ``times``.

    No response exists after a terminal exit. A grid that is ``for_population`` ignores the real
    exits where the hazard explains them, and has responses at ``times`` alone.
    """

    structure: Structure
    panel: Panel
    times: Floats | None = None
    for_population: bool = False
    _in_arm: dict[tuple[str, Label], "Grid"] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        structure: Structure,
        panel: Panel,
        times: Sequence[Label] = (),
        for_population: bool = False,
    ) -> "Grid":
        if not panel.continuous:
            occasions = max(extended_occasions(structure, times), panel.occasions, key=len)
            return cls(structure, replace(panel, occasions=occasions), None, for_population)
        asked, n = _real_times(times), len(panel.subjects)
        asked = usual_times(panel) if for_population and not len(asked) else asked
        hazard = structure.formulas.hazard
        if len(asked) and panel.time in structure.chain.transition.covariates + (
            hazard.covariates if hazard else []
        ):
            # Held at the last row, the time would stop for those who left early.
            known = panel.lengths if for_population else structure.span(panel)
            starts = panel.times_at(Cells(np.arange(n), np.maximum(known - 1, 0)))
            step = min(mean_gap(structure.panel), structure.chain.typical_time)
            panel = replace(
                with_steps(panel, starts, np.full(n, asked[-1]), step), clock=(starts, step)
            )
        check_limit("array cells", 10 * n * len(asked), "The grid of all subjects at all times")
        return cls(
            structure,
            with_times(panel, np.arange(n).repeat(len(asked)), np.tile(asked, n)),
            asked,
            for_population,
        )

    def with_values(self, values: Mapping[str, Label]) -> "Grid":
        """With some covariates set to one value for everybody."""
        return (
            replace(self, panel=with_values(self.structure, self.panel, values)) if values else self
        )

    def in_arm(self, by: str, arm: Label) -> "Grid":
        if (by, arm) not in self._in_arm:
            self._in_arm[by, arm] = replace(self, panel=self.panel.with_values({by: arm}))
        return self._in_arm[by, arm]

    @property
    def occasions(self) -> pd.Index:
        """The columns of ``table``."""
        return self.panel.occasions if self.times is None else pd.Index(self.times)

    @property
    def occasion_name(self) -> str:
        return self.panel.occasion_name if self.times is None else self.panel.time

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.panel.subjects), len(self.occasions)

    @property
    def terminal(self) -> Bools | None:
        """The terminal reasons, if the model says how likely they are."""
        exits = self.panel.exits
        return (
            exits.terminal
            if exits and self.panel.has_terminal and self.structure.spec.hazard
            else None
        )

    @cached_property
    def _lifetimes(self) -> Ints:
        explained = self.for_population and self.structure.spec.hazard
        return self.panel.horizon if explained else self.panel.lifetimes

    @cached_property
    def lengths(self) -> Ints:
        lengths = np.maximum(self._lifetimes, self.structure.span(self.panel))
        check_limit(
            "array cells", 10 * int(lengths.sum()), "The grid of all subjects at all occasions"
        )
        return lengths

    @cached_property
    def cells(self) -> Cells:
        """Where the responses have their *rows*."""
        panel, cells = self.panel, Cells.up_to(self._lifetimes)
        if self.times is None:
            return cells
        wanted = np.isin(panel.times_at(cells), self.times)
        if not self.for_population:
            wanted |= panel.inserted is None or ~panel.inserted[panel.row_of(cells)]
        return cells.take(wanted)

    @cached_property
    def numbers(self) -> Ints:
        """Each row's place among the problems' cells."""
        return cell_numbers(self.cells, self.lengths)

    @cached_property
    def _columns(self) -> Ints:
        if self.times is None:
            return self.cells.occasion
        return np.searchsorted(self.times, self.panel.times_at(self.cells))

    def table(self, by_row: Array) -> Array:
        """(subjects, occasions), with 0 where there is no row."""
        table = np.zeros(self.shape, by_row.dtype)
        table[self.cells.subject, self._columns] = by_row
        return table

    @cached_property
    def problem(self) -> Problem:
        """Responses have all their rows, with NaN where they were not seen."""
        return self.structure.problem_on(self.panel, self.lengths, self.cells)

    @cached_property
    def evidence(self) -> Problem:
        """The same chain, with rows only where something was seen."""
        return replace(
            self.structure.problem_on(self.panel, self.lengths), weights=np.ones(len(self.lengths))
        )

    @cached_property
    def at_risk(self) -> Problem:
        """The same chain, with no responses, and the hazard at every move.

        On a grid, the hazard's ``trials`` are the chances that the visit before was attended.
        """
        cells, panel = Cells.up_to(self.lengths), self.panel
        moves = cells.take(cells.occasion > 0)
        problem = self.structure.problem_on(panel, self.lengths, cells.take(slice(0)), moves)
        if panel.continuous:
            return problem
        *outcomes, hazard = problem.responses
        chances = attendance(self.structure, hazard.shared, moves.occasion - 1)
        if not self.for_population:
            chances[moves.occasion == panel.lengths[moves.subject]] = 1.0
        return problem.with_parts((*outcomes, replace(hazard, trials=chances)))

    @cached_property
    def feedback(self) -> Feedback:
        return Feedback.of(self.structure, self.panel, self.problem)

    @cached_property
    def _likelihood(self) -> FusedLikelihood:
        return FusedLikelihood(self.evidence)

    @cached_property
    def may_have_ended(self) -> Bools:
        """The other rows' survival is exactly 1. Its rounding error would pass for a slope."""
        return (self.cells.occasion > 0) & (self.terminal is not None)

    def still_living(self, values: Floats, probs: Floats) -> Floats:
        """``probs`` (extended states, cells), less the chance of a terminal exit after follow-up."""
        if self.terminal is None:
            return probs
        moves = steps(self.at_risk, values, self.terminal).moves
        return carried_on(self.at_risk, moves, probs, self.structure.span(self.panel))

    def living_states(self, values: Floats) -> Floats:
        """(extended states, cells) the chance of being alive and in each: given the subject's
        data, or for a population, given their covariates and S alone.
        """
        if not self.for_population:
            return self.still_living(values, self._likelihood.smoothed(values))
        if self.terminal is None:
            return state_probs(self.problem, values)
        return state_probs(self.at_risk, values, steps(self.at_risk, values, self.terminal).moves)

    def keys(self, columns: ColumnsByName) -> pd.DataFrame:
        if (
            self.panel.in_sequence and self.times is None
        ):  # A visit that never happened has a number, but no time.
            columns = {"occasion": self.cells.occasion + 1} | columns
        return self.panel.tidy(self.cells, columns)

    def undetermined(self, index: int) -> Bools:
        """The rows where a response's mean needs a term that the data cannot identify."""
        panel, design, cells = self.panel, self.structure.designs[index], Cells.up_to(self.lengths)
        in_chain = np.zeros(len(cells.subject))
        for part in self.structure.chain.parts:
            where = (cells.occasion > 0) == (part.role == "transition")
            # That a chain carries on after its own S is an assumption, not a matter for the data.
            if "S" not in part.covariates and part.aliases is not None and where.any():
                frame = panel.frame_of_moves(part.covariates, cells.take(where))
                in_chain[where] += part.aliases.broken_in(part.encoder.apply(frame)[0])
        broken = running_total(self.evidence, in_chain)[self.numbers] > 0
        if design.aliases is not None:
            frame = self.structure.rows_at(design.formula, panel, self.cells)
            broken |= design.aliases.broken_in(design.encoder.apply(frame)[0])
        return broken

    def name_occasions(self, rows: Bools) -> str:
        cells = self.cells.take(rows)
        found = (
            self.panel.times_at(cells)
            if self.panel.continuous
            else self.occasions[np.unique(cells.occasion)]
        )
        return f"{self.occasion_name} {listing(pd.unique(found))}"
