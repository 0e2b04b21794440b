"""New data sets drawn from the model, on the design of the real one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats, Ints
from bayeslm.assembly.structure import Structure
from bayeslm.data.names import side_by_side
from bayeslm.data.panel.panel import Cells
from bayeslm.errors import InputError, warn_all
from bayeslm.likelihood.problem import Problem, ranges
from bayeslm.likelihood.simulation import draw_path, draw_responses


class Replicator(NamedTuple):
    """A conditional model keeps each subject's visits.

    A joint model draws the dropout too. It keeps the real gaps, and has none after the real S.
    """

    template: Problem
    draws_dropout: bool

    @classmethod
    def of(cls, structure: Structure) -> "Replicator":
        if structure.spec.hazard is None:
            return cls(structure.problem, False)
        panel = structure.panel
        full = structure.problem_on(panel, panel.follow_up, everywhere=structure.designs)
        cells, (*outcomes, hazard) = Cells.up_to(full.lengths), full.responses
        later = cells.occasion >= panel.lengths[cells.subject]
        kept = [r.take(np.flatnonzero(later | ~np.isnan(r.y))) for r in outcomes]
        after_visit = np.isin(hazard.cells - 1, np.concatenate([r.cells for r in kept]))
        return cls(replace(full, responses=(*kept, hazard.take(np.flatnonzero(after_visit)))), True)

    def unweighted(self) -> "Replicator":
        """With a subject of weight w as w subjects, who then get responses of their own."""
        if (self.template.weights % 1 != 0).any():
            raise InputError(
                "Replicating the data is not supported with weights that are not whole numbers."
            )
        return self._replace(template=self.template.copies()[0])

    def draw(self, values: Floats, rng: np.random.Generator) -> tuple[Problem, Ints]:
        """A data set, and the combined states behind it."""
        template = self.template
        path = draw_path(template, values, rng, given_data=False)
        problem = template.with_responses(draw_responses(template, values, path, rng))
        if not self.draws_dropout:
            return problem, path
        *outcomes, hazard = problem.responses
        exits, lengths = hazard.cells[hazard.y == 1], problem.lengths.copy()
        missed = Cells.up_to(problem.lengths).take(exits)
        np.minimum.at(lengths, missed.subject, missed.occasion + 1)
        for response in outcomes:
            response.y[np.isin(response.cells, exits)] = np.nan
        shortened = problem.observed().take(np.arange(len(lengths)), lengths)
        return shortened, path[ranges(problem.starts[:-1], lengths)]


def last_visits(problem: Problem, n_outcomes: int) -> Ints:
    """S for each subject of a replica."""
    lengths = problem.lengths.copy()
    for hazard in problem.responses[n_outcomes:]:
        lengths[np.searchsorted(problem.starts, hazard.cells[hazard.y == 1], side="right") - 1] -= 1
    return lengths


def response_columns(structure: Structure, problem: Problem, cells: Ints) -> dict[str, pd.Series]:
    """A problem's responses at some of its cells, in the user's coding."""
    return {
        design.name: pd.Series(design.family.decode(response.y), index=response.cells)
        .reindex(cells)
        .reset_index(drop=True)
        for design, response in zip(structure.outcomes, problem.responses, strict=False)
    }


def state_columns(structure: Structure, path: Ints) -> dict[str, Ints]:
    space = structure.chain.space
    classes = {"class": (space.class_of + 1).astype(np.int8)[path]} if space.n_classes > 1 else {}
    return {"state": (space.state_of + 1).astype(np.int8)[path], **classes}


def simulate_frame(structure: Structure, values: Floats, rng: np.random.Generator) -> pd.DataFrame:
    """Ids, times, covariates, new responses and the true states. The model can be fitted to it."""
    panel, spec = structure.panel, structure.spec
    if (structure.weights != 1).any():
        warn_all(["Each subject is simulated once, whatever their weight. Fit it without weights."])
    problem, path = Replicator.of(structure).draw(values, rng)
    n_outcomes = len(structure.outcomes)
    visits = np.unique(
        np.concatenate([response.cells for response in problem.responses[:n_outcomes]])
    )
    cells = Cells.up_to(problem.lengths).take(visits)
    responses = response_columns(structure, problem, visits)
    others = [name for name in panel.rows if name not in (spec.subject, spec.time, *responses)]
    if spec.hazard is None:
        rows = panel.row_of(cells)
        columns = {name: panel.rows[name].array[rows] for name in others}
    else:
        known = [name for name in others if name != spec.censored]
        columns = {name: column.array for name, column in panel.frame_at(known, cells).items()}
        if spec.censored:
            planned = panel.follow_up
            ended = (last_visits(problem, n_outcomes) == planned) & (planned < len(panel.occasions))
            columns[spec.censored] = ended[cells.subject].astype(np.int8)
    states = state_columns(structure, path[visits])
    return panel.tidy(cells, side_by_side(columns | responses, states))
