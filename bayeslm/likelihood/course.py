"""The chain run forward from what is known, with exits taking subjects out of it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.likelihood.exponential import Exponentials
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.arrays import Bools, Floats, Ints


class Steps(NamedTuple):
    """For the move into each cell, and for one node or each."""

    moves: Floats  # (cells, nodes, K, K) to be in each state, and not to have left
    exits: Floats  # (cells, nodes, K, reasons) to have left for each reason


def _leaving(problem: Problem, values: Floats, reasons: Bools | None) -> Floats:
    """(cells, nodes, K, reasons) probabilities, or in continuous time intensities."""
    K, hazard = problem.space.n_combined, problem.responses[-1]
    if reasons is None or not reasons.any():
        return np.zeros((problem.n_cells, 1, K, 0))
    table = np.zeros((problem.n_cells, problem.space.size, len(reasons)))
    own = problem.layout.split(values).responses[-1]
    table[hazard.cells] = hazard.leaving(problem.space, own).T * reasons
    if problem.gaps is None:  # Nobody leaves after a visit that they skipped.
        table[hazard.cells] *= hazard.trials[:, None, None]
    return table.reshape(problem.n_cells, -1, K, len(reasons))


def generators(problem: Problem, values: Floats, reasons: Bools | None) -> Floats:
    """(cells, nodes, K, K + reasons) the intensities of the moves and of those exits."""
    leaving = _leaving(problem, values, reasons)
    rates = problem.chain.combined(problem.layout.split(values))[1][
        problem.transition_pattern, None
    ]
    return np.concatenate([rates.repeat(leaving.shape[1], axis=1), leaving], axis=-1)


def over_time(rates: Floats, times: Floats) -> Floats:
    """From intensities (..., K, K + reasons) to probabilities after those times (...)."""
    K, size = rates.shape[-2:]
    square = np.zeros((rates[..., 0, 0].size, size, size))
    square[:, :K] = rates.reshape(-1, K, size)
    times = np.broadcast_to(times, rates.shape[:-2]).ravel()
    return (
        Exponentials(square, times, np.zeros(square.shape[:2]))
        .matrices()[:, :K]
        .reshape(rates.shape)
    )


def steps(problem: Problem, values: Floats, reasons: Bools | None = None) -> Steps:
    """Only the exits marked in ``reasons`` operate, and only where the hazard has rows."""
    if problem.gaps is not None:
        both = over_time(generators(problem, values, reasons), problem.gaps[:, None])
        return Steps(*np.split(both, [problem.space.n_combined], axis=-1))
    leaving = _leaving(problem, values, reasons)
    moves = problem.chain.combined(problem.layout.split(values))[1][
        problem.transition_pattern, None
    ]
    return Steps(
        moves * (1 - leaving.sum(axis=-1))[:, :, None] if leaving.size else moves, moves @ leaving
    )


def carried_on(problem: Problem, moves: Floats, probs: Floats, known: Ints) -> Floats:
    """``probs`` (extended states, cells), made anew after each subject's first ``known`` cells."""
    by_node = probs.T.reshape(problem.n_cells, problem.space.n_nodes, -1).copy()
    for t in range(max(int(known.min()), 1), problem.lengths.max()):
        cells = problem.starts[:-1][(known <= t) & (t < problem.lengths)] + t
        by_node[cells] = np.einsum("...k,...kj->...j", by_node[cells - 1], moves[cells])
    return by_node.reshape(problem.n_cells, -1).T


def first_states(problem: Problem, values: Floats) -> Floats:
    """(subjects, extended states) the prior weight of each at a subject's first cell."""
    initial = problem.chain.combined(problem.layout.split(values))[0][problem.initial_pattern]
    return (initial * np.exp(problem.node_log_weights)[..., None]).reshape(len(initial), -1)


def state_probs(problem: Problem, values: Floats, moves: Floats | None = None) -> Floats:
    """(extended states, cells) the chance of each, given covariates and S alone."""
    problem.check_covers_prior()
    probs = np.zeros((problem.n_cells, problem.space.size))
    probs[problem.starts[:-1]] = first_states(problem, values)
    moves = steps(problem, values).moves if moves is None else moves
    return carried_on(problem, moves, probs.T, np.ones_like(problem.lengths))


def running_total(problem: Problem, terms: Floats) -> Floats:
    """Along each subject's cells."""
    subject = np.repeat(np.arange(len(problem.lengths)), problem.lengths)
    return pd.DataFrame(terms).groupby(subject).cumsum().to_numpy().reshape(terms.shape)


def incidence(problem: Problem, values: Floats, n_reasons: int) -> Floats:
    """(cells, reasons) the chance of having left for each by then."""
    moves, exits = steps(problem, values, np.ones(n_reasons, bool))
    before = np.roll(state_probs(problem, values, moves).T, 1, axis=0)
    before[problem.starts[:-1]] = 0.0
    return running_total(problem, np.einsum("ck,ckr->cr", before, exits.reshape(*before.shape, -1)))


def survival_along(
    problem: Problem, values: Floats, path: Ints, reasons: Bools, known: Ints
) -> Floats:
    """(cells,) the chance of none of those exits after the first ``known`` cells, given a path."""
    cells, (node, state) = np.arange(problem.n_cells), np.divmod(path, problem.space.n_combined)
    move = np.roll(state, 1), state
    free, both = (
        steps(problem, values).moves[cells, 0, *move],
        steps(problem, values, reasons).moves,
    )
    later = cells >= (problem.starts[:-1] + np.maximum(known, 1)).repeat(problem.lengths)
    shares = np.divide(
        both[cells, node, *move], free, out=np.ones(len(cells)), where=later & (free > 0)
    )
    return np.exp(running_total(problem, np.log(np.maximum(shares, 1e-300))))
