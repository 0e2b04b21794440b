"""The nodes over which a subject's random effects are integrated.

Nodes are values of z, the independent standard normals behind the effects. They lie on an even
lattice, which, unlike a Gauss rule, does not need the integrand to have a single mode.

Nodes that *cover the prior* are the same for everybody, and serve where responses are not given.
Nodes that are *placed* are moved and stretched onto each subject's own posterior. The subject's
*frame* (effects, 1 + effects) does that: z = frame[:, 0] + frame[:, 1:] @ point.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslm.type_names.arrays import Floats, Ints

MOST_EFFECTS = 3


@dataclass(frozen=True)
class Nodes:
    """A lattice of nodes. The default is the single node of a model with no random effects."""

    n_effects: int = 0
    prior_count: int = 1  # along each axis, where they cover the prior
    placed_count: int | None = None  # along each axis, if they are placed
    # Where frames are far wider than the posteriors in them: how many times more nodes each axis has.
    densities: tuple[float, ...] = ()

    @property
    def are_placed(self) -> bool:
        return self.placed_count is not None

    @property
    def count(self) -> int:
        """How many nodes lie along each axis."""
        return self.placed_count or self.prior_count

    @property
    def rough_size(self) -> int:
        """About how many nodes there are in all, without making them."""
        share_inside = {2: math.pi / 4, 3: math.pi / 6}.get(self.n_effects, 1.0)
        return round(share_inside * self.count**self.n_effects * math.prod(self.densities))

    def covering(self, count: int | None = None) -> "Nodes":
        """Nodes that cover the prior: that many along each axis, or else ``prior_count``."""
        other = Nodes(self.n_effects, count or self.prior_count) if self.n_effects else self
        return self if other == self else other

    @cached_property
    def spacing(self) -> float:
        """The distance between neighbours. More nodes lie closer, and also reach further."""
        if self.are_placed:
            return 2 * 2.7 * self.count**0.25 / self.count
        reach = 5 + math.log2((self.count - 1) / 20)
        return 2 * reach / (self.count - 1)

    @cached_property
    def spacings(self) -> Floats:
        """(effects,) the distance between neighbours along each axis."""
        return self.spacing / self._densities

    @property
    def _densities(self) -> Floats:
        return np.array(self.densities) if self.densities else np.ones(self.n_effects)

    @cached_property
    def points(self) -> Floats:
        """(nodes, effects) the lattice, without its corners, where a normal has no mass."""
        if not self.n_effects:
            return np.zeros((1, 0))
        counts = np.round(self.count * self._densities)
        mesh = np.meshgrid(*[np.arange(n) - (n - 1) / 2 for n in counts], indexing="ij")
        steps = np.stack(mesh, axis=-1).reshape(-1, self.n_effects)
        inside = np.linalg.norm(steps / self._densities, axis=1) < self.count / 2
        return steps[inside] * self.spacings

    def _check_frames(self, frames: Floats | None) -> None:
        if self.are_placed != (frames is not None):
            raise ValueError("Rows with frames need placed nodes, and others need covering ones.")

    def values(self, frames: Floats | None) -> Floats:
        """(frames or 1, nodes, effects) z at every node."""
        self._check_frames(frames)
        if frames is None:
            return self.points[None]
        lattice = np.vstack([np.ones(len(self.points)), self.points.T])
        z = frames.reshape(-1, 1 + self.n_effects) @ lattice
        return z.reshape(len(frames), self.n_effects, len(self.points)).transpose(0, 2, 1)

    def values_at(self, frames: Floats | None, nodes: Ints) -> Floats:
        """(len(nodes), effects) z at one node in each frame."""
        self._check_frames(frames)
        if frames is None:
            return self.points[nodes]
        return frames[:, :, 0] + np.einsum("sde,se->sd", frames[:, :, 1:], self.points[nodes])

    def log_weights(self, frames: Floats | None) -> Floats:
        """(frames or 1, nodes) the log of the prior mass that each node stands for."""
        z = self.values(frames)
        log_density = -0.5 * np.einsum("sqd,sqd->sq", z, z)
        if frames is None:
            return log_density - np.log(np.exp(log_density).sum())
        log_stretch = np.linalg.slogdet(frames[:, :, 1:])[1]
        log_cell = np.log(self.spacings / math.sqrt(2 * math.pi)).sum()
        return log_density + (log_stretch + log_cell)[:, None]


def prior_frames(n_subjects: int, n_effects: int) -> Floats:
    """Frames that leave the lattice where it is."""
    return np.tile(np.eye(n_effects, 1 + n_effects, 1), (n_subjects, 1, 1))
