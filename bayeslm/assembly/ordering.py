"""Renumbering states and classes, in every block of parameters at once."""

from itertools import permutations

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.type_names.arrays import Bools, Floats, Ints

_MOST_PERMUTED = 7  # With more states, only the given order and its reverse are tried.


def keeps_moves(parameters: Parameterisation, states: Ints) -> Bools:
    """Whether each ordering (..., J) leaves the model as it is.

    It must keep the forbidden moves and exits, the first states, the terms of chosen moves and the equal
    parameters. Observed states have one order only.
    """
    if parameters.chain.observed:
        return np.asarray((states == np.arange(states.shape[-1])).all(axis=-1))
    allowed = parameters.space.allowed
    first = parameters.chain.first_states
    renumbered = allowed[states[..., :, None], states[..., None, :]]
    kept = np.array((renumbered == allowed).all(axis=(-1, -2)))
    kept &= (first[states] == first).all(axis=-1)
    exits = parameters.responses[-1].allowed_exits(len(allowed))
    kept &= (exits[states] == exits).all(axis=(-1, -2))
    if kept.any() and (parameters.equal or len(parameters.absent)):
        kept[kept] = _keeps_constraints(parameters, states[kept])
    return kept


def _keeps_constraints(parameters: Parameterisation, states: Ints) -> Bools:
    constraints = parameters.constraints()
    classes = np.arange(parameters.space.n_classes)
    orders, which = np.unique(states, axis=0, return_inverse=True)
    kept = [constraints.survive(_permutation(parameters, order, classes)) for order in orders]
    return np.array(kept)[which.ravel()]


def _permutation(parameters: Parameterisation, states: Ints, classes: Ints) -> Ints:
    """The order of ``values`` that goes with those of the states and the classes."""
    index = np.arange(parameters.layout.size)
    blocks = parameters.layout.split(index)
    for own in blocks.responses:
        own.state_coef[...] = own.state_coef[states]
        if len(own.class_coef):
            own.class_coef[...] = own.class_coef[classes]
        if len(own.extra) > 1:
            own.extra[...] = own.extra[states]
    blocks.membership[...] = blocks.membership[:, classes]
    blocks.initial[...] = blocks.initial[:, states]
    blocks.transition[...] = blocks.transition[parameters.space.history_order(states)][:, states]
    return index


def renumber(parameters: Parameterisation, values: Floats, states: Ints, classes: Ints) -> Floats:
    """Draws (n, size) in which new state j is old state ``states[:, j]``, and likewise classes."""
    n_states = states.shape[1]
    orders, which = np.unique(np.hstack([states, classes]), axis=0, return_inverse=True)
    table = np.array(
        [_permutation(parameters, order[:n_states], order[n_states:]) for order in orders]
    )
    return np.take_along_axis(values, table[which.ravel()], axis=1)


def state_features(parameters: Parameterisation, values: Floats) -> Floats:
    """(..., J, features) the parameters that tell states apart. The first is the one to sort by."""
    n_states = parameters.space.n_states
    features = []
    for own in parameters.layout.split(values).responses:
        features.append(own.state_coef.reshape(*values.shape[:-1], n_states, -1))
        if own.extra.shape[-2] == n_states:
            features.append(own.extra)
    return np.concatenate(features, axis=-1)


def class_order(parameters: Parameterisation, values: Floats) -> Ints:
    """(n, classes) the classes of each draw, from the lowest shift to the highest."""
    shifts = parameters.layout.split(values).responses[0].class_coef
    if not shifts.size:
        return np.zeros((len(values), 1), np.int64)
    return shifts[..., 0].argsort(axis=-1)


def _mean_scores(parameters: Parameterisation, values: Floats) -> Floats | None:
    """(..., J) each state's mean category, if the first response has categories in an order."""
    design = parameters.responses[0]
    if not getattr(design.family, "has_order", False) or not design.varying.has_intercept:
        return None
    intercepts = parameters.layout.split(values).responses[0].state_coef[..., 0]
    probs = design.family.mean(np.moveaxis(intercepts, -1, 0), np.empty(0))
    return np.tensordot(np.arange(len(probs)), probs, 1)


def state_levels(parameters: Parameterisation, values: Floats) -> Floats:
    """(..., J) what the states are numbered by."""
    if parameters.chain.observed:
        n_states = parameters.space.n_states
        return np.zeros((*values.shape[:-1], n_states)) + np.arange(n_states)
    if (scores := _mean_scores(parameters, values)) is not None:
        return scores
    # Under constraints the order is part of the model, which a covariate's origin must not change.
    if not is_constrained(parameters):
        values = parameters.on_user_scale(values)
    return state_features(parameters, values)[..., 0]


def state_order(parameters: Parameterisation, values: Floats) -> Ints:
    """(n, J) the states of each draw, from the lowest to the highest."""
    if parameters.space.n_states == 1:
        return np.zeros((len(values), 1), np.int64)
    return state_levels(parameters, values).argsort(axis=-1, kind="stable")


def is_constrained(parameters: Parameterisation) -> bool:
    """Whether some renumbering changes the model. A rotation and a swap generate them all."""
    states = np.arange(parameters.space.n_states)
    rotation = np.roll(states, 1)
    swap = np.append(states[1::-1], states[2:])
    return not keeps_moves(parameters, np.array([rotation, swap])).all()


def has_natural_order(parameters: Parameterisation) -> bool:
    """Whether the states run from low to high. If not, only the constraints can name them."""
    if parameters.chain.observed:
        return True
    outcomes = [design for design in parameters.responses if not design.formula.is_hazard]
    return len(outcomes) == 1 and len(outcomes[0].centre) == 1


def _allowed_orders(parameters: Parameterisation) -> Ints:
    states = range(parameters.space.n_states)
    if len(states) <= _MOST_PERMUTED:
        orders = np.array(list(permutations(states)))
    else:
        orders = np.array([states, states[::-1]])
    return orders[keeps_moves(parameters, orders)]


def best_state_order(parameters: Parameterisation, values: Floats) -> Ints:
    """The ascending order, or else the one that leaves the model as it is and starts lowest."""
    states = state_order(parameters, values)
    if (broken := ~keeps_moves(parameters, states)).any():
        n_states = parameters.space.n_states
        allowed = _allowed_orders(parameters)
        ranks = states[broken].argsort(axis=1)[:, allowed]
        # Read as the digits of a number, so that the first state counts most.
        place_values = float(n_states) ** -np.arange(n_states)
        states[broken] = allowed[(ranks @ place_values).argmin(axis=1)]
    return states


def ascending(parameters: Parameterisation, values: Floats) -> tuple[Floats, Bools]:
    """Draws (n, size) with states as near to ascending order as the model allows.

    Also whether each is then in the order which the forbidden and chosen moves refer to.
    """
    in_order = keeps_moves(parameters, state_order(parameters, values))
    if not has_natural_order(parameters):
        in_order = np.ones_like(in_order)
    states = best_state_order(parameters, values)
    return renumber(parameters, values, states, class_order(parameters, values)), in_order
