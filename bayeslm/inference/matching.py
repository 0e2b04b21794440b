"""Matching the states, and the classes, of sets of parameters by how they classify the data."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from bayeslm.assembly.ordering import keeps_moves, renumber
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.arrays import Floats, Ints

_CLASSIFIED_CELLS = 1000


def _representative_subjects(problem: Problem, values: Floats) -> Ints:
    """Evenly spaced subjects, and those most surely in each state and class, however rare it is."""
    n_subjects = len(problem.lengths)
    space = problem.space
    count = int(np.clip(n_subjects * _CLASSIFIED_CELLS // problem.n_cells, 1, n_subjects))
    if count == n_subjects:
        return np.arange(n_subjects)
    chosen = [np.linspace(0, n_subjects - 1, count // 2 + 1).astype(np.int64)]
    smoothed = FusedLikelihood(replace(problem, weights=np.ones(n_subjects))).smoothed(values)
    totals = np.add.reduceat(smoothed.T, problem.starts[:-1])
    occupancies = list(space.by_state(totals).T)
    if space.n_classes > 1:
        occupancies += list(space.by_class(totals).T)
    n_each = count // (2 * len(occupancies)) + 1
    chosen += [np.argsort(-occupancy, kind="stable")[:n_each] for occupancy in occupancies]
    return np.unique(np.concatenate(chosen))


def classification(problem: Problem, draws: Floats) -> tuple[Floats, Floats]:
    """Smoothed probabilities for some subjects: (draws, J, cells) and (draws, classes, cells)."""
    space = problem.space
    subjects = _representative_subjects(problem, draws[-1])
    part = problem.take(subjects, np.minimum(problem.lengths[subjects], _CLASSIFIED_CELLS))
    likelihood = FusedLikelihood(replace(part, weights=np.ones(len(subjects))))
    states = np.empty((len(draws), space.n_states, part.n_cells), np.float32)
    classes = np.empty((len(draws), space.n_classes, part.n_cells), np.float32)
    for number, values in enumerate(draws):
        smoothed = likelihood.smoothed(values).T
        states[number] = space.by_state(smoothed).T
        classes[number] = space.by_class(smoothed).T
    return states, classes  # type: ignore[return-value]


def closest_orders(
    probs: Floats, pivot: Floats, parameters: Parameterisation | None = None
) -> Ints:
    """For each draw, the order nearest the pivot in Kullback-Leibler divergence.

    With ``parameters``, they are orders of states, and must keep the forbidden moves.
    """
    agreement = np.log(np.maximum(pivot, 1e-30)) @ probs.transpose(0, 2, 1)
    orders = np.array([linear_sum_assignment(table, maximize=True)[1] for table in agreement])
    if parameters is not None:
        orders[~keeps_moves(parameters, orders)] = np.arange(orders.shape[1])
    return orders


def align(
    parameters: Parameterisation, problem: Problem, values: Floats, reference: Floats
) -> Floats:
    """``values`` with its states and classes numbered as those of ``reference``."""
    states, classes = classification(problem, np.array([values, reference]))
    state_order = closest_orders(states[:1], states[1], parameters)
    class_order = closest_orders(classes[:1], classes[1])
    return renumber(parameters, values[None], state_order, class_order)[0]
