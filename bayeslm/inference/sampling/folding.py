"""Letting NUTS move between modes, by laying them on top of each other.

Mode k maps z to x = centre_k + root_k z. With shares r_k(x) that sum to one, the density of z is

    q(z) = sum over k of p(x_k) r_k(x_k) |root_k|.

Choosing k in proportion to its term then gives x exactly the density p, whatever the centres, roots
and shares are. They only decide how well the chain mixes. The shares run over every renumbering of
the states too, and only one copy of each mode is kept, so that label switching cannot count a mode twice.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslm.inference.log_density import ValueAndGradient
from bayeslm.type_names.arrays import Floats, Ints

_DF = 6.0  # Heavy tails keep the walls between the shares gentle.


@dataclass(frozen=True, eq=False)
class Folded:
    target: ValueAndGradient
    centres: Floats  # (modes, size)
    roots: Floats  # (modes, size, size), symmetric
    orders: Ints  # (renumberings, size), the identity first

    @property
    def is_cheap_to_copy(self) -> bool:
        return getattr(self.target, "is_cheap_to_copy", False)

    @cached_property
    def _copies(self) -> tuple[Floats, Floats, Floats]:
        """For each mode under each renumbering: its whitener, its centre whitened, its log volume."""
        inverses = np.linalg.inv(self.roots)
        whiteners = np.array(
            [inverse[:, np.argsort(order)] for inverse in inverses for order in self.orders]
        )
        centres = np.einsum("kij,kj->ki", inverses, self.centres).repeat(len(self.orders), axis=0)
        volumes = np.linalg.slogdet(self.roots)[1].repeat(len(self.orders))
        return whiteners.reshape(-1, self.centres.shape[1]), centres, volumes

    def _terms(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """For each mode: its point, the log of its term, and that term's gradient in x."""
        (whiteners, centres, volumes), power = self._copies, (_DF + len(z)) / 2
        points = self.centres + self.roots @ z
        white = (points @ whiteners.T).reshape(len(points), *centres.shape) - centres
        spread = _DF + np.einsum("kci,kci->kc", white, white)
        kernels = -power * np.log(spread) - volumes
        top = kernels.max(axis=1, keepdims=True)
        shares = np.exp(kernels - top)
        total = shares.sum(axis=1, keepdims=True)
        modes = np.arange(len(points))
        own = modes, modes * len(self.orders)
        logs = (kernels - top - np.log(total))[own] + volumes[own[1]]
        shares /= total
        shares[own] -= 1
        gradients = (white * (2 * power * shares / spread)[..., None]).reshape(
            len(points), -1
        ) @ whiteners
        for k, point in enumerate(points):
            value, gradient = self.target(point)
            usable = math.isfinite(value + gradient @ gradient)
            logs[k] += value if usable else -math.inf
            gradients[k] += gradient if usable else 0.0
        return points, logs, gradients

    def __call__(self, z: Floats) -> tuple[float, Floats]:
        _, logs, gradients = self._terms(z)
        if not math.isfinite(top := logs.max()):
            return -math.inf, np.zeros(len(z))
        weights = np.exp(logs - top)
        total = weights.sum()
        return top + math.log(total), np.einsum(
            "k,ki,kij->j", weights / total, gradients, self.roots
        )

    def unfold(self, z: Floats, rng: np.random.Generator) -> Floats:
        """A draw from the target, given one from the folded density."""
        points, logs, _ = self._terms(z)
        return points[np.argmax(logs + rng.gumbel(size=len(logs)))]
