"""The length of a scan that depends on the parameters, in a form that JAX takes too."""

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Ints


class StepsToRun(Op):
    """The number of steps that are needed; or, under JAX, the most that can be.

    JAX must know a scan's length before it sees any value. So the scan's own step must do nothing
    once the needed steps are done. Other backends are spared those idle steps.
    """

    __props__ = ("most",)

    def __init__(self, most: int) -> None:
        self.most = most

    def make_node(self, needed: Tensor) -> Apply:
        return Apply(self, [needed], [needed.type()])

    def perform(self, node: Apply, inputs: list[Ints], outputs: list[list[Ints]]) -> None:
        outputs[0][0] = inputs[0].copy()


@node_rewriter([StepsToRun])
def _run_the_most(_graph: FunctionGraph, node: Apply) -> list[Tensor]:
    return [pt.constant(np.int64(node.op.most))]


@node_rewriter([StepsToRun])
def _run_the_needed(_graph: FunctionGraph, node: Apply) -> list[Tensor]:
    return [node.inputs[0]]


# Before all of PyTensor's own rewrites. JAX's mode applies both, so its own comes first.
optdb.register("bayeslm_run_the_most", in2out(_run_the_most), "jax", position=-2)
optdb.register("bayeslm_run_the_needed", in2out(_run_the_needed), "fast_run", position=-1)
