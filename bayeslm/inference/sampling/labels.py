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
    """Whether sorting each draw (a row) by these levels gives the same labels in nearly all."""
    gaps = np.diff(levels, axis=1)
    return bool((np.abs(gaps.mean(axis=0)) > _SEPARATED * gaps.std(axis=0)).all())


def _stephens(probs: Floats, parameters: Parameterisation | None = None) -> Ints:
    """The order for each draw that makes their classifications agree best, by Stephens' algorithm.

    It runs from the labels as they are and from those of the last draw, and keeps the sharper end.
    """
    every_draw = np.arange(len(probs))[:, None]
    results = []
    for pivot in (probs.mean(axis=0), probs[-1]):
        orders: Ints = np.zeros(probs.shape[:2], np.int64)
        for _ in range(50):
            previous = orders
            orders = closest_orders(probs, pivot, parameters)
            pivot = probs[every_draw, orders].mean(axis=0)
            if (orders == previous).all():
                break
        results.append((float(special.entr(pivot).sum()), orders))
    _, sharpest = min(results, key=lambda result: result[0])
    return sharpest


def relabel(parameters: Parameterisation, problem: Problem, draws: Floats) -> tuple[Floats, str]:
    """Draws (n, size) with consistent labels, and how that was done."""
    space = parameters.space
    draws, _ = ascending(parameters, draws)
    if space.n_states == 1:
        return draws, ""
    shifts = parameters.layout.split(draws).responses[0].class_coef[..., 0]
    if _are_separated(state_levels(parameters, draws)) and _are_separated(shifts):
        return draws, "States are sorted in every draw."

    states, classes = classification(problem, draws)
    draws = renumber(parameters, draws, _stephens(states, parameters), _stephens(classes))
    mean = draws.mean(axis=0, keepdims=True)
    state_order = np.tile(best_state_order(parameters, mean), (len(draws), 1))
    order_of_classes = np.tile(class_order(parameters, mean), (len(draws), 1))
    labels = "States" if space.n_classes == 1 else "States and classes"
    how = f"{labels} are matched across draws by how they classify the data, then sorted by their means."
    return renumber(parameters, draws, state_order, order_of_classes), how
