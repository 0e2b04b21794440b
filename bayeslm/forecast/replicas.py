"""New data sets drawn from the model, on the design of the real one."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayeslm.assembly import lag_gaps
from bayeslm.assembly.response_rows import ResponseRows
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.errors import InputError
from bayeslm.families.exits_on_grid import SURVIVED
from bayeslm.forecast.unbroken_follow_up import had_nobody_left
from bayeslm.likelihood.problem import Problem, ranges
from bayeslm.likelihood.simulation import draw_with_exits, path_given_entry, path_given_exits
from bayeslm.type_names.arrays import Bools, Floats, Ints


def responses_along(
    rows: ResponseRows, wanted: Bools, values: Floats, path: Ints, rng: np.random.Generator
) -> Floats:
    """(outcomes, rows) new responses along a path, each a covariate of those after it.

    One that the model conditions on stays as it was, and one that is not ``wanted`` is NaN.
    """
    problem = rows.problem
    params = problem.layout.split(values).responses
    # A response that is not wanted may still be the covariate of one that is.
    drawn = rows.drawable if rows.formulas.responses_feed_responses else rows.drawable & wanted
    ys = rows.ys
    turns = rows.by_occasion.values() if rows.formulas.lags else [np.arange(ys.shape[1])]
    for turn in turns:
        for index in range(len(ys)):
            own = turn[drawn[index, turn]]
            response = rows.outcome(index, own, ys)
            along = response.along(problem.space, params[index], path[response.cells])
            with np.errstate(over="ignore"):
                ys[index, own] = response.family.sample(rng, *along, response.trials)
    return np.where(wanted, ys, np.nan)


@dataclass(frozen=True, eq=False)
class RealVisits:
    """Call it for new responses in the rows of the likelihood, given any real dropout."""

    problem: Problem
    rows: ResponseRows

    @classmethod
    def of(cls, structure: Structure) -> "RealVisits":
        problem = structure.problem.covering()
        return cls(
            problem, structure.rows_on(structure.panel, problem.lengths, structure.panel.visits)
        )

    def __call__(self, values: Floats, rng: np.random.Generator) -> list[Floats]:
        path = path_given_exits(self.problem, values, rng)
        ys = responses_along(self.rows, ~np.isnan(self.rows.ys), values, path, rng)
        pairs = zip(ys, self.problem.outcomes, strict=True)
        return [y[np.searchsorted(self.rows.numbers, response.cells)] for y, response in pairs]


class Replica(NamedTuple):
    """One new data set, on all the cells of its design."""

    ys: Floats  # (outcomes, rows), and NaN where nothing is seen
    problem: Problem  # with the drawn exits; its outcomes mean nothing
    lengths: Ints  # how many of each subject's cells run up to their exit
    path: Ints

    @property
    def exits(self) -> Ints:
        """For each subject: 0, or the number of their reason for leaving."""
        return exit_numbers(self.problem)


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicator:
    """A conditional model keeps each subject's visits.

    A joint model draws the dropout too. It keeps the real gaps and censoring, and supplies those
    that leaving hid.
    """

    panel: Panel
    rows: ResponseRows
    attended: Bools  # (outcomes, rows)
    stops_at_gaps: bool
    sums_out_gaps: bool

    @classmethod
    def of(cls, structure: Structure) -> "Replicator":
        panel = structure.panel
        later = panel.cells.take(slice(0))
        if structure.hazard is not None:
            panel, later = had_nobody_left(structure)
        lengths = structure.span(panel)
        every = Cells.up_to(lengths)
        visits = every.take(np.union1d(panel.visits.numbers(lengths), later.numbers(lengths)))
        cells = Cells.up_to(panel.lengths) if structure.formulas.lags else visits
        at_risk = None if structure.hazard is None else panel.timeline.at_risk(visits)
        rows = structure.rows_on(panel, lengths, cells, at_risk, holds=panel.continuous)
        is_later = later.position_of(cells) >= 0
        for part in rows.parts:
            for name, unknown in part.unknown.items():
                panel.refuse_unknown(name, cells.take(unknown & is_later))
        return cls(
            panel=panel,
            rows=rows,
            attended=~np.isnan(rows.ys) | is_later,
            stops_at_gaps=structure.stops_at_gaps,
            sums_out_gaps=structure.sums_out_gaps,
        )

    def unweighted(self) -> "Replicator":
        """With a subject of weight w as w subjects, who then get responses of their own."""
        weights = self.rows.problem.weights
        if (weights % 1 != 0).any():
            raise InputError(
                "Replicating the data is not supported with sampling_weights, or with weights that "
                "are not whole numbers: a fraction of a subject cannot have responses of its own. "
                "Fit without them for this."
            )
        if (weights == 1).all():
            return self
        rows = self.rows.take(np.arange(len(weights)).repeat(weights.astype(np.int64)))
        problem = replace(rows.problem, weights=np.ones(len(rows.problem.lengths)))
        attended = self.attended[:, rows.frame_rows]
        return replace(self, rows=replace(rows, problem=problem), attended=attended)

    def _exits_on_grid(
        self, values: Floats, path: Ints, ys: Floats, rng: np.random.Generator
    ) -> Problem:
        """The problem with an exit or a stay drawn in every row of the hazard."""
        problem = self.rows.problem
        assert problem.hazard is not None
        assert self.rows.hazard_part is not None
        hazard = self.rows.hazard(np.arange(len(problem.hazard.y)), ys)
        params = problem.layout.split(values).responses[len(problem.outcomes)]
        along = hazard.along(problem.space, params, path[hazard.cells])
        exits = self.rows.hazard_part.design.family.sample(rng, *along, np.ones(len(hazard.y)))
        if (hazard.trials < 1).any():
            exits[rng.random(len(exits)) >= hazard.trials] = 0.0
        return replace(
            problem, hazard=replace(hazard, y=np.where(hazard.y == SURVIVED, SURVIVED, exits))
        )

    def _exits_in_real_time(self, values: Floats, rng: np.random.Generator) -> tuple[Problem, Ints]:
        """The problem with drawn exits, each at the end of its gap, and the path to them."""
        problem = self.rows.problem
        assert problem.hazard is not None
        path, exits, gaps = draw_with_exits(problem, values, rng)
        cells = problem.hazard.cells
        y = np.where(problem.hazard.y == SURVIVED, SURVIVED, exits[cells])
        hazard = replace(problem.hazard, y=y, trials=gaps[cells])
        return replace(problem, gaps=gaps, hazard=hazard), path

    def replica(self, values: Floats, rng: np.random.Generator) -> Replica:
        problem = self.rows.problem
        if problem.has_exits:
            problem, path = self._exits_in_real_time(values, rng)
        else:
            path = path_given_entry(problem, values, rng)
        ys = responses_along(self.rows, self.attended, values, path, rng)
        if problem.hazard is not None and not problem.has_exits:
            problem = self._exits_on_grid(values, path, ys, rng)
        hazard = problem.hazard
        if hazard is None:
            return Replica(ys=ys, problem=problem, lengths=problem.lengths, path=path)
        exit_cells = np.full(len(problem.lengths), problem.n_cells)
        left = hazard.cells[hazard.y > 0]
        np.minimum.at(exit_cells, problem.subject_of[left], left)
        ys[:, self.rows.numbers >= exit_cells[self.rows.cells.subject]] = np.nan
        hazard = hazard.where(hazard.cells <= exit_cells[problem.subject_of[hazard.cells]])
        lengths = np.minimum(problem.lengths, exit_cells - problem.starts[:-1] + 1)
        return Replica(ys=ys, problem=replace(problem, hazard=hazard), lengths=lengths, path=path)

    def draw(self, values: Floats, rng: np.random.Generator) -> tuple[Problem, Ints]:
        """The likelihood of a new data set, and the extended states behind it."""
        ys, whole, lengths, path = self.replica(values, rng)
        problem = lag_gaps.with_modelled_rows(self.rows, whole, ys, self.stops_at_gaps)
        if whole.hazard is not None:
            problem = problem.take(np.arange(len(lengths)), lengths)
        if self.sums_out_gaps:
            completions = lag_gaps.completions(self.rows, whole, ys, self.stops_at_gaps)
            problem = replace(problem, completions=completions)
        return problem, path[ranges(whole.starts[:-1], lengths)]


def exit_numbers(problem: Problem) -> Ints:
    """For each subject: 0, or the number of their reason for leaving."""
    numbers = np.zeros(len(problem.lengths), np.int64)
    if problem.hazard is not None:
        left = problem.hazard.y > 0
        numbers[problem.subject_of[problem.hazard.cells[left]]] = problem.hazard.y[left]
    return numbers


def last_visits(problem: Problem) -> Ints:
    """The position of each subject's last response, counted from 1. With none it is 1 too."""
    lengths = np.ones_like(problem.lengths)
    for response in problem.outcomes:
        subjects = problem.subject_of[response.cells]
        np.maximum.at(lengths, subjects, response.cells - problem.starts[subjects] + 1)
    return lengths
