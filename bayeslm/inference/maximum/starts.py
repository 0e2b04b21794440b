"""Random starting values, scattered round the GLM that ignores the states."""

import numpy as np
from scipy.special import ndtri

from bayeslm.assembly.ordering import has_natural_order, is_constrained
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.likelihood.layout import ResponseParameters
from bayeslm.type_names.arrays import Floats

# A normal random effect with variance v shrinks marginal logit coefficients by sqrt(1 + 0.346 v).
_ATTENUATION = 0.346


def default_starts(parameters: Parameterisation) -> int:
    space = parameters.space
    if space.n_states == 1:
        return 1
    if "transition_coef" not in parameters.blocks:
        return min(10 * space.n_states, 100)
    return min(50 * (space.n_states * space.n_classes - 1), 200)


def _scatter_response(
    design: ResponseDesign,
    own: ResponseParameters,
    scale: ResponseParameters,
    leads: bool,
    rng: np.random.Generator,
) -> None:
    family, J = design.family, len(own.state_coef)
    extra = own.extra.mean(axis=0)
    spread, inflation = np.exp(rng.uniform(np.log(0.3), np.log(2.0))), 1.0
    if family.attenuates and not design.formula.is_hazard:
        # Widely separated states go with coefficients several times the GLM's.
        spread = rng.uniform(3, 10) if rng.random() < 0.5 else 1.5 * spread
        inflation = 1 + (np.sqrt(1 + _ATTENUATION * spread**2) - 1) * rng.uniform(0.5, 1)
    spread *= family.residual_scale(extra) / design.unit

    offsets = rng.normal(size=own.state_coef.shape) * spread * rng.uniform(0, 0.7)
    if offsets.size:
        places = ndtri((np.arange(J) + rng.uniform(0.1, 0.9, J)) / J) * spread
        # The states may lie in any order on a second response, or differ in slope more than level.
        offsets[:, 0, 0] = places if leads or rng.random() < 0.5 else rng.permutation(places)
        if offsets.shape[2] > 1 and rng.random() < 0.3:
            offsets[:, 0] = np.roll(offsets[:, 0], rng.integers(1, offsets.shape[2]), axis=1)
    own.coef[...] *= inflation
    own.state_coef[...] = own.state_coef.mean(axis=0) * inflation + offsets * scale.state_coef
    own.class_coef[...] = rng.normal(size=own.class_coef.shape) * spread * scale.class_coef / 2
    if own.log_sd.size:  # In the pilot, it stood for the states too.
        own.log_sd[...] = np.maximum(own.log_sd, np.log(0.2 * design.unit)) + rng.uniform(-1, 0)
    own.extra[...] = extra + np.log(inflation) + rng.normal(size=own.extra.shape) * 0.4


def random_start(parameters: Parameterisation, pilot: Floats, rng: np.random.Generator) -> Floats:
    layout, values = parameters.layout, pilot.copy()
    params, scale = layout.split(values), layout.split(layout.scale)
    # Constraints that name the states can want them in any order.
    leads = has_natural_order(parameters) or not is_constrained(parameters)
    for index, design in enumerate(parameters.responses):
        _scatter_response(
            design, params.responses[index], scale.responses[index], leads and index == 0, rng
        )
    if (
        not leads and rng.random() < 0.5
    ):  # From nearly equal states, the constraints do the sorting.
        values[:] = layout.shift + (values - layout.shift) * rng.uniform(0, 0.15)
    for logits, unit, sd in zip(
        params[1:], scale[1:], (0.5, 0.5, rng.uniform(0.2, 2)), strict=True
    ):
        logits[...] = (
            rng.normal(size=logits.shape) * unit * sd / np.sqrt(max(logits.shape[2] / 2, 1))
        )
    if parameters.space.continuous:
        params.transition[...] = params.transition / 2 + layout.split(layout.shift).transition
    elif parameters.chain.transition.columns.has_intercept:
        histories = np.arange(parameters.space.n_histories)
        params.transition[histories, parameters.space.state_of[histories], 0] += rng.uniform(0, 3)
    return values


def redraw_chain(parameters: Parameterisation, summit: Floats, rng: np.random.Generator) -> Floats:
    """A maximum's response parameters with a shaken chain. Nearby maxima often differ only there."""
    layout, values = parameters.layout, soften_chain(parameters, summit, shrink=0.3)
    if is_constrained(parameters) and not has_natural_order(parameters):
        # The states may be right, but in the wrong places among the constraints.
        order = list(range(parameters.space.n_states))
        order.insert(rng.integers(len(order)), order.pop(rng.integers(len(order))))
        inside = layout.split(off_the_boundary(parameters, summit, 2.5))
        for own, old in zip(layout.split(values).responses, inside.responses, strict=True):
            own.state_coef[...] = old.state_coef[order]
    for logits, unit in zip(layout.split(values)[1:], layout.split(layout.scale)[1:], strict=True):
        logits += rng.normal(size=logits.shape) * unit
    return values


def soften_chain(parameters: Parameterisation, summit: Floats, shrink: float = 1.0) -> Floats:
    """A maximum with its chain pulled back from the boundary."""
    layout, values = parameters.layout, summit.copy()
    standard = layout.split(layout.standardise(summit))
    blocks = zip(standard[1:], layout.positions[1:], strict=True)
    for logits, at in blocks:
        if parameters.space.continuous and logits is standard.transition:
            softened = np.clip(logits, -2, 2)
        else:
            logits = logits - logits.mean(axis=1, keepdims=True)
            softened = logits / np.maximum(
                np.abs(logits).max(axis=(1, 2), keepdims=True, initial=0) / 5, 1
            )
        values[at] = layout.shift[at] + shrink * softened * layout.scale[at]
    return values


def off_the_boundary(parameters: Parameterisation, summit: Floats, reach: float) -> Floats:
    """With no logit much further than ``reach`` below the largest beside it, where that is plain:
    in a chain or a response that has only intercepts.
    """
    layout, values = parameters.layout, summit.copy()
    params = layout.split(values)
    for design, own in zip(parameters.responses, params.responses, strict=True):
        if (
            design.family.attenuates
            and not design.shared.names
            and design.varying.names == ["Intercept"]
        ):
            logits = np.pad(own.state_coef[..., 0], ((0, 0), (1, 0)))
            floor = (
                np.minimum(np.append(0, design.centre) - np.append(0, design.centre).max(), 0)
                - reach
            )
            logits = np.maximum(logits - logits.max(axis=1, keepdims=True), floor)
            if design.family.name != "ordinal":
                own.state_coef[..., 0] = logits[:, 1:] - logits[:, :1]
    softened = layout.split(soften_chain(parameters, summit))
    for logits, soft, allowed in zip(params[1:], softened[1:], parameters.allowed, strict=True):
        if logits.shape[2] == 1 and not parameters.space.continuous:
            top = np.where(allowed, logits[..., 0], -np.inf).max(axis=1, keepdims=True)
            logits[..., 0] = np.where(
                allowed, np.maximum(logits[..., 0], top - reach), logits[..., 0]
            )
        else:
            logits[...] = soft
    return values
