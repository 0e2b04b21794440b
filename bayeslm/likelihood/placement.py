"""Placing each subject's nodes where their own data put their random effects.

A subject's *region* is an ellipse around every value of z that has any share of their posterior.
It is found on a lattice that starts as wide as the prior, and then closes in, or moves out, round
by round. Nothing is assumed of the posterior's shape, so the region takes in all the modes that
states give it. The nodes then fill the region.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.nodes import Nodes, prior_frames
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.arrays import Bools, Floats

_DEPTH = 11.0  # how far the log posterior falls from its peak to the region's edge
_EDGE = math.sqrt(2 * _DEPTH)  # the same for a normal posterior, in sds
_EXPLORING_COUNT = {1: 25, 2: 15, 3: 11}  # along each axis, by the number of effects
_MOMENT_COUNT = 9
_FIRST_RADIUS = 6.5  # in sds of the prior
_SMALLEST_FILL = 0.4  # of the lattice's radius: a region any smaller is not yet seen sharply
_MOST_ROUNDS = 30
_USUAL_WIDENING = 1.25  # of a region by the drift, which needs no more nodes
_MOST_DENSITY = {1: 50, 2: 30, 3: 4}  # times the usual number of nodes
_FEWEST_COVERING = 11  # along each axis
_MOST_COVERING = {1: 321, 2: 45, 3: 15}
_MOST_NUMBERS = 2_000_000  # subjects times nodes, at one time


def _radius(nodes: Nodes) -> float:
    return nodes.spacing * nodes.count / 2


def _finite(log_posterior: Floats) -> Floats:
    """With what is impossible or undefined as merely very unlikely."""
    return np.clip(np.fmax(log_posterior, -1e300), None, 1e300)


def _have_a_share(log_posterior: Floats, n_effects: int) -> Bools:
    """(subjects, nodes) the nodes that are near enough to the subject's highest.

    A peak that is narrower than the lattice can hide between nodes. How steeply the posterior falls
    from the highest node to the next few says how much deeper to look for such peaks.
    """
    log_posterior = _finite(log_posterior)
    falls = log_posterior.max(axis=1, keepdims=True) - log_posterior
    n_neighbours = 3**n_effects - 1
    steepness = np.partition(falls, n_neighbours, axis=1)[:, n_neighbours, None]
    return falls <= _DEPTH + np.maximum(steepness - 2, 0)


def _moments(shares: Floats, nodes: Nodes) -> tuple[Floats, Floats, Floats]:
    """Of each subject's shares of the lattice's cells: the mean, the axes as columns, their sds."""
    points = nodes.points
    mean = shares @ points
    products = (points[:, :, None] * points[:, None, :]).reshape(len(points), -1)
    covariance = (shares @ products).reshape(-1, nodes.n_effects, nodes.n_effects)
    covariance -= mean[:, :, None] * mean[:, None, :]
    variances, axes = np.linalg.eigh(covariance)
    return mean, axes, np.sqrt(np.maximum(variances, 0) + nodes.spacing**2 / 12)


def _ellipses(marked: Bools, nodes: Nodes) -> tuple[Floats, Floats, Floats]:
    """Around each subject's marked points: the centre, the axes as columns, and their radii."""
    _, axes, sds = _moments(marked / marked.sum(axis=1, keepdims=True), nodes)
    subjects, own_nodes = np.nonzero(marked)
    firsts = np.flatnonzero(np.diff(subjects, prepend=-1))
    along_axes = np.einsum("pd,pde->pe", nodes.points[own_nodes], axes[subjects])

    # Modes of unequal size pull the mean aside, so the centre is midway between the extremes.
    middle = (np.minimum.reduceat(along_axes, firsts) + np.maximum.reduceat(along_axes, firsts)) / 2
    standardised = (along_axes - middle[subjects]) / sds[subjects]
    squared_distances = np.einsum("pe,pe->p", standardised, standardised)
    furthest = np.sqrt(np.maximum.reduceat(squared_distances, firsts))
    if_filled = math.sqrt(nodes.n_effects + 2)  # the radius of a full ellipse, in its own sds
    radii = np.maximum(furthest, if_filled)[:, None] * sds
    return np.einsum("sde,se->sd", axes, middle), axes, radii


def _within(frames: Floats, centres: Floats, stretches: Floats) -> Floats:
    """Frames that are given in the lattice of other ``frames``, in terms of z."""
    inner = np.concatenate([centres[..., None], stretches], axis=2)
    result = frames[:, :, 1:] @ inner
    result[:, :, 0] += frames[:, :, 0]
    return result


def _explore(problem: Problem, anchors: Floats) -> tuple[Floats, Floats, Bools]:
    """One round: the regions as this lattice sees them, frames for the next, and who needs none."""
    assert problem.frames is not None
    nodes = problem.space.nodes
    likelihood = FusedLikelihood(problem, with_terms=False)
    radius = _radius(nodes)
    on_rim = np.linalg.norm(nodes.points, axis=1) > radius - nodes.spacing
    marked = np.zeros((len(problem.lengths), len(nodes.points)), bool)
    peak_is_outside = np.zeros(len(marked), bool)
    for values in anchors:
        log_posterior = likelihood.node_log_posterior(values)
        marked |= _have_a_share(log_posterior, nodes.n_effects)
        peak_is_outside |= on_rim[log_posterior.argmax(axis=1)]
    centres, axes, radii = _ellipses(marked, nodes)
    regions = _within(problem.frames, centres, axes * radii[:, None] / _EDGE)

    is_cut_off = marked[:, on_rim].any(axis=1)
    is_settled = ~is_cut_off & (radii.min(axis=1) >= _SMALLEST_FILL * radius)
    next_radii = 1.2 * radii + nodes.spacing
    next_radii[is_cut_off] *= 1.4
    next_radii[peak_is_outside] = np.maximum(next_radii[peak_is_outside], 1.3 * radius)
    next_frames = _within(problem.frames, centres, axes * next_radii[:, None] / radius)
    return regions, next_frames, is_settled


def find_regions(problem: Problem, anchors: Floats) -> Floats:
    """Each subject's region at all of these parameters (anchors, size), as a frame.

    For a normal posterior, that frame is its mean and a root of its covariance.
    """
    problem = problem.plain()
    n_effects = problem.space.nodes.n_effects
    nodes = replace(problem.space.nodes, placed_count=_EXPLORING_COUNT[n_effects], densities=())
    n_subjects = len(problem.lengths)
    regions = prior_frames(n_subjects, n_effects)
    frames = regions * _FIRST_RADIUS / _radius(nodes)
    batch_size = _MOST_NUMBERS // len(nodes.points)
    for first in range(0, n_subjects, batch_size):
        unsettled = np.arange(first, min(first + batch_size, n_subjects))
        for _ in range(_MOST_ROUNDS):
            part = problem if len(unsettled) == n_subjects else problem.take(unsettled)
            found = _explore(part.with_nodes(nodes, frames[unsettled]), anchors)
            regions[unsettled], frames[unsettled], is_settled = found
            unsettled = unsettled[~is_settled]
            if not len(unsettled):
                break
    return regions


def _moment_regions(problem: Problem, values: Floats) -> Floats:
    """Each subject's posterior mean and a root of its covariance, as a frame.

    It is far quicker than ``find_regions``, and would do as well if every posterior were normal.
    """
    problem = problem.plain()
    n_effects = problem.space.nodes.n_effects
    nodes = replace(problem.space.nodes, placed_count=_MOMENT_COUNT, densities=())
    frames = prior_frames(len(problem.lengths), n_effects)
    for _ in range(_MOST_ROUNDS):
        likelihood = FusedLikelihood(problem.with_nodes(nodes, frames), with_terms=False)
        shares = special.softmax(_finite(likelihood.node_log_posterior(values)), axis=1)
        means, axes, sds = _moments(shares, nodes)
        is_far = np.linalg.norm(means, axis=1) > _radius(nodes) - 1.5 * nodes.spacing
        sds[is_far] = 1.5
        frames = _within(frames, means, axes * sds[:, None])
        # A subject whose whole posterior is on one node has the sd of a cell, 0.29 of the spacing.
        if not is_far.any() and np.median(sds[:, 0]) > 0.35 * nodes.spacing:
            break
    return frames


def _with_drift(centres: Floats, sds: Floats, drift: float) -> Floats:
    """(subjects, effects) the regions' sds, with room for parameters other than the anchors.

    An error in the mean moves a subject's z by as much, and one in an sd moves it in proportion to
    z, each as far as their own data rather than the prior decide z. ``drift`` is the size of the
    former, in sds of the prior.
    """
    shifts = drift * np.sqrt(1 + np.square(centres).sum(axis=1, keepdims=True) / 2)
    return sds + shifts * np.maximum(1 - sds**2, 0) / _EDGE


def _densities(sds: Floats, wider: Floats) -> tuple[float, ...]:
    """How many times more nodes each axis needs for frames that are so much wider."""
    ratios = (wider / sds).max(axis=0)
    return tuple(max(round(float(ratio) / _USUAL_WIDENING, 1), 1.0) for ratio in ratios)


@dataclass(frozen=True, eq=False)
class Placement:
    """The frames of a problem's subjects, which any number of nodes can fill."""

    problem: Problem
    frames: Floats
    densities: tuple[float, ...]  # see ``Nodes``
    of_completions: "Placement | None"
    room: float = 1.0  # the share of the drift that was asked for, which the frames allow

    @classmethod
    def at(
        cls,
        problem: Problem,
        anchors: Floats,
        drift: float,
        factor: float = 1.0,
        roughly: bool = False,
    ) -> "Placement":
        """For parameters within ``drift`` of any of the anchors, if that takes few enough nodes.

        ``factor`` widens the frames further, with no more nodes, but not beyond the prior.
        ``roughly`` takes each posterior to have one mode, and uses only the first anchor.
        """
        of_completions = None
        if problem.completions is not None:
            of_completions = cls.at(problem.completions.problem, anchors, drift, factor, roughly)
        regions = (
            _moment_regions(problem, anchors[0]) if roughly else find_regions(problem, anchors)
        )
        centres = regions[:, :, 0]
        stretches = regions[:, :, 1:]
        variances, axes = np.linalg.eigh(stretches @ stretches.transpose(0, 2, 1))
        sds = np.sqrt(np.maximum(variances, 1e-24))
        room = 1.0
        while True:
            wider = _with_drift(centres, sds, room * drift)
            densities = _densities(sds, wider)
            if math.prod(densities) <= _MOST_DENSITY[len(densities)]:
                break
            room *= 0.7
        wider = np.maximum(wider, np.minimum(factor * sds, 1.0))
        densities = _densities(factor * sds, wider)
        frames = np.concatenate([centres[..., None], axes * wider[:, None]], axis=2)
        return cls(problem, frames, densities, of_completions, room)

    @classmethod
    def of(cls, placed: Problem) -> "Placement":
        """The frames that a problem on placed nodes has."""
        assert placed.frames is not None
        of_completions = placed.completions and cls.of(placed.completions.problem)
        return cls(placed, placed.frames, placed.space.nodes.densities, of_completions)

    def filled(self, nodes: Nodes) -> Problem:
        """The problem on placed nodes, with the counts of ``nodes`` and no less than their density."""
        densities = self.densities
        if densities and nodes.densities:
            densities = tuple(map(max, densities, nodes.densities))
        problem = self.problem.with_nodes(replace(nodes, densities=densities), self.frames)
        if self.of_completions is None or problem.completions is None:
            return problem
        completions = problem.completions._replace(problem=self.of_completions.filled(nodes))
        return replace(problem, completions=completions)


@dataclass(frozen=True, eq=False)
class NodePlan:
    """What a fit settled on, with which the nodes of any subject can be placed."""

    nodes: Nodes
    anchors: Floats  # (anchors, size) the values near which the nodes are accurate
    drift: float  # how far from the anchors: see ``_with_drift``
    is_cramped: bool = False  # whether the fit's own subjects had far less room than that
    is_checked: bool = False  # whether more nodes were seen to change nothing, near the estimate

    def place(self, problem: Problem) -> Problem:
        """The problem, with each subject's nodes placed on their own data."""
        return Placement.at(problem, self.anchors, self.drift).filled(self.nodes)


def node_distances(problem: Problem) -> Floats:
    """(subjects,) the least distance between each subject's nodes, in sds of the prior."""
    spacings = problem.space.nodes.spacings
    if problem.frames is None:
        return np.full(len(problem.lengths), spacings.min())
    # The columns of a frame are at right angles.
    return (np.linalg.norm(problem.frames[:, :, 1:], axis=1) * spacings).min(axis=1)


def covering_count(n_effects: int, distance: float, most: int) -> int:
    """The fewest nodes along an axis that cover the prior at that distance, up to ``most``."""
    counts = range(_FEWEST_COVERING, most, 2)
    return next((count for count in counts if Nodes(n_effects, count).spacing <= distance), most)


def resolving_count(placed: Problem) -> int:
    """How many nodes along an axis cover the prior as closely as most subjects' own lie."""
    nodes = placed.space.nodes
    distance = float(np.quantile(node_distances(placed), 0.25))
    return covering_count(nodes.n_effects, distance, _MOST_COVERING[nodes.n_effects])
