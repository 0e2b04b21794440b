"""Scratch memory that one thread's chunks share."""

import math

import numpy as np

from bayeslm.likelihood.layout import Layout
from bayeslm.numerics.lanes import aligned
from bayeslm.type_names.arrays import Floats


class Buffers:
    def __init__(self, layout: Layout) -> None:
        self.values, self.gradient = np.zeros(layout.size), np.zeros(layout.size)
        self.params, self.score = layout.split(self.values), layout.split(self.gradient)
        self._pool: dict[object, Floats] = {}

    def view(self, name: object, *shape: int) -> Floats:
        size = math.prod(shape)
        if name not in self._pool or len(self._pool[name]) < size:
            self._pool[name] = aligned(size + size // 8)
        return self._pool[name][:size].reshape(shape)
