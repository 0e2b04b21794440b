"""Scratch memory that one thread's chunks share."""

import math

import numpy as np

from bayeslm.likelihood.layout import Layout
from bayeslm.numerics.lanes import aligned
from bayeslm.type_names.arrays import Floats


class Buffers:
    """The parameters and their gradient, flat and in blocks, and a pool of named arrays."""

    def __init__(self, layout: Layout) -> None:
        self.values = np.zeros(layout.size)
        self.gradient = np.zeros(layout.size)
        self.params = layout.split(self.values)
        self.score = layout.split(self.gradient)
        self._pool: dict[object, Floats] = {}

    def view(self, name: object, *shape: int) -> Floats:
        """An array of that shape, which may share its memory with others of the same name."""
        size = math.prod(shape)
        if name not in self._pool or len(self._pool[name]) < size:
            self._pool[name] = aligned(size + size // 8)  # The next chunk may be a little larger.
        return self._pool[name][:size].reshape(shape)
