"""The model as PyMC variables: priors, then the parameters in the user's units, then the responses."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size

from bayeslm.assembly.parameters import Block, Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.bayes import THETA, THETA_DIM
from bayeslm.bayes.affine import affine_map
from bayeslm.bayes.observed import added_dims, observe_responses
from bayeslm.bayes.prior_parts import PriorPart, prior_parts, users_positions
from bayeslm.bayes.prior_scale import PriorScale
from bayeslm.bayes.priors import DEFAULT_SD, check_shape
from bayeslm.bayes.quick_normal import quick_normal
from bayeslm.bayes.starting import start_within, starting_at, states_apart
from bayeslm.errors import InputError
from bayeslm.type_names.aliases import CustomPriors, Tensor
from bayeslm.type_names.arrays import Floats


def _expression(part: PriorPart, given: ArrayLike) -> Tensor:
    """A user's expression for a block, in the block's shape."""
    tensor = pt.as_tensor(given).astype("float64")
    shape = part.positions.shape
    found = tuple(tensor.shape.eval(mode="FAST_COMPILE")) if tensor.ndim else ()
    if found == shape:
        return tensor
    if [size for size in found if size > 1] == [size for size in shape if size > 1]:
        return tensor.reshape(shape)  # Axes of length one may be left out.
    check_shape(part, found, "The expression")
    return pt.broadcast_to(tensor, shape)


def _custom_variable(part: PriorPart, dist: Tensor, wanted: Floats, insist: bool) -> Tensor:
    """Add a variable with the user's distribution. It starts at ``wanted``, if that is allowed."""
    shape = part.positions.shape
    dist = change_dist_size(dist, shape[: len(shape) - dist.owner.op.ndim_supp])
    dist = starting_at(dist, start_within(dist, part.block.reported(wanted), insist))
    return pm.modelcontext(None).register_rv(dist, part.variable_name, dims=added_dims(part.coords))


def _standard_variable(part: PriorPart, start: Floats, flat: bool, engine: str) -> Tensor:
    """Add a variable on the standardised scale, with the default prior or a flat one."""
    shape = part.positions.shape
    if flat:
        dist = pm.Flat.dist(shape=shape)
    elif engine == "fused":
        dist = quick_normal(DEFAULT_SD[part.block.kind], shape)
    else:
        dist = pm.Normal.dist(0.0, DEFAULT_SD[part.block.kind], shape=shape)
    dist = starting_at(dist, np.asarray(start))
    return pm.modelcontext(None).register_rv(dist, part.variable_name, dims=added_dims(part.coords))


def _map_to_values(parameters: Parameterisation, parts: list[PriorPart]) -> tuple[Floats, Floats]:
    """The matrix and the offset that take the parts, laid end to end, to ``values``."""
    layout = parameters.layout
    unit = layout.scale.copy()
    origin = np.zeros(layout.size)
    # A user's prior is in their own units, where a default one is on the standardised scale.
    for positions in users_positions(parts):
        unit[positions] = 1.0
        origin[positions] = -layout.shift[positions]
    inverse = PriorScale.of(parameters, users_positions(parts)).inverse
    joined = np.concatenate([part.positions.ravel() for part in parts])
    matrix = (inverse * unit).T[joined]
    offset = layout.shift + inverse @ origin
    if parameters.has_constraints:
        return _constrained(parameters, parts, matrix, offset)
    return matrix, offset


def _constrained(
    parameters: Parameterisation, parts: list[PriorPart], matrix: Floats, offset: Floats
) -> tuple[Floats, Floats]:
    """The map to ``values``, followed by the projection that meets the model's constraints.

    It turns the default priors into those same priors given the constraints, as ``sample`` has them.
    The variables keep their shapes, and the directions that are projected away never meet the data.
    """
    sizes = [part.positions.size for part in parts]
    sd = np.repeat([DEFAULT_SD[part.block.kind] for part in parts], sizes)
    is_default = np.repeat([part.key is None for part in parts], sizes)
    # Of equal parameters with a prior of the user's, the first keeps it, and the others follow.
    joined = np.concatenate([part.positions.ravel() for part in parts])
    gives_way = is_default.copy()
    for group in parameters.equal:
        members = np.flatnonzero(np.isin(joined, parameters.free[group]) & ~is_default)
        gives_way[members[1:]] = True
    constraints = parameters.constraints()
    correction = constraints.correction(matrix.T * sd, gives_way)
    projection = np.eye(len(offset)) - correction @ constraints.matrix
    return matrix @ projection.T, projection @ offset + correction @ constraints.targets


def _without_terms_of(
    parameters: Parameterisation, custom: CustomPriors, expressions: CustomPriors
) -> list[str]:
    """The names of the custom priors that no expression replaces."""
    kept = []
    for part in prior_parts(parameters, custom):
        if part.key is not None and part.block.name not in expressions:
            kept.append(part.key)
    return kept


def prior_values(
    parameters: Parameterisation,
    custom: CustomPriors,
    expressions: CustomPriors | None = None,
    flat: bool = False,
    start: Floats | None = None,
    engine: str = "scan",
) -> Tensor:
    """The graph of ``values``. It adds a variable to the current model for each part's prior.

    A block in ``expressions`` gets no variable, but is what the user wrote.
    """
    layout = parameters.layout
    expressions = expressions or {}
    keys = [*_without_terms_of(parameters, custom, expressions), *expressions]
    parts = prior_parts(parameters, keys)
    to_prior_scale = PriorScale.of(parameters, users_positions(parts))
    wanted = to_prior_scale(states_apart(parameters) if start is None else start)

    tensors = []
    for part in parts:
        if part.key is None:
            standard = layout.standardise(wanted)[part.positions]
            tensors.append(_standard_variable(part, standard, flat, engine))
            continue
        if part.key in expressions:
            tensor = _expression(part, expressions[part.key])
        else:
            insist = start is not None
            tensor = _custom_variable(part, custom[part.key], wanted[part.positions], insist)
        tensors.append(part.block.held(tensor, pt))

    matrix, offset = _map_to_values(parameters, parts)
    # Flattening here cancels the reshaping with which PyMC cuts its variables from one vector.
    flattened = [tensor.ravel() for tensor in tensors]
    sizes = [(part.positions.size,) for part in parts]
    (values,) = affine_map(
        flattened, sizes, [(layout.size,)], matrix=matrix, offset=offset, engine=engine
    )
    return values


def _named_block(block: Block, tensor: Tensor, are_cutpoints: bool) -> Tensor:
    """The same tensor, by way of a variable that has the block's name and is as users report it."""
    tensor = block.reported(tensor, pt)
    if are_cutpoints:
        tensor = tensor.cumsum(axis=-1)

    model = pm.modelcontext(None)
    if model.name_for(block.name) not in model.named_vars:  # The user may have taken the name.
        tensor = pm.Deterministic(block.name, tensor, dims=added_dims(block.coords))

    if are_cutpoints:
        tensor = pt.concatenate([tensor[..., :1], pt.diff(tensor, axis=-1)], axis=-1)
    return block.held(tensor, pt)


def _through_user_scale(parameters: Parameterisation, values: Tensor, engine: str) -> Tensor:
    """``values`` again, now as a function of the named blocks alone, so that ``pm.do`` can set one."""
    blocks = list(parameters.blocks.values())
    shapes = [block.positions.shape for block in blocks]
    joined = np.concatenate([block.positions.ravel() for block in blocks])
    whole = [(parameters.layout.size,)]
    identity = np.eye(parameters.layout.size)

    to_blocks = parameters.on_user_scale(identity)[:, joined]
    tensors = affine_map([values], whole, shapes, matrix=to_blocks, engine=engine)
    cutpoints = {f"{parameters.stem(response)}cutpoint" for response in parameters.responses}
    named = [
        _named_block(block, tensor, block.name in cutpoints)
        for block, tensor in zip(blocks, tensors, strict=True)
    ]
    from_blocks = parameters.from_user_scale(identity)[joined]
    return affine_map(named, shapes, whole, matrix=from_blocks, engine=engine)[0]


def _check_can_observe(structure: Structure) -> None:
    if pm.Model.get_context(error_if_none=False) is None:
        raise InputError("observe must be called inside 'with pm.Model():'. Or use to_pymc().")
    model = pm.modelcontext(None)
    if model.name_for(THETA) in model.root.named_vars:
        raise InputError(
            "This model already observes a panel. Put each in a named model of its own inside it: "
            "with pm.Model('first'): ..."
        )
    if structure.spec.sampling_weights:
        raise InputError("The PyMC model is not supported with sampling_weights. Use fit().")


def add_to_model(
    structure: Structure,
    custom: CustomPriors,
    engine: str,
    expressions: CustomPriors | None = None,
    flat: bool = False,
    start: Floats | None = None,
) -> Tensor:
    """Add everything to the current model, and return the observed variable."""
    _check_can_observe(structure)
    parameters = structure.parameters
    values = prior_values(parameters, custom, expressions, flat, start, engine)
    values = _through_user_scale(parameters, values, engine)

    size = parameters.layout.size
    to_theta = parameters.theta(np.eye(size))
    theta = affine_map([values], [(size,)], [to_theta.shape[1:]], matrix=to_theta, engine=engine)[0]
    pm.Deterministic(THETA, theta, dims=added_dims({THETA_DIM: parameters.theta_names}))
    return observe_responses(structure, values, engine)


def build_pymc_model(
    structure: Structure,
    custom: CustomPriors,
    engine: str,
    flat: bool = False,
    start: Floats | None = None,
) -> pm.Model:
    """A new PyMC model, which is never a part of one that the caller has open."""
    with pm.Model(model=None) as model:
        add_to_model(structure, {} if flat else custom, engine, flat=flat, start=start)
    return model
