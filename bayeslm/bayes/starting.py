"""Starting values that travel with a variable. PyMC's own ``initval`` stops a model being copied."""

import copy
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point, support_point

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.bayes.priors import is_flat
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats


class _HasStart:
    start: Floats


def _own_start(op: _HasStart, *_: Tensor) -> Tensor:
    return pt.as_tensor(op.start)


@cache
def _class_with_start(op_class: Any) -> type:
    """A subclass of a distribution's Op, whose support point is its ``start``."""
    metaclass = type(op_class)
    subclass = metaclass(op_class.__name__, (op_class, _HasStart), {})
    _support_point.register(subclass, _own_start)
    return subclass


def starting_at(dist: Tensor, start: Floats) -> Tensor:
    """The same distribution, with ``start`` as its support point, where PyMC begins."""
    node = dist.owner
    op = copy.copy(node.op)
    op.__class__ = _class_with_start(op.__class__)
    op.start = start
    return op.make_node(*node.inputs).outputs[node.outputs.index(dist)]


def states_apart(parameters: Parameterisation) -> Floats:
    """``values`` to start from. Equal states are a saddle point that no optimiser can leave."""
    standard = np.zeros(parameters.layout.size)
    for block in parameters.blocks.values():
        n_rows = len(block.coords.get("state", block.coords.get("class", [])))
        if block.kind != "logit" and n_rows > 1:
            first_column = block.positions.reshape(n_rows, -1)[:, 0]
            standard[first_column] = np.linspace(-1, 1, n_rows)
    return parameters.layout.restore(standard)


def _prior_start_will_do(own: Floats, wanted: Floats) -> bool:
    """Whether there are no states to keep apart, or the prior itself does so."""
    if np.ndim(own) == 0:
        return True
    return bool(np.ptp(wanted, axis=0).max() == 0 or np.ptp(own, axis=0).any())


def _rising_quantiles(dist: Tensor, n_states: int | None) -> Floats:
    """A higher quantile of the prior for each state, or its median if it is a scalar."""
    draws = np.sort(pm.draw(dist, 99, random_seed=0, mode="FAST_COMPILE"), axis=0)
    if n_states is None:
        return draws[49]
    ranks = np.linspace(20, 78, n_states).astype(int)
    return draws[ranks, np.arange(n_states)]


def start_within(dist: Tensor, wanted: Floats, insist: bool) -> Floats:
    """A start that a user's prior allows: ``wanted`` if possible.

    Unless the caller insists, the prior's own start is taken where it keeps the states apart.
    """
    own = support_point(dist).eval(mode="FAST_COMPILE")
    if not insist and _prior_start_will_do(own, wanted):
        return own
    if np.isfinite(pm.logp(dist, wanted).eval(mode="FAST_COMPILE")).all():
        return wanted
    if is_flat(dist):
        return own * np.exp(wanted - wanted.mean())
    return _rising_quantiles(dist, len(own) if np.ndim(own) else None)
