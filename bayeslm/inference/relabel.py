"""Undoing label switching, in all parameters together."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from bayeslm.arrays import Floats, Ints
from bayeslm.assembly.ordering import (
    ascending,
    class_order,
    keeps_moves,
    renumber,
    state_features,
    state_order,
)
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.likelihood.fused import FusedLikelihood
from bayeslm.likelihood.problem import Problem

# Sorted intercepts whose gaps are this many sds from 0 almost never cross.
_SEPARATED = 3.0
_CLASSIFIED_CELLS = 1000


def _state_probs(problem: Problem, draws: Floats) -> Floats:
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


def _closest_orders(
    parameters: Parameterisation, probs: Floats, pivot: Floats, fallback: Ints
) -> Ints:
    """For each draw, the order of its states that is nearest the pivot in Kullback-Leibler divergence."""
    agreement = np.log(np.maximum(pivot, 1e-30)) @ probs.transpose(0, 2, 1)
    orders = np.array([linear_sum_assignment(table, maximize=True)[1] for table in agreement])
    return np.where(keeps_moves(parameters, orders)[:, None], orders, fallback)


def relabel(parameters: Parameterisation, problem: Problem, draws: Floats) -> tuple[Floats, str]:
    """Draws (n, size) with consistent labels, and how that was done."""
    draws, _ = ascending(parameters, draws)
    if parameters.space.n_states == 1:
        return draws, ""
    gaps = np.diff(state_features(parameters, parameters.on_user_scale(draws))[..., 0], axis=1)
    if (gaps.mean(axis=0) > _SEPARATED * gaps.std(axis=0)).all():
        return draws, "States are sorted by intercept in every draw."

    # Stephens' algorithm, from the sorted labels.
    probs = _state_probs(problem, draws)
    identity: Ints = np.tile(np.arange(parameters.space.n_states), (len(draws), 1))
    orders = identity
    for _ in range(50):
        pivot = probs[np.arange(len(draws))[:, None], orders].mean(axis=0)
        orders, previous = _closest_orders(parameters, probs, pivot, identity), orders
        if (orders == previous).all():
            break
    classes = class_order(parameters, draws)
    draws = renumber(parameters, draws, orders, classes)
    overall = state_order(parameters, draws.mean(axis=0, keepdims=True))
    if keeps_moves(parameters, overall)[0]:
        draws = renumber(parameters, draws, np.tile(overall, (len(draws), 1)), classes)
    return (
        draws,
        "States are matched across draws by how they classify the data, then ordered by mean "
        "intercept.",
    )


def align(
    parameters: Parameterisation, problem: Problem, values: Floats, reference: Floats
) -> Floats:
    """``values`` with its states numbered as those of ``reference``."""
    probs = _state_probs(problem, np.array([values, reference]))
    identity = np.arange(parameters.space.n_states)[None]
    orders = _closest_orders(parameters, probs[:1], probs[1], identity)
    return renumber(parameters, values[None], orders, class_order(parameters, values[None]))[0]
