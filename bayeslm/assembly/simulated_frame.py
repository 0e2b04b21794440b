"""A replica as a frame in the user's coding."""

import numpy as np
import pandas as pd

from bayeslm.assembly.replicas import Replicator, exit_codes
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.assembly.structure import Structure, cell_numbers
from bayeslm.data.names import side_by_side
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.errors import warn_all
from bayeslm.likelihood.problem import Problem, Response
from bayeslm.type_names.aliases import ColumnsByName
from bayeslm.type_names.arrays import Floats, Ints


def _response_column(
    design: ResponseDesign, drawn: Response, cells: Ints, given: pd.Series
) -> pd.Series:
    """In the user's coding. ``given`` has the real responses that the model conditions on."""
    column = pd.Series(design.family.decode(drawn.y), index=drawn.cells)
    if len(given):
        try:
            given = given.astype(column.dtype)
        except (TypeError, ValueError):
            column = column.astype(object)
        column = pd.concat([column, given])
    return column.reindex(cells).reset_index(drop=True)


def state_columns(structure: Structure, path: Ints) -> dict[str, Ints]:
    space = structure.chain.space
    classes = {"class": (space.class_of + 1).astype(np.int8)[path]} if space.n_classes > 1 else {}
    return {"state": (space.state_of + 1).astype(np.int8)[path], **classes}


def _exit_columns(structure: Structure, panel: Panel, problem: Problem) -> ColumnsByName:
    """For each subject of a joint model's replica: how their follow-up ended."""
    spec, codes = structure.spec, exit_codes(problem, len(structure.outcomes))
    columns: ColumnsByName = {}
    if spec.censored:
        columns[spec.censored] = ((codes == 0) & (panel.follow_up < len(panel.occasions))).astype(
            np.int8
        )
    if spec.exit_reason and panel.exits:
        columns[spec.exit_reason] = pd.array(panel.exits.reasons).take(codes - 1, allow_fill=True)
    if spec.exit_time and problem.gaps is not None:
        last = Cells(np.arange(len(codes)), problem.lengths - 1)
        ends = panel.times_at(last.before()) + problem.gaps[problem.starts[1:] - 1]
        columns[spec.exit_time] = np.where(codes > 0, ends, panel.times_at(last))
    return columns


def simulate_frame(structure: Structure, values: Floats, rng: np.random.Generator) -> pd.DataFrame:
    """Ids, times, covariates, new responses and the true states. The model can be fitted to it."""
    if (structure.weights != 1).any():
        warn_all(["Each subject is simulated once, whatever their weight. Fit it without weights."])
    spec, replicator = structure.spec, Replicator.of(structure)
    (problem, path), panel = replicator.draw(values, rng), replicator.panel
    lengths = problem.lengths - (exit_codes(problem, len(structure.outcomes)) > 0)
    kept = panel.cells.occasion < lengths[panel.cells.subject]
    numbers, given = cell_numbers(panel.cells, problem.lengths), []
    for design in structure.outcomes:
        own = (
            kept
            & panel.rows[design.name].notna().to_numpy()
            & ~structure.modelled(design.formula, panel)
        )
        given.append(panel.rows[design.name][own].set_axis(numbers[own]))
    drawn = problem.responses[: len(given)]
    parts = [
        *(response.cells for response in drawn),
        *(column.index.to_numpy() for column in given),
    ]
    if panel.continuous:  # An empty row can change a covariate of the chain.
        parts.append(numbers[kept if panel.inserted is None else kept & ~panel.inserted])
    visits = np.unique(np.concatenate(parts))
    cells = Cells.up_to(problem.lengths).take(visits)
    responses = {
        design.name: _response_column(design, response, visits, real)
        for design, response, real in zip(structure.outcomes, drawn, given, strict=True)
    }
    derived = (spec.subject, spec.time, *responses, *structure.formulas.fed)
    others = [name for name in panel.rows if name not in derived]
    ends = _exit_columns(structure, panel, problem) if spec.hazard else {}
    if spec.hazard is None or panel.continuous:
        columns = {name: panel.rows[name].array[panel.row_of(cells)] for name in others}
    else:
        columns = {
            name: column.array
            for name, column in panel.frame_at([n for n in others if n not in ends], cells).items()
        }
    columns |= {name: column[cells.subject] for name, column in ends.items()}
    return panel.tidy(
        cells, side_by_side(columns | responses, state_columns(structure, path[visits]))
    )
