"""The model as a ``pm.Model``."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from bayeslm.aliases import CustomPriors, Tensor
from bayeslm.assembly.parameters import Block, Parameterisation
from bayeslm.bayes.fused_op import FusedOp
from bayeslm.bayes.priors import DEFAULT_SD, given_scale
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem
from bayeslm.likelihood.scan import subject_loglik


def _custom_block(block: Block, dist: Tensor) -> Tensor:
    shape = block.positions.shape
    resized = change_dist_size(dist, shape[: len(shape) - dist.owner.op.ndim_supp])
    variable = pm.modelcontext(None).register_rv(
        resized, f"{block.name}_prior", dims=tuple(block.coords)
    )
    return pt.log(variable) if block.kind == "extra" else variable


def _default_block(block: Block, parameters: Parameterisation) -> Tensor:
    layout = parameters.layout
    standard = pm.Normal(
        f"{block.name}_standard", 0.0, DEFAULT_SD[block.kind], dims=tuple(block.coords)
    )
    return standard * layout.scale[block.positions] + layout.shift[block.positions]


def prior_model(parameters: Parameterisation, custom: CustomPriors) -> tuple[pm.Model, Tensor]:
    """A model that holds the priors alone, and the graph of ``values``."""
    blocks = list(parameters.blocks.values())
    with pm.Model(
        coords={dim: labels for block in blocks for dim, labels in block.coords.items()}
    ) as model:
        parts = [
            _custom_block(block, custom[block.name])
            if block.name in custom
            else _default_block(block, parameters)
            for block in blocks
        ]
    values = pt.concatenate([part.ravel() for part in parts])
    order = np.argsort(np.concatenate([block.positions.ravel() for block in blocks]))
    if (order != np.arange(len(order))).any():
        values = values[order]
    if (to_given := given_scale(parameters, custom)) is not None:
        values = pt.dot(np.linalg.inv(to_given), values)
    return model, pt.specify_shape(values, (len(order),))


def _add_user_scale(parameters: Parameterisation, values: Tensor) -> None:
    to_user = parameters.on_user_scale(np.eye(parameters.layout.size))
    ordered = {f"{parameters.stem(r)}cutpoint" for r in parameters.responses}
    for name, block in parameters.blocks.items():
        value = pt.dot(values, to_user[:, block.positions.ravel()]).reshape(block.positions.shape)
        if block.kind == "extra":
            value = pt.exp(value).cumsum(axis=-1) if name in ordered else pt.exp(value)
        pm.Deterministic(name, value, dims=tuple(block.coords))


def _separate_states(model: pm.Model, parameters: Parameterisation) -> None:
    """Start with the states apart: equal states are a saddle point that ``find_MAP`` cannot leave."""
    for name, block in parameters.blocks.items():
        variable = model.named_vars.get(f"{name}_standard")
        if (
            variable is not None
            and block.kind != "logit"
            and len(block.coords.get("state", block.coords.get("class", []))) > 1
        ):
            start = np.zeros(block.positions.shape)
            start.reshape(len(start), -1)[:, 0] = np.linspace(-1, 1, len(start))
            model.set_initval(variable, start)


def build_pymc_model(
    parameters: Parameterisation, problem: Problem, custom: CustomPriors, engine: str = "scan"
) -> pm.Model:
    model, values = prior_model(parameters, custom)
    with model:
        _add_user_scale(parameters, values)
        if engine == "scan":
            loglik = (subject_loglik(problem, values) * problem.weights).sum()
        else:
            loglik = FusedOp(FusedLikelihood(problem))(values)[0]
        pm.Potential("log_likelihood", loglik)
    _separate_states(model, parameters)
    return model
