"""The posterior's modes: where chains start, and whether the draws are split between them."""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.assembly.ordering import ascending, keeps_moves, renumber
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.inference.log_density import NormalPrior, Prior, Target
from bayeslm.inference.maximum.optimise import curvature
from bayeslm.inference.maximum.search import Optimum
from bayeslm.seeds import stream

_MOST_MODES = 6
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


def chain_starts(target: Target, modes: list[Mode], chains: int, seed: int) -> list[Floats]:
    """The modes in turn, each scattered by its own normal approximation."""
    starts = []
    for chain in range(chains):
        mode = modes[chain % len(modes)]
        centre = target.prior.point(mode.values)
        step = mode.root @ stream(seed, 4, chain).normal(size=len(centre))
        while (
            np.abs(step).max() > 1e-8
            and not target(centre + step)[0] > mode.height - 2 * len(centre) - 10
        ):
            step /= 2
        starts.append(centre + step)
    return starts


def pooled_root(parameters: Parameterisation, prior: Prior, modes: list[Mode]) -> Floats:
    """A square root of the modes' covariance, averaged over the modes and over renumberings.

    One mode's own covariance would make the sampler diverge wherever states swap or overlap.
    """
    if not isinstance(prior, NormalPrior):
        return np.eye(prior.size)
    J = parameters.space.n_states
    states = np.array(
        list(permutations(range(J))) if J <= 5 else [np.roll(range(J), k) for k in range(J)]
    )
    states = states[keeps_moves(parameters, states)]
    classes = np.tile(np.arange(parameters.space.n_classes), (len(states), 1))
    positions = np.tile(np.arange(prior.size, dtype=float), (len(states), 1))
    covariance = np.sum([mode.mass * mode.root @ mode.root.T for mode in modes], axis=0)
    orders = renumber(parameters, positions, states, classes).astype(np.int64)
    eigenvalues, axes = np.linalg.eigh(sum(covariance[np.ix_(o, o)] for o in orders) / len(orders))
    return axes * np.sqrt(eigenvalues) @ axes.T


def separation(parameters: Parameterisation, prior: Prior, mode: Mode, other: Mode) -> float:
    """The largest difference between two modes in a response parameter, in their own sds."""
    responses = slice(parameters.layout.slices[-3].start)

    def variance(one: Mode) -> Floats:
        point = prior.point(one.values)
        steps = [prior.values(point + 1e-4 * axis) - prior.values(point) for axis in one.root.T]
        return np.sum(np.square(steps), axis=0) / 1e-8

    sd = np.sqrt((variance(mode) + variance(other)) / 2)
    return float((np.abs(mode.values - other.values) / sd)[responses].max())


def draw_shares(parameters: Parameterisation, modes: list[Mode], draws: Floats) -> Floats:
    """The share of the draws (n, size) that lies nearest each mode, in posterior sds."""
    theta = parameters.theta(ascending(parameters, draws)[0])
    centres = parameters.theta(np.array([mode.values for mode in modes]))
    whitener = np.linalg.pinv(np.atleast_2d(np.corrcoef(theta.T)), hermitian=True)
    gaps = (theta[:, None] - centres) / theta.std(axis=0)
    nearest = np.einsum("nmp,nmp->nm", gaps @ whitener, gaps).argmin(axis=1)
    return np.bincount(nearest, minlength=len(modes)) / len(theta)
