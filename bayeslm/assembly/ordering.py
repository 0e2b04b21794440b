"""Renumbering states and classes, in every block of parameters at once."""

from itertools import permutations

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.type_names.arrays import Bools, Floats, Ints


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


def _mean_scores(parameters: Parameterisation, values: Floats) -> Floats | None:
    """(..., J) at mean covariates, if the first response is categorical and its levels have an order."""
    design, own = parameters.responses[0], parameters.layout.split(values).responses[0]
    if not getattr(design.family, "has_order", False) or not design.varying.has_intercept:
        return None
    probs = design.family.mean(np.moveaxis(own.state_coef[..., 0], -1, 0), np.empty(0))
    return np.tensordot(np.arange(len(probs)), probs, 1)


def state_levels(parameters: Parameterisation, values: Floats) -> Floats:
    """(..., J) what the states are numbered by."""
    if (scores := _mean_scores(parameters, values)) is not None:
        return scores
    # Under constraints the order is part of the model, which a covariate's origin must not change.
    scale = values if is_constrained(parameters) else parameters.on_user_scale(values)
    return state_features(parameters, scale)[..., 0]


def state_order(parameters: Parameterisation, values: Floats) -> Ints:
    if parameters.space.n_states == 1:
        return np.zeros((len(values), 1), np.int64)
    return state_levels(parameters, values).argsort(axis=-1, kind="stable")


def is_constrained(parameters: Parameterisation) -> bool:
    """Whether some renumbering changes the forbidden moves. A rotation and a swap generate them all."""
    states = np.arange(parameters.space.n_states)
    orders = np.array([np.roll(states, 1), np.append(states[1::-1], states[2:])])
    return not keeps_moves(parameters, orders).all()


def has_natural_order(parameters: Parameterisation) -> bool:
    """Whether one response runs from low to high. If not, only the constraints can name the states."""
    outcomes = [design for design in parameters.responses if not design.formula.is_hazard]
    return len(outcomes) == 1 and len(outcomes[0].centre) == 1


def best_state_order(parameters: Parameterisation, values: Floats) -> Ints:
    """The ascending order, or else the one that keeps the forbidden moves and starts lowest."""
    states, J = state_order(parameters, values), parameters.space.n_states
    if (broken := ~keeps_moves(parameters, states)).any():
        allowed = np.array(list(permutations(range(J))) if J <= 7 else [range(J), range(J)[::-1]])
        allowed = allowed[keeps_moves(parameters, allowed)]
        ranks = states[broken].argsort(axis=1)[:, allowed]
        states[broken] = allowed[(ranks @ float(J) ** -np.arange(J)).argmin(axis=1)]
    return states


def ascending(parameters: Parameterisation, values: Floats) -> tuple[Floats, Bools]:
    """Draws (n, size) with states as near to ascending order as the forbidden moves allow, and
    whether that is the order which those moves refer to.
    """
    possible = keeps_moves(parameters, state_order(parameters, values))
    orders = best_state_order(parameters, values), class_order(parameters, values)
    return renumber(parameters, values, *orders), possible | (not has_natural_order(parameters))
