"""The fused engine as a PyTensor Op."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from bayeslm import compat
from bayeslm.aliases import Tensor
from bayeslm.arrays import Floats


def _pullback(
    self: Op, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
) -> list[Tensor]:
    return [cotangents[0] * outputs[1]]


class _Evaluate(Op):
    """A Python function that returns a value and its gradient."""

    def __init__(self, function: Callable[[Floats], tuple[float, Floats]]) -> None:
        self.function = function

    def make_node(self, values: Tensor) -> Apply:
        return Apply(self, [values], [pt.dscalar(), values.type()])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Floats]]) -> None:
        value, gradient = self.function(inputs[0])
        outputs[0][0], outputs[1][0] = np.asarray(value), gradient


FusedOp = type("FusedOp", (_Evaluate,), compat.gradient_methods(_pullback))
