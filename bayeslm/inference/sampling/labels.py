"""Undoing label switching, in all parameters together."""

import numpy as np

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
from bayeslm.inference.matching import classification, closest_orders
from bayeslm.likelihood.problem import Problem

# Sorted intercepts whose gaps are this many sds from 0 almost never cross.
_SEPARATED = 3.0


def relabel(parameters: Parameterisation, problem: Problem, draws: Floats) -> tuple[Floats, str]:
    """Draws (n, size) with consistent labels, and how that was done."""
    draws, _ = ascending(parameters, draws)
    if parameters.space.n_states == 1:
        return draws, ""
    gaps = np.diff(state_features(parameters, parameters.on_user_scale(draws))[..., 0], axis=1)
    if (gaps.mean(axis=0) > _SEPARATED * gaps.std(axis=0)).all():
        return draws, "States are sorted by intercept in every draw."

    # Stephens' algorithm, from the sorted labels.
    probs = classification(problem, draws)
    identity: Ints = np.tile(np.arange(parameters.space.n_states), (len(draws), 1))
    orders = identity
    for _ in range(50):
        pivot = probs[np.arange(len(draws))[:, None], orders].mean(axis=0)
        orders, previous = closest_orders(parameters, probs, pivot, identity), orders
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
