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


class _Started:
    start: Floats


def _own_start(op: _Started, *_: Tensor) -> Tensor:
    return pt.as_tensor(op.start)


@cache
def _started(kind: Any) -> type:
    started = type(kind)(kind.__name__, (kind, _Started), {})
    _support_point.register(started, _own_start)
    return started


def starting_at(dist: Tensor, start: Floats) -> Tensor:
    """The same distribution, with ``start`` as its support point."""
    op = copy.copy(dist.owner.op)
    op.__class__, op.start = _started(op.__class__), start
    return op.make_node(*dist.owner.inputs).outputs[dist.owner.outputs.index(dist)]


def states_apart(parameters: Parameterisation) -> Floats:
    """``values`` to start from. Equal states are a saddle point that no optimiser can leave."""
    standard = np.zeros(parameters.layout.size)
    for block in parameters.blocks.values():
        rows = len(block.coords.get("state", block.coords.get("class", [])))
        if block.kind != "logit" and rows > 1:
            standard[block.positions.reshape(rows, -1)[:, 0]] = np.linspace(-1, 1, rows)
    return parameters.layout.restore(standard)


def start_within(dist: Tensor, wanted: Floats, insist: bool) -> Floats:
    """``wanted``, if a user's prior allows it and does not itself tell the states apart."""
    own = support_point(dist).eval(mode="FAST_COMPILE")
    if not insist and (
        np.ndim(own) == 0 or np.ptp(wanted, axis=0).max() == 0 or np.ptp(own, axis=0).any()
    ):
        return own
    if np.isfinite(pm.logp(dist, wanted).eval(mode="FAST_COMPILE")).all():
        return wanted
    if is_flat(dist):
        return own * np.exp(wanted - wanted.mean())
    draws = np.sort(pm.draw(dist, 99, random_seed=0, mode="FAST_COMPILE"), axis=0)
    ranks = np.linspace(20, 78, len(own)).astype(int) if np.ndim(own) else 49
    return draws[ranks, np.arange(len(own))] if np.ndim(own) else draws[ranks]
