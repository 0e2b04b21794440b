"""Where each block of parameters lies in the flat vector that the likelihood takes.

That vector, ``values`` throughout the package, is in the user's units, in the centred coordinates
of ``assembly.coordinates``. It holds a logit for every state, with no reference, so that no state
is special.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bayeslm.type_names.arrays import Floats

BlockArray = Any  # of values, of their positions, or a tensor under the scan


class ResponseParameters(NamedTuple):
    """The blocks of one response, which has M linear predictors and A extra parameters."""

    coef: BlockArray  # (M, shared terms)
    state_coef: BlockArray  # (J, M, varying terms)
    class_coef: BlockArray  # (classes, M), or (0, M) without classes
    extra: BlockArray  # (J or 1, A)
    # What one sd of each random effect adds to each predictor. Those of the model's first
    # predictor are the effects' sds. They are in logs, which fixes the effects' signs.
    log_sd: BlockArray  # (effects,) in the first response, otherwise (0,)
    loading: BlockArray  # (other predictors * effects,)
    # It is stored with the first response, and every response sees that one block.
    correlation: BlockArray  # (pairs of effects,) as inverse tanh


class Parameters(NamedTuple):
    """All the blocks of a model."""

    responses: list[ResponseParameters]
    membership: BlockArray  # (1, classes, terms)
    initial: BlockArray  # (1, J, terms)
    transition: BlockArray  # (H, J, terms)

    @classmethod
    def of(cls, blocks: Sequence[BlockArray]) -> "Parameters":
        """From the blocks in the order of the flat vector."""
        *of_responses, membership, initial, transition = blocks
        size = len(ResponseParameters._fields)
        correlation = of_responses[size - 1]
        responses = [
            ResponseParameters._make([*of_responses[first : first + size - 1], correlation])
            for first in range(0, len(of_responses), size)
        ]
        return cls(responses, membership, initial, transition)

    @property
    def chain(self) -> tuple[BlockArray, BlockArray, BlockArray]:
        """The chain's blocks, in the order of ``Chain.parts``."""
        return self.membership, self.initial, self.transition


@dataclass(frozen=True, eq=False)
class Layout:
    """The blocks' shapes, and the typical centre and size of each element of ``values``.

    Optimisers and samplers work on ``(values - shift) / scale``, which is of order one.
    """

    shapes: tuple[tuple[int, ...], ...]
    shift: Floats
    scale: Floats

    @property
    def size(self) -> int:
        return len(self.shift)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each block lies."""
        bounds = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return [slice(start, end) for start, end in pairwise(bounds)]

    def split(self, values: BlockArray) -> Parameters:
        """Views of (..., size) as blocks."""
        batch = values.shape[:-1]
        pairs = zip(self.slices, self.shapes, strict=True)
        return Parameters.of([values[..., part].reshape(*batch, *shape) for part, shape in pairs])

    @cached_property
    def positions(self) -> Parameters:
        """Blocks that hold each element's place in ``values``."""
        return self.split(np.arange(self.size))

    def standardise(self, values: Floats) -> Floats:
        return (values - self.shift) / self.scale

    def restore(self, standard: Floats) -> Floats:
        """The inverse of ``standardise``."""
        return standard * self.scale + self.shift
