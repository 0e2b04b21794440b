"""Climbing to a local maximum: L-BFGS to get near, Newton to finish and to judge convergence."""

import math
from typing import NamedTuple

import numpy as np

from bayeslm.inference.log_density import Target, ValueAndGradient
from bayeslm.inference.maximum.quasi_newton import maximise
from bayeslm.type_names.arrays import Floats, Ints

# In standardised coordinates, a curvature below this is a standard error above 30: no information.
FLAT = 1e-3


class Summit(NamedTuple):
    """Where a climb ended."""

    values: Floats
    height: float  # the log-likelihood, plus the log prior if there is one
    converged: bool
    # Under EM: the log-likelihood at the start and after each iteration.
    trace: tuple[float, ...] = ()


def climb(
    target: Target,
    values: Floats,
    tolerance: float = 1e-10,
    steps: int = 2000,
    height: ValueAndGradient | None = None,
) -> Summit:
    """The end of an L-BFGS climb from ``values``. It stops at a relative gain under ``tolerance``.

    ``height``, if given, is climbed in place of the target, in the target's coordinates.
    """
    start = target.prior.point(values)
    bounds = target.prior.bounds()
    limits = math.inf if bounds is None else bounds[:, 1]
    # A scale for each axis saves up to half the steps. With no prior to hold the logits, though, it
    # hurries them to the boundary, and the best maximum is missed more often.
    has_prior = bool(target.prior.precision.any())
    point, top, settled = maximise(
        height or target, start, limits, tolerance, steps=steps, by_axis=has_prior
    )
    return Summit(target.prior.values(point), top, settled)


def curvature(function: ValueAndGradient, point: Floats, coordinates: Ints | None = None) -> Floats:
    """Minus the Hessian in those coordinates, by central differences of the exact gradient."""
    coordinates = np.arange(len(point)) if coordinates is None else coordinates
    step = np.zeros(len(point))
    rows = []
    for index in coordinates:
        step[index] = 1e-5
        rows.append((function(point - step)[1] - function(point + step)[1])[coordinates] / 2e-5)
        step[index] = 0.0
    matrix = np.nan_to_num(np.reshape(rows, (len(rows), len(rows))), posinf=0.0, neginf=0.0)
    return (matrix + matrix.T) / 2


def flat_threshold(eigenvalues: Floats) -> float:
    """The curvature below which a direction is flat: ``FLAT``, or else the differences' error."""
    return max(FLAT, 1e-11 * float(np.abs(eigenvalues).max(initial=0)))


class _NewtonStep(NamedTuple):
    direction: Floats
    gain: float  # that a quadratic would give
    from_saddle: bool


def _newton_step(target: Target, point: Floats, gradient: Floats, inside: Ints) -> _NewtonStep:
    """A step in the coordinates ``inside`` their bounds. From a saddle it also goes off sideways."""
    eigenvalues, axes = np.linalg.eigh(curvature(target, point, inside))
    flat = flat_threshold(eigenvalues)
    slope = gradient[inside] @ axes
    lengths = slope / np.maximum(np.abs(eigenvalues), flat)
    gain = slope @ lengths / 2
    from_saddle = bool(eigenvalues[0] < -10 * flat)
    if from_saddle:
        lengths[0] += math.copysign(1.0, slope[0])
    direction = np.zeros(len(point))
    direction[inside] = axes @ lengths
    return _NewtonStep(direction, gain, from_saddle)


def finish(target: Target, values: Floats) -> Summit:
    """The maximum near ``values``, to full precision.

    It has converged if no Newton step, and no direction of negative curvature, gains anything.
    """
    prior = target.prior
    point = prior.point(climb(target, values, tolerance=1e-14).values)
    bounds = prior.bounds()
    limit = np.inf if bounds is None else bounds[:, 1]
    height, gradient = target(point)
    for _ in range(8):
        inside = np.flatnonzero(np.abs(point) < limit - 1e-9)
        step = _newton_step(target, point, gradient, inside)
        if not step.from_saddle and step.gain < 1e-9 + 1e-15 * abs(height):
            break
        trials = (np.clip(point + 0.25**k * step.direction, -limit, limit) for k in range(8))
        higher = next((trial for trial in trials if target(trial)[0] > height), None)
        if higher is None:
            break
        settled = not step.from_saddle and step.gain < 1e-6
        point = higher
        if not settled:
            point = prior.point(climb(target, prior.values(higher), 1e-14).values)
        height, gradient = target(point)
        if settled:
            break
    converged = bool(step.gain < 1e-3 and not step.from_saddle)
    return Summit(prior.values(point), height, converged)
