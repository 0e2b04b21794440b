"""Where each block of parameters lies in the flat vector that the likelihood takes.

That vector, ``values`` throughout the package, is in the user's units, in the centred coordinates
of ``assembly.coordinates``. It holds a logit for every state, with no reference, so that no state is special.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayeslm.type_names.arrays import Floats

BlockArray = Any  # of values, of their positions, or a tensor under the scan


class ResponseParameters(NamedTuple):
    coef: BlockArray  # (M, shared terms)
    state_coef: BlockArray  # (J, M, varying terms)
    class_coef: BlockArray  # (classes, M), or (0, M) without classes
    extra: BlockArray  # (J or 1, A)
    # What one sd of the random intercept adds to each predictor. The model's very first is in logs,
    # which fixes the intercept's sign.
    log_sd: BlockArray  # (1,) or (0,)
    loading: BlockArray  # the other predictors', or (0,) without a random intercept


class Parameters(NamedTuple):
    responses: list[ResponseParameters]
    membership: BlockArray  # (1, classes, terms)
    initial: BlockArray  # (1, J, terms)
    transition: BlockArray  # (H, J, terms)

    @classmethod
    def of(cls, blocks: Sequence[BlockArray]) -> "Parameters":
        n = len(ResponseParameters._fields)
        responses = [ResponseParameters(*blocks[i : i + n]) for i in range(0, len(blocks) - 3, n)]
        return cls(responses, *blocks[-3:])

    @property
    def blocks(self) -> list[BlockArray]:
        return [*(block for response in self.responses for block in response), *self[1:]]


@dataclass(frozen=True, eq=False)
class Layout:
    """Optimisers and samplers work on ``(values - shift) / scale``, which is of order one."""

    shapes: tuple[tuple[int, ...], ...]
    shift: Floats
    scale: Floats

    @property
    def size(self) -> int:
        return len(self.shift)

    @cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]

    def split(self, values: BlockArray) -> Parameters:
        """Views of (..., size) as blocks."""
        batch = values.shape[:-1]
        pairs = zip(self.slices, self.shapes, strict=True)
        return Parameters.of([values[..., part].reshape(*batch, *shape) for part, shape in pairs])

    @cached_property
    def positions(self) -> Parameters:
        return self.split(np.arange(self.size))

    def standardise(self, values: Floats) -> Floats:
        return (values - self.shift) / self.scale

    def restore(self, standard: Floats) -> Floats:
        return standard * self.scale + self.shift
