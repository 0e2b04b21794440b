"""Undoing label switching, in all parameters together."""

import numpy as np
from scipy import special

from bayeslm.assembly.ordering import (
    ascending,
    best_state_order,
    class_order,
    renumber,
    state_levels,
)
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.inference.matching import classification, closest_orders
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.arrays import Floats, Ints

# Sorted intercepts whose gaps are this many sds from 0 almost never cross.
_SEPARATED = 3.0


def _are_separated(levels: Floats) -> bool:
    gaps = np.diff(levels, axis=1)
    return bool((np.abs(gaps.mean(axis=0)) > _SEPARATED * gaps.std(axis=0)).all())


def _stephens(probs: Floats, parameters: Parameterisation | None = None) -> Ints:
    """Stephens' algorithm, from the labels as they are and from those of the last draw."""
    every, results = np.arange(len(probs))[:, None], []
    for pivot in (probs.mean(axis=0), probs[-1]):
        orders: Ints = np.zeros(probs.shape[:2], np.int64)
        for _ in range(50):
            orders, previous = closest_orders(probs, pivot, parameters), orders
            pivot = probs[every, orders].mean(axis=0)
            if (orders == previous).all():
                break
        results.append((float(special.entr(pivot).sum()), orders))
    return min(results, key=lambda result: result[0])[1]


def relabel(parameters: Parameterisation, problem: Problem, draws: Floats) -> tuple[Floats, str]:
    """Draws (n, size) with consistent labels, and how that was done."""
    draws, space = ascending(parameters, draws)[0], parameters.space
    if space.n_states == 1:
        return draws, ""
    shifts = parameters.layout.split(draws).responses[0].class_coef[..., 0]
    if _are_separated(state_levels(parameters, draws)) and _are_separated(shifts):
        return draws, "States are sorted in every draw."

    states, classes = classification(problem, draws)
    draws = renumber(parameters, draws, _stephens(states, parameters), _stephens(classes))
    mean = draws.mean(axis=0, keepdims=True)
    overall = (
        np.tile(order, (len(draws), 1))
        for order in (best_state_order(parameters, mean), class_order(parameters, mean))
    )
    labels = "States" if space.n_classes == 1 else "States and classes"
    how = f"{labels} are matched across draws by how they classify the data, then sorted by their means."
    return renumber(parameters, draws, *overall), how
