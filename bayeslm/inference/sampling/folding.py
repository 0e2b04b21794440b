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
from typing import NamedTuple

import numpy as np

from bayeslm.inference.log_density import ValueAndGradient
from bayeslm.type_names.arrays import Floats, Ints

_DF = (
    6.0  # Of the Student t's that give the shares. Heavy tails keep the walls between them gentle.
)


class _Copies(NamedTuple):
    """Each mode under each renumbering of the states."""

    whiteners: Floats  # (copies * size, size): their inverse roots, stacked
    centres: Floats  # (copies, size), whitened
    log_volumes: Floats  # (copies,)


@dataclass(frozen=True, eq=False)
class Folded:
    """The log of q(z), and its gradient."""

    target: ValueAndGradient
    centres: Floats  # (modes, size)
    roots: Floats  # (modes, size, size), symmetric
    orders: Ints  # (renumberings, size), the identity first

    @property
    def is_cheap_to_copy(self) -> bool:
        return getattr(self.target, "is_cheap_to_copy", False)

    @cached_property
    def _copies(self) -> _Copies:
        n_orders, size = self.orders.shape
        inverses = np.linalg.inv(self.roots)
        whiteners = [inverse[:, np.argsort(order)] for inverse in inverses for order in self.orders]
        return _Copies(
            whiteners=np.array(whiteners).reshape(-1, size),
            centres=np.einsum("kij,kj->ki", inverses, self.centres).repeat(n_orders, axis=0),
            log_volumes=np.linalg.slogdet(self.roots)[1].repeat(n_orders),
        )

    def _log_shares(self, points: Floats) -> tuple[Floats, Floats]:
        """For each mode k: the log of r_k(x_k) |root_k|, and its gradient in x."""
        copies = self._copies
        n_modes, size = points.shape
        power = (_DF + size) / 2
        white = (points @ copies.whiteners.T).reshape(n_modes, -1, size) - copies.centres
        spread = _DF + np.einsum("kci,kci->kc", white, white)
        log_t = -power * np.log(spread) - copies.log_volumes
        log_t -= log_t.max(axis=1, keepdims=True)
        shares = np.exp(log_t)
        total = shares.sum(axis=1, keepdims=True)

        modes = np.arange(n_modes)
        own_copy = modes * len(self.orders)
        logs = (log_t - np.log(total))[modes, own_copy] + copies.log_volumes[own_copy]
        shares /= total
        shares[modes, own_copy] -= 1
        pulls = white * (2 * power * shares / spread)[..., None]
        return logs, pulls.reshape(n_modes, -1) @ copies.whiteners

    def _terms(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """For each mode: its point, the log of its term, and that term's gradient in x."""
        points = self.centres + self.roots @ z
        logs, gradients = self._log_shares(points)
        for k, point in enumerate(points):
            value, gradient = self.target(point)
            if math.isfinite(value + gradient @ gradient):
                logs[k] += value
                gradients[k] += gradient
            else:
                logs[k] = -math.inf
        return points, logs, gradients

    def __call__(self, z: Floats) -> tuple[float, Floats]:
        _, logs, gradients = self._terms(z)
        top = logs.max()
        if not math.isfinite(top):
            return -math.inf, np.zeros(len(z))
        weights = np.exp(logs - top)
        total = weights.sum()
        gradient = np.einsum("k,ki,kij->j", weights / total, gradients, self.roots)
        return top + math.log(total), gradient

    def unfold(self, z: Floats, rng: np.random.Generator) -> Floats:
        """A draw from the target, given one from the folded density."""
        points, logs, _ = self._terms(z)
        return points[np.argmax(logs + rng.gumbel(size=len(logs)))]
