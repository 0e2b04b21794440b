"""Matching the states of two sets of parameters by how they classify the data."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from bayeslm.arrays import Floats, Ints
from bayeslm.assembly.ordering import class_order, keeps_moves, renumber
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem

_CLASSIFIED_CELLS = 1000


def classification(problem: Problem, draws: Floats) -> Floats:
    """(draws, J, cells) smoothed probabilities for evenly spaced subjects."""
    n = len(problem.lengths)
    count = int(np.clip(n * _CLASSIFIED_CELLS // problem.n_cells, 1, n))
    subjects = np.linspace(0, n - 1, count).astype(np.int64)
    likelihood = FusedLikelihood(
        problem.take(subjects, np.minimum(problem.lengths[subjects], _CLASSIFIED_CELLS))
    )
    by_state = problem.space.by_state
    return np.array(
        [by_state(likelihood.expectations(v).smoothed.T).T.astype(np.float32) for v in draws]
    )


def closest_orders(
    parameters: Parameterisation, probs: Floats, pivot: Floats, fallback: Ints
) -> Ints:
    """For each draw, the order of its states that is nearest the pivot in Kullback-Leibler divergence."""
    agreement = np.log(np.maximum(pivot, 1e-30)) @ probs.transpose(0, 2, 1)
    orders = np.array([linear_sum_assignment(table, maximize=True)[1] for table in agreement])
    return np.where(keeps_moves(parameters, orders)[:, None], orders, fallback)


def align(
    parameters: Parameterisation, problem: Problem, values: Floats, reference: Floats
) -> Floats:
    """``values`` with its states numbered as those of ``reference``."""
    probs = classification(problem, np.array([values, reference]))
    identity = np.arange(parameters.space.n_states)[None]
    orders = closest_orders(parameters, probs[:1], probs[1], identity)
    return renumber(parameters, values[None], orders, class_order(parameters, values[None]))[0]
