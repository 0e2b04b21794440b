"""An affine map from several tensors to several others, as one step of a PyTensor graph.

Written with PyTensor's own operations it runs on any backend. But each reshape, join and product
then takes about a second to compile, so beside the fused engine it is a single Op in NumPy.
"""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayeslm import compat
from bayeslm.bayes.fused_op import InPython, Outputs
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats

Shapes = Sequence[tuple[int, ...]]


def _slices(shapes: Shapes) -> list[slice]:
    """Where arrays of these shapes lie when they are flattened and laid end to end."""
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    return [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]


@compat.with_pullback
class _Affine(InPython):
    """``affine_map`` in NumPy. Its gradient is another such map."""

    def __init__(
        self, matrix: Floats, offset: Floats, shapes_in: Shapes, shapes_out: Shapes
    ) -> None:
        self.matrix = np.ascontiguousarray(matrix)
        self.offset = offset
        self.shapes_in = shapes_in
        self.shapes_out = shapes_out
        self.slices_out = _slices(shapes_out)

    def make_node(self, *parts: Tensor) -> Apply:
        results = [pt.tensor(dtype="float64", shape=shape) for shape in self.shapes_out]
        return Apply(self, list(parts), results)

    def perform(self, node: Apply, inputs: list[Floats], outputs: Outputs) -> None:
        mapped = np.concatenate(inputs, axis=None).dot(self.matrix) + self.offset
        for output, place, shape in zip(outputs, self.slices_out, self.shapes_out, strict=True):
            output[0] = mapped[place].reshape(shape)

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], pulls: list[Tensor]
    ) -> list[Tensor]:
        # An output that nothing uses, as after pm.do, has no pull.
        connected = [
            pt.as_tensor(np.zeros(shape)) if isinstance(pull.type, DisconnectedType) else pull
            for pull, shape in zip(pulls, self.shapes_out, strict=True)
        ]
        transposed = _Affine(
            self.matrix.T, np.zeros(len(self.matrix)), self.shapes_out, self.shapes_in
        )
        return transposed(*connected, return_list=True)


@register_canonicalize
@node_rewriter([_Affine])
def _compose(_graph: FunctionGraph, outer: Apply) -> list[Tensor] | None:
    """Make one map of two in a row, since each call from PyTensor into Python takes its time."""
    sources = [part.owner for part in outer.inputs]
    inner = next((node for node in sources if node and isinstance(node.op, _Affine)), None)
    if inner is None:
        return None
    second = outer.op
    through_inner = np.zeros((len(inner.op.offset), len(second.offset)))
    parts = list(inner.inputs)
    shapes = list(inner.op.shapes_in)
    other_rows = []
    for part, shape, rows in zip(
        outer.inputs, second.shapes_in, _slices(second.shapes_in), strict=True
    ):
        if part.owner is inner:
            through_inner[inner.op.slices_out[part.index]] += second.matrix[rows]
        else:
            parts.append(part)
            shapes.append(shape)
            other_rows.append(second.matrix[rows])
    matrix = np.vstack([inner.op.matrix @ through_inner, *other_rows])
    offset = inner.op.offset @ through_inner + second.offset
    return _Affine(matrix, offset, shapes, second.shapes_out)(*parts, return_list=True)


def _product(joined: Tensor, matrix: Floats) -> Tensor:
    """``joined @ matrix``. Where that only scales and reorders, an infinite element stays alone."""
    if (np.count_nonzero(matrix, axis=0) > 1).any():
        return pt.dot(joined, matrix)
    return joined[np.abs(matrix).argmax(axis=0)] * matrix.sum(axis=0)


def affine_map(
    parts: list[Tensor],
    shapes_in: Shapes,
    shapes_out: Shapes,
    *,
    matrix: Floats,
    offset: Floats | None = None,
    engine: str,
) -> list[Tensor]:
    """``joined @ matrix + offset``, cut into ``shapes_out``, where ``joined`` is all ``parts``."""
    if offset is None:
        offset = np.zeros(matrix.shape[1])
    if engine == "fused":
        return _Affine(matrix, offset, shapes_in, shapes_out)(*parts, return_list=True)
    joined = pt.specify_shape(pt.concatenate([part.ravel() for part in parts]), (len(matrix),))
    mapped = _product(joined, matrix) + offset
    return [
        mapped[place].reshape(shape)
        for place, shape in zip(_slices(shapes_out), shapes_out, strict=True)
    ]
