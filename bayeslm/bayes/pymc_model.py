"""The model as PyMC variables: priors, then the parameters in the user's units, then the responses."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size

from bayeslm.assembly.parameters import Block, Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.bayes import THETA, THETA_DIM
from bayeslm.bayes.observed import added_dims, observe_responses
from bayeslm.bayes.priors import DEFAULT_SD, GivenScale, check_shape
from bayeslm.bayes.starting import start_within, starting_at, states_apart
from bayeslm.errors import InputError
from bayeslm.type_names.aliases import CustomPriors, Tensor
from bayeslm.type_names.arrays import Floats


def _joined(parameters: Parameterisation, parts: list[Tensor]) -> Tensor:
    blocks = parameters.blocks.values()
    flat = pt.concatenate([part.ravel() for part in parts])
    order = np.argsort(np.concatenate([block.positions.ravel() for block in blocks]))
    return pt.specify_shape(flat if (np.diff(order) == 1).all() else flat[order], (len(order),))


def _expression(block: Block, given: ArrayLike) -> Tensor:
    tensor, shape = pt.as_tensor(given).astype("float64"), block.positions.shape
    found = tuple(tensor.shape.eval(mode="FAST_COMPILE")) if tensor.ndim else ()
    if [n for n in found if n > 1] == [n for n in shape if n > 1]:
        return tensor.reshape(shape)  # Axes of length one may be left out.
    check_shape(block, found, "The expression")
    return pt.broadcast_to(tensor, shape)


def prior_values(
    parameters: Parameterisation,
    custom: CustomPriors,
    expressions: CustomPriors | None = None,
    flat: bool = False,
    start: Floats | None = None,
) -> Tensor:
    """Adds a variable to the current model for each block that has no expression. Gives ``values``."""
    model, layout, expressions = pm.modelcontext(None), parameters.layout, expressions or {}
    to_given = GivenScale.of(parameters, [*custom, *expressions])
    wanted = states_apart(parameters) if start is None else start
    wanted, parts = to_given(wanted), []
    for name, block in parameters.blocks.items():
        at, dims, in_logs = block.positions, added_dims(block.coords), block.kind == "extra"
        if name in expressions:
            part = _expression(block, expressions[name])
        elif name in custom:
            dist = change_dist_size(
                custom[name], at.shape[: at.ndim - custom[name].owner.op.ndim_supp]
            )
            own = start_within(
                dist, np.exp(wanted[at]) if in_logs else wanted[at], start is not None
            )
            part = model.register_rv(starting_at(dist, own), f"{name}_prior", dims=dims)
        else:
            dist = (
                pm.Flat.dist(shape=at.shape)
                if flat
                else pm.Normal.dist(0.0, DEFAULT_SD[block.kind], shape=at.shape)
            )
            dist = starting_at(dist, np.asarray(layout.standardise(wanted)[at]))
            standard = model.register_rv(dist, f"{name}_standard", dims=dims)
            parts.append(standard * layout.scale[at] + layout.shift[at])
            continue
        parts.append(pt.log(part) if in_logs else part)
    values = _joined(parameters, parts)
    if to_given.matrix is None:
        return values
    return layout.shift + pt.dot(to_given.inverse, values - layout.shift)


def _through_user_scale(parameters: Parameterisation, values: Tensor) -> Tensor:
    """Names each block in the user's units, and makes ``values`` depend on those names alone."""
    model, identity = pm.modelcontext(None), np.eye(parameters.layout.size)
    on_user_scale, parts = pt.dot(values, parameters.on_user_scale(identity)), []
    ordered = {f"{parameters.stem(r)}cutpoint" for r in parameters.responses}
    for name, block in parameters.blocks.items():
        part = on_user_scale[block.positions.ravel()].reshape(block.positions.shape)
        if block.kind == "extra":
            part = pt.exp(part).cumsum(axis=-1) if name in ordered else pt.exp(part)
        if model.name_for(name) not in model.named_vars:  # The user may have taken the name.
            part = pm.Deterministic(name, part, dims=added_dims(block.coords))
        if name in ordered:
            part = pt.concatenate([part[..., :1], pt.diff(part, axis=-1)], axis=-1)
        parts.append(pt.log(part) if block.kind == "extra" else part)
    return pt.dot(_joined(parameters, parts), parameters.from_user_scale(identity))


def add_to_model(
    structure: Structure,
    custom: CustomPriors,
    engine: str,
    expressions: CustomPriors | None = None,
    flat: bool = False,
    start: Floats | None = None,
) -> Tensor:
    """Adds everything to the current model, and returns the observed variable."""
    if pm.Model.get_context(error_if_none=False) is None:
        raise InputError("observe must be called inside 'with pm.Model():'. Or use to_pymc().")
    if (model := pm.modelcontext(None)).name_for(THETA) in model.root.named_vars:
        raise InputError(
            "This model already observes a panel. Put each in a named model of its own inside it: "
            "with pm.Model('first'): ..."
        )
    for option, advice in (("fixed", "Use pm.do."), ("sampling_weights", "Use fit().")):
        if getattr(structure.spec, option):
            raise InputError(f"The PyMC model is not supported with {option}. {advice}")
    parameters = structure.parameters
    values = _through_user_scale(
        parameters, prior_values(parameters, custom, expressions, flat, start)
    )
    dims = added_dims({THETA_DIM: parameters.theta_names})
    pm.Deterministic(
        THETA, pt.dot(values, parameters.theta(np.eye(parameters.layout.size))), dims=dims
    )
    return observe_responses(structure, values, engine)


def build_pymc_model(
    structure: Structure,
    custom: CustomPriors,
    engine: str,
    flat: bool = False,
    start: Floats | None = None,
) -> pm.Model:
    with pm.Model(model=None) as model:  # Never a part of a model that the caller has open.
        add_to_model(structure, {} if flat else custom, engine, flat=flat, start=start)
    return model
