"""Renumbering states and classes, in every block of parameters at once."""

import numpy as np

from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.assembly.parameters import Parameterisation


def keeps_moves(parameters: Parameterisation, states: Ints) -> Bools:
    """Whether each ordering (..., J) leaves the forbidden moves where they are."""
    allowed = parameters.space.allowed
    return np.asarray(
        (allowed[states[..., :, None], states[..., None, :]] == allowed).all(axis=(-1, -2))
    )


def _permutation(parameters: Parameterisation, states: Ints, classes: Ints) -> Ints:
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
    J = states.shape[1]
    orders, which = np.unique(np.hstack([states, classes]), axis=0, return_inverse=True)
    table = np.array([_permutation(parameters, order[:J], order[J:]) for order in orders])
    return np.take_along_axis(values, table[which.ravel()], axis=1)


def state_features(parameters: Parameterisation, values: Floats) -> Floats:
    """(..., J, features) the parameters that tell states apart. The first is the one to sort by."""
    J, features = parameters.space.n_states, []
    for own in parameters.layout.split(values).responses:
        features.append(own.state_coef.reshape(*values.shape[:-1], J, -1))
        if own.extra.shape[-2] == J:
            features.append(own.extra)
    return np.concatenate(features, axis=-1)


def class_order(parameters: Parameterisation, values: Floats) -> Ints:
    shifts = parameters.layout.split(values).responses[0].class_coef
    return shifts[..., 0].argsort(axis=-1) if shifts.size else np.zeros((len(values), 1), np.int64)


def state_order(parameters: Parameterisation, values: Floats) -> Ints:
    if parameters.space.n_states == 1:
        return np.zeros((len(values), 1), np.int64)
    return state_features(parameters, parameters.on_user_scale(values))[..., 0].argsort(
        axis=-1, kind="stable"
    )


def ascending(parameters: Parameterisation, values: Floats) -> tuple[Floats, Bools]:
    """Draws (n, size) with states in ascending order, and whether the forbidden moves allowed that."""
    states = state_order(parameters, values)
    possible = keeps_moves(parameters, states)
    states[~possible] = np.arange(states.shape[1])
    return renumber(parameters, values, states, class_order(parameters, values)), possible
