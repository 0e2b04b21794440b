"""The chain run forward from what is known, with exits taking subjects out of it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.likelihood.exponential import Exponentials
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.arrays import Bools, Floats, Ints


class Steps(NamedTuple):
    """What can happen on the way into each cell, for one node or for each."""

    moves: Floats  # (cells, nodes, K, K) to be in each state, and not to have left
    exits: Floats  # (cells, nodes, K, reasons) to have left for each reason


class Course(NamedTuple):
    living: Floats  # (extended states, cells) the chance of being in each, and not having left
    exits: Floats  # (cells, reasons) the chance of leaving for each on the way into the cell


def _leaving(problem: Problem, values: Floats, reasons: Bools | None) -> Floats:
    """(cells, nodes, K, reasons) probabilities, or in continuous time intensities."""
    K = problem.space.n_combined
    hazard = problem.hazard
    if hazard is None or reasons is None or not reasons.any():
        return np.zeros((problem.n_cells, 1, K, 0))
    table = np.zeros((problem.n_cells, problem.space.size, len(reasons)))
    table[hazard.cells] = np.where(reasons, problem.leaving(values).T, 0.0)
    if problem.gaps is None:  # Nobody leaves after a visit that they skipped.
        table[hazard.cells] *= hazard.trials[:, None, None]
    return table.reshape(problem.n_cells, -1, K, len(reasons))


def _chain_by_cell(problem: Problem, values: Floats) -> Floats:
    """(cells, 1, K, K) the probabilities of the moves, or their intensities."""
    moves = problem.chain.combined(problem.layout.split(values))[1]
    return moves[problem.transition_pattern, None]


def generators(problem: Problem, values: Floats, reasons: Bools | None) -> Floats:
    """(cells, nodes, K, K + reasons) the intensities of the moves and of those exits."""
    leaving = _leaving(problem, values, reasons)
    rates = _chain_by_cell(problem, values).repeat(leaving.shape[1], axis=1)
    return np.concatenate([rates, leaving], axis=-1)


def over_time(rates: Floats, times: Floats) -> Floats:
    """From intensities (..., K, K + reasons) to probabilities after those times (...)."""
    K, size = rates.shape[-2:]
    square = np.zeros((rates[..., 0, 0].size, size, size))
    square[:, :K] = rates.reshape(-1, K, size)
    times = np.broadcast_to(times, rates.shape[:-2]).ravel()
    matrices = Exponentials(square, times, np.zeros(square.shape[:2])).matrices()
    return matrices[:, :K].reshape(rates.shape)


def steps(problem: Problem, values: Floats, reasons: Bools | None = None) -> Steps:
    """Only the exits marked in ``reasons`` operate, and only where the hazard has rows.

    There is no move into a subject's first cell, but they can leave before it.
    """
    K = problem.space.n_combined
    if problem.gaps is not None:
        both = over_time(generators(problem, values, reasons), problem.gaps[:, None])
        return Steps(moves=both[..., :K], exits=both[..., K:])
    leaving = _leaving(problem, values, reasons)
    moves = _chain_by_cell(problem, values)
    moves[problem.starts[:-1]] = np.eye(K)
    if not leaving.size:
        return Steps(moves=moves, exits=leaving)
    staying = 1 - leaving.sum(axis=-1)
    return Steps(moves=moves * staying[:, :, None], exits=moves @ leaving)


def first_states(problem: Problem, values: Floats) -> Floats:
    """(subjects, extended states) the prior weight of each at a subject's first cell."""
    initial = problem.chain.combined(problem.layout.split(values))[0][problem.initial_pattern]
    return (initial * np.exp(problem.node_log_weights)[..., None]).reshape(len(initial), -1)


def moved(probs: Floats, matrices: Floats) -> Floats:
    """(subjects, extended states) times each subject's (nodes, K, columns), still by node."""
    by_node = probs.reshape(len(probs), -1, matrices.shape[-2])
    return np.einsum("...k,...kj->...j", by_node, matrices)


def run(problem: Problem, step: Steps, start: Floats, known: Ints, given: Floats | None) -> Course:
    """Each subject's course from their first states, or after the ``known`` cells that are ``given``.

    ``start`` is (subjects, extended states), and ``given`` is (extended states, cells).
    """
    size = problem.space.size
    living = np.zeros((problem.n_cells, size)) if given is None else given.T.copy()
    exits = np.zeros((problem.n_cells, step.exits.shape[-1]))
    for occasion in range(known.min(), problem.lengths.max()):
        who = np.flatnonzero((known <= occasion) & (occasion < problem.lengths))
        cells = problem.starts[who] + occasion
        if not len(cells):
            continue
        before = living[cells - 1] if occasion else start[who]
        living[cells] = moved(before, step.moves[cells]).reshape(-1, size)
        if exits.size:
            exits[cells] = moved(before, step.exits[cells]).sum(axis=1)
    return Course(living=living.T, exits=exits)


def state_probs(problem: Problem, values: Floats) -> Floats:
    """(extended states, cells) the chance of each, given covariates and S alone, with no exits."""
    problem.check_covers_prior()
    start = first_states(problem, values)
    return run(problem, steps(problem, values), start, np.zeros_like(problem.lengths), None).living


def running_total(problem: Problem, terms: Floats) -> Floats:
    """Cumulative sums along each subject's cells."""
    totals = pd.DataFrame(terms).groupby(problem.subject_of).cumsum()
    return totals.to_numpy().reshape(terms.shape)


def survival_along(
    problem: Problem, values: Floats, path: Ints, reasons: Bools, known: Ints
) -> Floats:
    """(cells,) the chance of none of those exits after the first ``known`` cells, given a path."""
    cells = np.arange(problem.n_cells)
    node, state = np.divmod(path, problem.space.n_combined)
    previous = np.roll(state, 1)
    previous[problem.starts[:-1]] = state[problem.starts[:-1]]
    free = steps(problem, values).moves[cells, 0, previous, state]
    surviving = steps(problem, values, reasons).moves[cells, node, previous, state]
    is_later = cells >= (problem.starts[:-1] + known).repeat(problem.lengths)
    shares = np.divide(surviving, free, out=np.ones(len(cells)), where=is_later & (free > 0))
    return np.exp(running_total(problem, np.log(np.maximum(shares, 1e-300))))
