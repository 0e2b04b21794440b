"""Starting values: scattered round the GLM that ignores the states, or made from a maximum."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from bayeslm.assembly.ordering import has_natural_order, is_constrained, renumber
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.random_design import typical_sds
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.likelihood.layout import BlockArray, Layout, Parameters, ResponseParameters
from bayeslm.type_names.arrays import Floats, Ints

# A normal random effect with variance v shrinks marginal logit coefficients by sqrt(1 + 0.346 v).
_ATTENUATION = 0.346
# A fixed logit that is this far above its start leaves the choices beside it next to no chance.
_FAR_ABOVE = 3.0


def default_starts(parameters: Parameterisation) -> int:
    """How many random starts a fit takes, unless it is told."""
    space = parameters.space
    if space.n_states == 1:
        return 1
    if parameters.chain.observed:
        # With the states known, only a response that has parameters can give several maxima.
        at = parameters.layout.positions.responses
        outcomes = [
            own
            for own, design in zip(at, parameters.responses, strict=True)
            if not design.formula.is_hazard
        ]
        has_parameters = any(block.size for own in outcomes for block in own)
        return 5 if has_parameters else 1
    if "transition_coef" not in parameters.blocks:
        return min(10 * space.n_states, 100)
    return min(50 * (space.n_states * space.n_classes - 1), 200)


@lru_cache(maxsize=1)
def _scales(layout: Layout) -> Parameters:
    """The unit of each parameter, by block. It is kept, since every start of a search needs it."""
    return layout.split(layout.scale)


def _chain_logits(params: Parameters) -> tuple[BlockArray, BlockArray, BlockArray]:
    """Views (rows, choices, terms) of the chain's three sets of logits."""
    return params.membership, params.initial, params.transition


def _spread_and_inflation(design: ResponseDesign, rng: np.random.Generator) -> tuple[float, float]:
    """How far apart to put the states, and the factor by which to enlarge the GLM's coefficients."""
    spread = np.exp(rng.uniform(np.log(0.3), np.log(2.0)))
    if not design.family.attenuates or design.formula.is_hazard:
        return spread, 1.0
    # Widely separated states go with coefficients several times the GLM's.
    spread = rng.uniform(3, 10) if rng.random() < 0.5 else 1.5 * spread
    return spread, 1 + (np.sqrt(1 + _ATTENUATION * spread**2) - 1) * rng.uniform(0.5, 1)


def _state_offsets(
    shape: tuple[int, ...], spread: float, in_order: bool, rng: np.random.Generator
) -> Floats:
    """What to add to the states' coefficients (states, predictors, terms), on the standardised scale."""
    n_states, _, n_terms = shape
    offsets = rng.normal(size=shape) * spread * rng.uniform(0, 0.7)
    if not offsets.size:
        return offsets
    levels = ndtri((np.arange(n_states) + rng.uniform(0.1, 0.9, n_states)) / n_states) * spread
    # The states may lie in any order on a second response, or differ in slope more than level.
    if not in_order and rng.random() >= 0.5:
        levels = rng.permutation(levels)
    offsets[:, 0, 0] = levels
    if n_terms > 1 and rng.random() < 0.3:
        offsets[:, 0] = np.roll(offsets[:, 0], rng.integers(1, n_terms), axis=1)
    return offsets


def _scatter_response(
    design: ResponseDesign,
    own: ResponseParameters,
    scale: ResponseParameters,
    in_order: bool,
    rng: np.random.Generator,
) -> None:
    """Move one response's parameters from the GLM's to a random start, in place."""
    extra = own.extra.mean(axis=0)
    spread, inflation = _spread_and_inflation(design, rng)
    spread *= design.family.residual_scale(extra) / design.unit
    offsets = _state_offsets(own.state_coef.shape, spread, in_order, rng)

    own.coef[...] *= inflation
    own.state_coef[...] = own.state_coef.mean(axis=0) * inflation + offsets * scale.state_coef
    own.class_coef[...] = rng.normal(size=own.class_coef.shape) * spread * scale.class_coef / 2
    if own.log_sd.size:  # In the pilot, it stood for the states too.
        smallest = np.log(0.2 * typical_sds(design.random, design.unit))
        own.log_sd[...] = np.maximum(own.log_sd, smallest) + rng.uniform(-1, 0, len(own.log_sd))
    own.extra[...] = extra + np.log(inflation) + rng.normal(size=own.extra.shape) * 0.4


def _scatter_chain(
    parameters: Parameterisation, params: Parameters, scale: Parameters, rng: np.random.Generator
) -> None:
    """Draw the chain's logits, in place. On a grid, subjects tend to stay in their state."""
    space = parameters.space
    sds = (0.5, 0.5, rng.uniform(0.2, 2))
    for logits, unit, sd in zip(_chain_logits(params), _chain_logits(scale), sds, strict=True):
        n_terms = logits.shape[2]
        logits[...] = rng.normal(size=logits.shape) * unit * sd / np.sqrt(max(n_terms / 2, 1))
    if space.continuous:
        typical = parameters.layout.shift[parameters.layout.positions.transition]
        params.transition[...] = params.transition / 2 + typical
    elif parameters.chain.transition.columns.has_intercept:
        histories = np.arange(space.n_histories)
        params.transition[histories, space.state_of[histories], 0] += rng.uniform(0, 3)


def _in_random_order(
    parameters: Parameterisation, values: Floats, rng: np.random.Generator
) -> Floats:
    space = parameters.space
    states = rng.permutation(space.n_states)[None]
    classes = np.arange(space.n_classes)[None]
    return renumber(parameters, values[None], states, classes)[0]


def starts_in_order(parameters: Parameterisation) -> bool:
    """Whether states can start from low to high. Constraints that name them can want any order."""
    return has_natural_order(parameters) or not is_constrained(parameters)


def random_start(
    parameters: Parameterisation, pilot: Floats, has_order: bool, rng: np.random.Generator
) -> Floats:
    """``values`` with the states scattered round ``pilot``, the GLM, and with a random chain.

    ``has_order`` is what ``starts_in_order`` says.
    """
    layout = parameters.layout
    values = pilot.copy()
    params = layout.split(values)
    scale = _scales(layout)
    for index, design in enumerate(parameters.responses):
        in_order = has_order and index == 0
        _scatter_response(design, params.responses[index], scale.responses[index], in_order, rng)
    if not has_order and rng.random() < 0.5:
        # From nearly equal states, the constraints do the sorting.
        values[:] = layout.shift + (values - layout.shift) * rng.uniform(0, 0.15)
    _scatter_chain(parameters, params, scale, rng)

    # A fixed parameter names a state too, which need not be in its place from low to high.
    names_a_state = any(map(parameters.is_by_state, parameters.fixed))
    if names_a_state and not is_constrained(parameters) and rng.random() < 0.5:
        values = _in_random_order(parameters, values, rng)
    return beside_fixed_logits(parameters, values)


def _competing_logits(parameters: Parameterisation) -> list[Ints]:
    """Each set of positions in ``values`` that holds one term's logits for the choices of one row."""
    at = parameters.layout.positions
    tables = [at.membership, at.initial]
    if not parameters.space.continuous:
        tables.append(at.transition)
    for design, own in zip(parameters.responses, at.responses, strict=True):
        is_intensity = design.formula.is_hazard and parameters.space.continuous
        if not is_intensity:
            tables += [own.coef[None], own.state_coef]
    return [choices for table in tables for row in table for choices in row.T if len(choices) > 1]


def beside_fixed_logits(parameters: Parameterisation, start: Floats) -> Floats:
    """The start, with the free logits of a row raised to any that is fixed far above them.

    A logit fixed at 25 says that the reference never happens. Left near 0, the row's other choices
    would never happen either, and with no slope there no climb could bring them back.
    """
    if not parameters.fixed:
        return start
    layout = parameters.layout
    theta = parameters.theta(start)
    fixed = list(parameters.fixed)
    raised_by = np.zeros(layout.size)
    raised_by[parameters.free[fixed]] = np.array(list(parameters.fixed.values())) - theta[fixed]

    shift = np.zeros(layout.size)
    for choices in _competing_logits(parameters):
        if (raised_by[choices] / layout.scale[choices]).max() > _FAR_ABOVE:
            shift[choices] = raised_by[choices].max()
    if not shift.any():
        return start
    theta += shift[parameters.free]
    theta[fixed] = list(parameters.fixed.values())
    return parameters.values(theta)


def redraw_chain(parameters: Parameterisation, summit: Floats, rng: np.random.Generator) -> Floats:
    """A maximum's response parameters with a shaken chain. Nearby maxima often differ only there."""
    layout = parameters.layout
    values = soften_chain(parameters, summit, shrink=0.3)
    params = layout.split(values)
    if is_constrained(parameters) and not has_natural_order(parameters):
        # The states may be right, but in the wrong places among the constraints.
        order = list(range(parameters.space.n_states))
        new_place = rng.integers(len(order))
        order.insert(new_place, order.pop(rng.integers(len(order))))
        inside = layout.split(off_the_boundary(parameters, summit, 2.5))
        for own, old in zip(params.responses, inside.responses, strict=True):
            own.state_coef[...] = old.state_coef[order]
    for logits, at in zip(_chain_logits(params), _chain_logits(layout.positions), strict=True):
        logits += rng.normal(size=logits.shape) * layout.scale[at]
    return beside_fixed_logits(parameters, values)


def soften_chain(parameters: Parameterisation, summit: Floats, shrink: float = 1.0) -> Floats:
    """A maximum with its chain pulled back from the boundary."""
    layout = parameters.layout
    values = summit.copy()
    standard = layout.standardise(summit)
    for at in _chain_logits(layout.positions):
        logits = standard[at]
        if parameters.space.continuous and at is layout.positions.transition:
            softened = np.clip(logits, -2, 2)
        else:
            logits = logits - logits.mean(axis=1, keepdims=True)
            largest = np.abs(logits).max(axis=(1, 2), keepdims=True, initial=0)
            softened = logits / np.maximum(largest / 5, 1)
        values[at] = layout.shift[at] + shrink * softened * layout.scale[at]
    return values


def _lift_response_logits(design: ResponseDesign, own: ResponseParameters, reach: float) -> None:
    """Raise each category that a state all but rules out, in place. Rare ones are raised less."""
    logits = np.pad(own.state_coef[..., 0], ((0, 0), (1, 0)))  # The reference's logit is 0.
    overall = np.append(0, design.centre)
    floor = overall - overall.max() - reach
    logits = np.maximum(logits - logits.max(axis=1, keepdims=True), floor)
    own.state_coef[..., 0] = logits[:, 1:] - logits[:, :1]


def off_the_boundary(parameters: Parameterisation, summit: Floats, reach: float) -> Floats:
    """A maximum with no logit much further than ``reach`` below the largest beside it.

    That is done where there are only intercepts. A chain with covariates is softened instead.
    """
    layout = parameters.layout
    values = summit.copy()
    params = layout.split(values)
    for design, own in zip(parameters.responses, params.responses, strict=True):
        has_logits = design.family.attenuates and design.family.name != "ordinal"
        only_intercepts = not design.shared.names and design.varying.names == ["Intercept"]
        if has_logits and only_intercepts:
            _lift_response_logits(design, own, reach)

    softened = layout.split(soften_chain(parameters, summit))
    sets = zip(_chain_logits(params), _chain_logits(softened), parameters.allowed, strict=True)
    for logits, soft, allowed in sets:
        if logits.shape[2] != 1 or parameters.space.continuous:
            logits[...] = soft
            continue
        intercepts = logits[..., 0]
        top = np.where(allowed, intercepts, -np.inf).max(axis=1, keepdims=True)
        intercepts[...] = np.where(allowed, np.maximum(intercepts, top - reach), intercepts)
    return values
