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
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.arrays import Floats, Ints

MOST_FOLDED = 12  # Each mode that is folded costs one more gradient at every step.
_MOST_WEIGHED = 40  # of the highest maxima, whose mass is worked out
_FAR_BELOW = 25.0  # No width makes up for a maximum that is this much lower than the best.
_MOST_REDRAWS = 100
MOST_PERMUTED = 5  # states or classes
_SHALLOW = 2.0  # a dip in the log posterior that NUTS crosses unaided
_NEGLIGIBLE = 1e-3  # of the heaviest mode's mass


class Mode(NamedTuple):
    """A mode of the posterior, with the normal approximation there."""

    values: Floats
    height: float
    mass: float  # its share, by Laplace's approximation
    root: Floats  # root @ root.T is its covariance, in the prior's coordinates


def good_modes(target: Target, optima: list[Optimum]) -> list[Mode]:
    """The modes that hold more than a negligible mass, heaviest first."""
    best = optima[0]
    candidates = [
        optimum
        for optimum in optima[:_MOST_WEIGHED]
        if optimum.flaw == best.flaw and optimum.height > best.height - _FAR_BELOW
    ]
    roots = []
    log_masses = []
    for optimum in candidates:
        eigenvalues, axes = np.linalg.eigh(curvature(target, target.prior.point(optimum.values)))
        eigenvalues = np.maximum(eigenvalues, 0.05)  # No wider than a weak prior allows.
        roots.append(axes / np.sqrt(eigenvalues))
        log_masses.append(optimum.height - np.log(eigenvalues).sum() / 2)
    masses = np.exp(np.array(log_masses) - max(log_masses))
    modes = [
        Mode(values=optimum.values, height=optimum.height, mass=mass / masses.sum(), root=root)
        for optimum, mass, root in zip(candidates, masses, roots, strict=True)
        if mass > _NEGLIGIBLE
    ]
    return sorted(modes, key=lambda mode: -mode.mass)


def chain_starts(
    density: ValueAndGradient, centre: Floats, root: Floats, chains: int, seed: int
) -> list[Floats]:
    """A start for each chain: a draw from the normal approximation, pulled in where that overshoots."""
    floor = density(centre)[0] - 2 * len(centre) - 10
    starts = []
    for chain in range(chains):
        rng = stream(seed, Stream.CHAIN_STARTS, chain)
        step = root @ rng.normal(size=len(centre))
        for _ in range(_MOST_REDRAWS):
            # From a mode at the very edge of a prior's range, some directions lead straight out.
            if np.isfinite(density(centre + 1e-3 * step)[0]):
                break
            step = root @ rng.normal(size=len(centre))
        while np.abs(step).max() > 1e-8 and not density(centre + step)[0] > floor:
            step /= 2
        starts.append(centre + step)
    return starts


def _permutations(count: int) -> list[tuple[int, ...]]:
    """Every order of that many states, or for many states the rotations, which serve for an average."""
    if count <= MOST_PERMUTED:
        return list(permutations(range(count)))
    return [tuple(np.roll(range(count), k)) for k in range(count)]


def symmetries(parameters: Parameterisation, prior: Prior, values: Floats) -> Ints:
    """(renumberings, size) the orders of the prior's coordinates that leave the posterior as it is."""
    identity = np.arange(prior.size)
    space = parameters.space
    if not prior.exchangeable:
        return identity[None]
    pairs = list(product(_permutations(space.n_states), _permutations(space.n_classes)))
    states = np.array([state_order for state_order, _ in pairs])
    classes = np.array([class_order for _, class_order in pairs])
    kept = keeps_moves(parameters, states)
    # Follow where each coordinate of a point goes. Some noise makes them all differ.
    point = prior.point(values) + 1e-3 * stream(0).normal(size=prior.size)
    moved = renumber(
        parameters, np.tile(prior.values(point), (kept.sum(), 1)), states[kept], classes[kept]
    )
    orders = np.array(
        [np.abs(prior.point(other)[:, None] - point).argmin(axis=1) for other in moved]
    )
    orders = orders[(np.sort(orders) == identity).all(axis=1)]
    # A coordinate that a constraint overrides cannot be followed in this way.
    return orders if len(orders) else identity[None]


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
        """The depth of the dip on the straight way to the nearest copy of the other mode."""
        here = target.prior.point(one.values)
        copies = target.prior.point(other.values)[orders]
        there = min(copies, key=lambda copy: np.square(copy - here).sum())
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
    """The density with these modes laid on top of each other."""
    centres = np.array([target.prior.point(mode.values) for mode in modes])
    return Folded(
        target, centres, np.array([_symmetric_root(m.root @ m.root.T) for m in modes]), orders
    )


def _slopes(prior: Prior, mode: Mode) -> Floats:
    """How ``values`` moves with one sd along each axis of a mode, one in each row."""
    point = prior.point(mode.values)
    steps = [prior.values(point + 1e-4 * axis) - prior.values(point) for axis in mode.root.T]
    return np.array(steps) / 1e-4


def separation(parameters: Parameterisation, prior: Prior, mode: Mode, other: Mode) -> float:
    """The largest difference between two modes in any parameter, in their own sds."""

    def comparable(values: Floats) -> Floats:
        """The responses' parameters at mean covariates, and the chain's logits against a reference."""
        n_response = parameters.layout.slices[-3].start
        chain = parameters.values(parameters.theta(values))[..., n_response:]
        return np.concatenate([values[..., :n_response], chain], axis=-1)

    variances = [np.square(comparable(_slopes(prior, each))).sum(axis=0) for each in (mode, other)]
    sd = np.sqrt(np.mean(variances, axis=0)) + 1e-9 * parameters.layout.scale  # Some may be fixed.
    return float((np.abs(comparable(mode.values - other.values)) / sd).max(initial=0.0))


def draw_shares(parameters: Parameterisation, modes: list[Mode], draws: Floats) -> Floats:
    """The share of the draws (n, size) that lies nearest each mode, in posterior sds."""

    def sorted_theta(values: Floats) -> Floats:
        return parameters.theta(ascending(parameters, values)[0])

    theta = sorted_theta(draws)
    centres = sorted_theta(np.array([mode.values for mode in modes]))
    varies = np.ptp(theta, axis=0) > 1e-9 * np.abs(theta).max(axis=0) + 1e-14
    theta = theta[:, varies]
    whitener = np.linalg.pinv(np.atleast_2d(np.corrcoef(theta.T)), 1e-10, hermitian=True)
    gaps = (theta[:, None] - centres[:, varies]) / theta.std(axis=0)
    nearest = np.einsum("nmp,nmp->nm", gaps @ whitener, gaps).argmin(axis=1)
    return np.bincount(nearest, minlength=len(modes)) / len(theta)
