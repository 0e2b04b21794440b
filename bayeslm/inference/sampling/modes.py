"""The posterior's modes: where chains start, and whether the draws are split between them."""

from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from bayeslm.assembly.ordering import ascending, keeps_moves, renumber
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.inference.log_density import Prior, Target, ValueAndGradient
from bayeslm.inference.maximum.optima import Optimum
from bayeslm.inference.maximum.optimise import curvature
from bayeslm.inference.sampling.folding import Folded
from bayeslm.running.seeds import stream
from bayeslm.type_names.arrays import Floats, Ints

_MOST_MODES = 6
MOST_PERMUTED = 5  # states or classes
_SHALLOW = 2.0  # a dip in the log posterior that NUTS crosses unaided
_NEGLIGIBLE = 1e-3  # of the heaviest mode's mass


class Mode(NamedTuple):
    values: Floats
    height: float
    mass: float  # its share, by Laplace's approximation
    root: Floats  # root @ root.T is its covariance, in the prior's coordinates


def good_modes(target: Target, optima: list[Optimum]) -> list[Mode]:
    """The modes that hold more than a negligible mass, heaviest first."""
    modes = []
    for optimum in [o for o in optima if o.flaw == optima[0].flaw][:_MOST_MODES]:
        eigenvalues, axes = np.linalg.eigh(curvature(target, target.prior.point(optimum.values)))
        eigenvalues = np.maximum(eigenvalues, 0.05)  # No wider than a weak prior allows.
        log_mass = optimum.height - np.log(eigenvalues).sum() / 2
        modes.append(Mode(optimum.values, optimum.height, log_mass, axes / np.sqrt(eigenvalues)))
    masses = np.exp([mode.mass - max(m.mass for m in modes) for mode in modes])
    kept = [
        mode._replace(mass=m / masses.sum())
        for mode, m in zip(modes, masses, strict=True)
        if m > _NEGLIGIBLE
    ]
    return sorted(kept, key=lambda mode: -mode.mass)


def chain_starts(
    density: ValueAndGradient, centre: Floats, root: Floats, chains: int, seed: int
) -> list[Floats]:
    """Scattered by the normal approximation, and pulled in where that overshoots."""
    starts, floor = [], density(centre)[0] - 2 * len(centre) - 10
    for chain in range(chains):
        step = root @ stream(seed, 4, chain).normal(size=len(centre))
        while np.abs(step).max() > 1e-8 and not density(centre + step)[0] > floor:
            step /= 2
        starts.append(centre + step)
    return starts


def _permutations(count: int) -> list[tuple[int, ...]]:
    """All of them, or for many states the rotations, which serve for an average."""
    if count <= MOST_PERMUTED:
        return list(permutations(range(count)))
    return [tuple(np.roll(range(count), k)) for k in range(count)]


def symmetries(parameters: Parameterisation, prior: Prior, values: Floats) -> Ints:
    """(renumberings, size) the orders of the prior's coordinates that leave the posterior as it is."""
    identity, space = np.arange(prior.size), parameters.space
    if not prior.exchangeable:
        return identity[None]
    pairs = list(product(_permutations(space.n_states), _permutations(space.n_classes)))
    states, classes = (np.array(part) for part in zip(*pairs, strict=True))
    kept = keeps_moves(parameters, states)
    point = prior.point(values) + 1e-3 * stream(0).normal(size=prior.size)  # No two are equal.
    moved = renumber(
        parameters, np.tile(prior.values(point), (kept.sum(), 1)), states[kept], classes[kept]
    )
    orders = np.array(
        [np.abs(prior.point(other)[:, None] - point).argmin(axis=1) for other in moved]
    )
    return orders[(np.sort(orders) == identity).all(axis=1)]


def _symmetric_root(covariance: Floats) -> Floats:
    eigenvalues, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(eigenvalues) @ axes.T


def pooled_root(modes: list[Mode], orders: Ints) -> Floats:
    """A square root of the modes' covariance, averaged over the modes and over renumberings.

    One mode's own covariance would make the sampler diverge wherever states swap or overlap.
    """
    covariance = np.average(
        [m.root @ m.root.T for m in modes], axis=0, weights=[m.mass for m in modes]
    )
    return _symmetric_root(np.mean([covariance[np.ix_(o, o)] for o in orders], axis=0))


def basins(target: Target, modes: list[Mode], orders: Ints) -> list[Mode]:
    """The heaviest mode of each group that a chain can cross by itself, with the group's mass."""

    def valley(one: Mode, other: Mode) -> float:
        here, there = target.prior.point(one.values), target.prior.point(other.values)
        there = min(there[orders], key=lambda copy: np.square(copy - here).sum())
        path = [target(here + share * (there - here))[0] for share in np.linspace(0, 1, 21)]
        return min(one.height, other.height) - min(path)

    groups: list[Mode] = []
    for mode in modes:
        near = [k for k, leader in enumerate(groups) if valley(leader, mode) < _SHALLOW]
        if near:
            groups[near[0]] = groups[near[0]]._replace(mass=groups[near[0]].mass + mode.mass)
        else:
            groups.append(mode)
    return groups


def fold(target: Target, modes: list[Mode], orders: Ints) -> Folded:
    centres = np.array([target.prior.point(mode.values) for mode in modes])
    return Folded(
        target, centres, np.array([_symmetric_root(m.root @ m.root.T) for m in modes]), orders
    )


def separation(parameters: Parameterisation, prior: Prior, mode: Mode, other: Mode) -> float:
    """The largest difference between two modes in a response parameter, in their own sds."""
    responses = slice(parameters.layout.slices[-3].start)

    def variance(one: Mode) -> Floats:
        point = prior.point(one.values)
        steps = [prior.values(point + 1e-4 * axis) - prior.values(point) for axis in one.root.T]
        return np.sum(np.square(steps), axis=0) / 1e-8

    sd = (
        np.sqrt((variance(mode) + variance(other)) / 2) + 1e-9 * parameters.layout.scale
    )  # Some may be fixed.
    return float((np.abs(mode.values - other.values) / sd)[responses].max(initial=0.0))


def draw_shares(parameters: Parameterisation, modes: list[Mode], draws: Floats) -> Floats:
    """The share of the draws (n, size) that lies nearest each mode, in posterior sds."""
    theta, centres = (
        np.delete(
            parameters.theta(ascending(parameters, values)[0]), list(parameters.fixed), axis=1
        )
        for values in (draws, np.array([mode.values for mode in modes]))
    )
    whitener = np.linalg.pinv(np.atleast_2d(np.corrcoef(theta.T)), hermitian=True)
    gaps = (theta[:, None] - centres) / theta.std(axis=0)
    nearest = np.einsum("nmp,nmp->nm", gaps @ whitener, gaps).argmin(axis=1)
    return np.bincount(nearest, minlength=len(modes)) / len(theta)
