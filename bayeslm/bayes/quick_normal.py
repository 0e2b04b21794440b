"""The default prior beside the fused engine: a normal whose log-density needs no compiling.

PyTensor compiles ``pm.Normal``'s density, its sum and its gradient anew for each number of axes and
each sd, at about a second each. That was most of the wait for a first draw.
"""

import copy
import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.graph import Apply, FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayeslm import compat
from bayeslm.bayes.fused_op import InPython, Outputs
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats


@compat.with_pullback
class _NormalLogDensity(InPython):
    """Of a flat vector: the log-density and its gradient.

    The log-density is that of each element, in ``shape``; or their total, if ``shape`` is None.
    """

    def __init__(self, sd: float, shape: tuple[int, ...] | None) -> None:
        self.sd = sd
        self.shape = shape
        self._log_constant = math.log(sd * math.sqrt(2 * math.pi))

    def make_node(self, flat: Tensor) -> Apply:
        density = pt.tensor(dtype="float64", shape=self.shape or ())
        return Apply(self, [flat], [density, flat.type()])

    def perform(self, node: Apply, inputs: list[Floats], outputs: Outputs) -> None:
        (flat,) = inputs
        gradient = flat * (-1 / self.sd**2)
        if self.shape is None:
            outputs[0][0] = np.asarray(0.5 * flat.dot(gradient) - len(flat) * self._log_constant)
        else:
            outputs[0][0] = (0.5 * flat * gradient - self._log_constant).reshape(self.shape)
        outputs[1][0] = gradient

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], pulls: list[Tensor]
    ) -> list[Tensor]:
        weights = pulls[0].ravel() if self.shape else pulls[0]
        return [weights * outputs[1]]


@register_canonicalize
@node_rewriter([Sum])
def _total_at_once(_graph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """Replace the sum of the elements' log-densities by an Op that gives the total."""
    (summed,) = node.inputs
    source = summed.owner
    if source is None or not isinstance(source.op, _NormalLogDensity):
        return None
    if summed is not source.outputs[0] or node.outputs[0].ndim > 0:
        return None
    return [_NormalLogDensity(source.op.sd, shape=None)(*source.inputs)[0]]


class _QuickNormalRV(NormalRV):
    sd: float
    block_shape: tuple[int, ...]


@_logprob.register(_QuickNormalRV)
def _log_density(op: _QuickNormalRV, values: list[Tensor], *_: Tensor, **__: object) -> Tensor:
    flat = pt.as_tensor(values[0]).astype("float64").ravel()
    return _NormalLogDensity(op.sd, op.block_shape)(flat)[0]


def quick_normal(sd: float, shape: tuple[int, ...]) -> Tensor:
    """``pm.Normal.dist(0, sd, shape=shape)``, with a log-density that runs in NumPy."""
    node = pm.Normal.dist(0.0, sd, shape=shape).owner
    op = copy.copy(node.op)
    op.__class__ = _QuickNormalRV
    op.sd = sd
    op.block_shape = shape
    return op.make_node(*node.inputs).default_output()
