"""What observed states say before any fit: where subjects start, and whether a path can give them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from bayeslm.data.chosen_terms import ChosenTerms
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.data.spec import Specification
from bayeslm.data.state_records import EXIT_REASON
from bayeslm.errors import Caution, InputError, name_rows, spelt
from bayeslm.families.base import Family
from bayeslm.families.state import NEVER, State
from bayeslm.likelihood.problem import Problem, Response
from bayeslm.type_names.arrays import Bools, Ints


class _Clash(NamedTuple):
    """A record that no allowed path reaches."""

    cell: int
    earlier: int  # the cell of the subject's record before it, or -1


def recorded_first_states(responses: list[Response], lengths: Ints) -> Bools | None:
    """(J,) the states that anybody's first occasion records. None if the states are hidden."""
    for response in responses:
        if isinstance(response.family, State):
            is_first = np.isin(response.cells, np.cumsum(lengths) - lengths)
            named = response.family.members[response.y[is_first].astype(np.int64)]
            if not len(named):
                return np.ones(named.shape[1], bool)
            return np.asarray(named.any(axis=0))
    return None


def check_recorded_moves(problem: Problem, panel: Panel) -> None:
    """Refuse observed states that have a probability of 0, whatever the parameters are."""
    for response in problem.outcomes:
        if isinstance(response.family, State):
            recorded = response.take(np.flatnonzero(~np.isnan(response.y)))
            if clashes := _clashes(problem, recorded, response.family):
                raise InputError(_explained(clashes, problem, panel, recorded, response.family))


def _clashes(problem: Problem, response: Response, family: State) -> list[_Clash]:
    """Each subject's first impossible record, by a forward pass over the sets of possible states."""
    space = problem.space
    reaches = space.allowed
    if space.continuous:  # Any number of moves fit between two visits.
        reaches = np.isfinite(shortest_path(space.allowed.astype(float)))
    fits = np.ones((problem.n_cells, space.n_states), bool)
    fits[response.cells] = family.possible_states(response.y, response.offset <= NEVER)
    hazard = problem.hazard
    if hazard is not None and hazard.barred is not None:
        exits = hazard.where(hazard.y > 0)
        fits[exits.cells] &= hazard.barred.T[exits.y.astype(np.int64) - 1] == 0
    is_recorded = np.zeros(problem.n_cells, bool)
    is_recorded[response.cells] = True

    possible = problem.chain.initial.allowed.repeat(len(problem.lengths), axis=0)
    last_record = np.full(len(problem.lengths), -1)
    followed = np.arange(len(problem.lengths))
    clashes: list[_Clash] = []
    for occasion in range(problem.lengths.max()):
        followed = followed[problem.lengths[followed] > occasion]
        cells = problem.starts[followed] + occasion
        if occasion > 0:
            possible[followed] = possible[followed] @ reaches
        possible[followed] &= fits[cells]
        stuck = ~possible[followed].any(axis=1)
        clashes += map(_Clash, cells[stuck], last_record[followed[stuck]])
        last_record[followed[is_recorded[cells]]] = cells[is_recorded[cells]]
        followed = followed[~stuck]
    return clashes


def _explained(
    clashes: list[_Clash], problem: Problem, panel: Panel, response: Response, family: State
) -> str:
    """The message for the first of the clashes, with the subject and the rows."""
    clash = clashes[0]
    if clash.cell not in response.cells:
        subject = spelt(panel.subjects[problem.subject_of[clash.cell]])
        return (
            f"Subject {subject} exits, but after their records they cannot be in a state that allows "
            "it. Correct the data, or take that exit out of forbidden."
        )
    numbers = np.array([cell for cell in (clash.earlier, clash.cell) if cell >= 0])
    cells = Cells.up_to(problem.lengths).take(numbers)
    rows = name_rows(panel.rows.index[panel.row_of(cells)])
    subject = spelt(panel.subjects[cells.subject[0]])
    y = response.y[np.searchsorted(response.cells, numbers)].astype(np.int64)
    states = [" or ".join(map(str, np.flatnonzero(named) + 1)) for named in family.members[y]]
    if clash.earlier < 0:
        first = ", ".join(map(str, np.flatnonzero(problem.chain.initial.allowed[0]) + 1))
        found = f"is first seen in state {states[0]} ({rows}), but subjects start in {first}"
        cure = "add to first_states"
    else:
        found = (
            f"goes from state {states[0]} to state {states[1]} ({rows}), which the model forbids"
        )
        if family.recording.misclassified or family.recording.ambiguous:
            found += " after their earlier records"
        cure = "allow the move (see forbidden, absorbing and transition)"
    others = " Others have such records too." if len(clashes) > 1 else ""
    return (
        f"Subject {subject} {found}.{others} Correct the data, {cure}, or list the wrong records "
        "that can happen in misclassified."
    )


def check_state_numbers(spec: Specification, name: str, family: Family, panel: Panel) -> list[str]:
    """Refuse an exit that is counted among the states, and warn of numbers that the alphabet chose."""
    if not isinstance(family, State):
        return []
    exits = {spelt(value) for value in spec.terminal}
    for level in family.levels:
        if spec.exit_reason == EXIT_REASON and spelt(level) in exits:
            raise InputError(
                f"{spelt(level)} is in terminal, so it is an exit and not a state. states counts "
                f"only the states of the living: pass states={spec.states - 1}."
            )
    naming = (spec.forbidden, spec.absorbing, spec.misclassified, spec.first_states, spec.ambiguous)
    names_states = any(naming) or isinstance(spec.transition, ChosenTerms)
    is_text = all(isinstance(level, str) for level in family.levels)
    if not names_states or not is_text or panel.rows[name].dtype == "category":
        return []
    sentence = (
        f"The model names states by number, and the words in '{name}' were sorted to get those "
        f"numbers: {family.coding}. To choose the order, make it a Categorical, or use numbers."
    )
    return [Caution("states_sorted_by_name", sentence)]
