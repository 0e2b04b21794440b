"""New data sets drawn from the model, on the design of the real one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayeslm.assembly.attendance import attendance
from bayeslm.assembly.feedback import Feedback
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.follow_up import mean_gap, until, with_steps
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.errors import InputError
from bayeslm.likelihood.problem import Problem, ranges
from bayeslm.likelihood.simulation import draw_path, draw_with_exits
from bayeslm.running.seeds import stream
from bayeslm.type_names.arrays import Array, Bools, Floats, Ints


def _stand_ins(panel: Panel, lasted: Array) -> Ints:
    """For each subject, one whose follow-up stands for theirs had they not left: a quantile of
    the Kaplan-Meier estimate of censoring, beyond how long they ``lasted``.
    """
    n, left = len(lasted), panel.dropped_out
    order = np.lexsort((~left, lasted))
    weights = panel.weights[order]
    uncensored = np.cumprod(1 - weights * ~left[order] / weights[::-1].cumsum()[::-1])
    shares = (np.arange(1, n + 1) * (5**0.5 - 1) / 2) % 1  # Evenly spread, with no seed.
    later = np.minimum(np.searchsorted(-uncensored, -uncensored * shares), n - 1)
    return order[later][order.argsort()]


def _with_censoring(panel: Panel) -> Panel:
    """On a grid: with the occasion at which each leaver's follow-up would have ended."""
    left = panel.dropped_out
    others = _stand_ins(panel, panel.lengths + left)
    return replace(panel, follow_up=np.where(left, panel.follow_up[others], panel.follow_up))


def _with_later_visits(panel: Panel) -> tuple[Panel, Bools]:
    """In continuous time: follow-up as if nobody had left, and the rows of the visits that adds.

    A leaver's visits go on at the usual gap, with the covariates of the last row, for as long as
    those of their stand-in, whose exits may have been followed for longer.
    """
    n, left = len(panel.subjects), panel.dropped_out
    entry, ends, last = (
        panel.times_at(Cells(np.arange(n), k - 1))
        for k in (np.ones(n, int), panel.follow_up, panel.lengths)
    )
    others, gap = _stand_ins(panel, ends - entry), mean_gap(panel)
    ends = np.where(left, np.maximum(entry + (ends - entry)[others], ends), ends)
    visited = np.min([ends, entry + (last - entry)[others] + gap / 2, np.full(n, last.max())], 0)
    visited = np.where(left, np.maximum(visited, last), last)
    longer = until(with_steps(panel, last, visited, gap), ends)
    steps = (longer.times - last[longer.cells.subject]) / gap
    is_visit = (steps > 0.5) & (np.abs(steps - steps.round()) < 1e-9) & left[longer.cells.subject]
    is_visit &= longer.times <= visited[longer.cells.subject]
    held = longer.rows.drop(columns=panel.responses).groupby(longer.cells.subject).ffill()
    rows = longer.rows.assign(**{name: held[name].array for name in held})
    inserted = None if longer.inserted is None else longer.inserted & ~is_visit
    return replace(longer, rows=rows, inserted=inserted), is_visit


class Replicator(NamedTuple):
    """A conditional model keeps each subject's visits.

    A joint model draws the dropout too. It keeps the real gaps and censoring, and supplies those
    that leaving hid.
    """

    template: Feedback
    panel: Panel
    draws_dropout: bool

    @classmethod
    def of(cls, structure: Structure) -> "Replicator":
        panel = structure.panel
        if structure.spec.hazard is None:
            return cls(Feedback.of(structure, panel, structure.problem), panel, False)
        if panel.continuous:
            panel, later = _with_later_visits(panel)
            visits = panel.cells.take(panel.observed | later)
        else:
            panel = _with_censoring(panel)
            visits = Cells.up_to(panel.follow_up)
        cells = Cells.up_to(panel.follow_up)
        full = structure.problem_on(panel, panel.follow_up, visits, cells.take(cells.occasion > 0))
        (*outcomes, hazard), later = (
            full.responses,
            visits.occasion >= panel.lengths[visits.subject],
        )
        # After a gap a lag is unknown, and there would be no real response to condition on.
        if not panel.continuous and not any(s.lag for s in structure.formulas.fed.values()):
            chances = attendance(structure, hazard.shared, cells.occasion[hazard.cells] - 1)
            later[hazard.cells - 1] &= stream(0, 18).random(len(chances)) < chances
        kept = [r.take(np.flatnonzero(later | ~np.isnan(r.y))) for r in outcomes]
        if not panel.continuous:
            hazard = hazard.take(
                np.flatnonzero(np.isin(hazard.cells - 1, np.concatenate([r.cells for r in kept])))
            )
        return cls(Feedback.of(structure, panel, full.with_parts((*kept, hazard))), panel, True)

    def unweighted(self) -> "Replicator":
        """With a subject of weight w as w subjects, who then get responses of their own."""
        if (self.template.problem.weights % 1 != 0).any():
            raise InputError(
                "Replicating the data is not supported with sampling_weights, or with weights that are not "
                "whole numbers. Fit without them for this."
            )
        return self._replace(template=self.template.within(*self.template.problem.copies()))

    def draw(self, values: Floats, rng: np.random.Generator) -> tuple[Problem, Ints]:
        """A data set, and the extended states behind it."""
        template = self.template.problem
        everybody = np.arange(len(template.lengths))
        if template.has_exits:
            problem, path = draw_with_exits(template, values, rng)
            return self.template.within(problem, everybody).sampled(values, path, rng), path
        path = draw_path(template, values, rng.random(template.n_cells), given_data=False)
        problem = self.template.sampled(values, path, rng)
        if not self.draws_dropout:
            return problem, path
        *outcomes, hazard = problem.responses
        along = hazard.along(
            problem.space, problem.layout.split(values).responses[-1], path[hazard.cells]
        )
        hazard = replace(hazard, y=hazard.family.sample(rng, *along, hazard.trials))
        exits, lengths = hazard.cells[hazard.y > 0], problem.lengths.copy()
        missed = Cells.up_to(problem.lengths).take(exits)
        np.minimum.at(lengths, missed.subject, missed.occasion + 1)
        seen = (r.take(np.flatnonzero(~np.isin(r.cells, exits))) for r in outcomes)
        shortened = problem.with_parts((*seen, hazard)).take(everybody, lengths)
        return shortened, path[ranges(problem.starts[:-1], lengths)]


def exit_codes(problem: Problem, n_outcomes: int) -> Ints:
    """For each subject of a replica: 0, or the number of their reason for leaving."""
    by_cell = np.zeros(problem.n_cells, np.int64)
    for hazard in problem.responses[n_outcomes:]:
        by_cell[hazard.cells] = hazard.y
    return by_cell[problem.starts[1:] - 1]


def last_visits(problem: Problem, n_outcomes: int) -> Ints:
    """The position of each subject's last visit in a replica."""
    if problem.gaps is None:
        return problem.lengths - (exit_codes(problem, n_outcomes) > 0)
    lengths, cells = np.ones_like(problem.lengths), Cells.up_to(problem.lengths)
    for response in problem.responses[:n_outcomes]:
        np.maximum.at(lengths, cells.subject[response.cells], cells.occasion[response.cells] + 1)
    return lengths
