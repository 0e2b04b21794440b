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
    values: Floats
    height: float  # the log-likelihood, plus the log prior if there is one
    converged: bool
    trace: tuple[
        float, ...
    ] = ()  # under EM: the log-likelihood at the start and after each iteration


def climb(
    target: Target,
    values: Floats,
    tolerance: float = 1e-10,
    steps: int = 2000,
    height: ValueAndGradient | None = None,
) -> Summit:
    """``height`` is climbed in place of the target, in the target's coordinates."""
    start, bounds = target.prior.point(values), target.prior.bounds()
    limits = math.inf if bounds is None else bounds[:, 1]
    point, top, settled = maximise(height or target, start, limits, tolerance, steps=steps)
    return Summit(target.prior.values(point), top, settled)


def curvature(function: ValueAndGradient, point: Floats, coordinates: Ints | None = None) -> Floats:
    """Minus the Hessian in those coordinates, by central differences of the exact gradient."""
    coordinates = np.arange(len(point)) if coordinates is None else coordinates
    step, rows = np.zeros(len(point)), []
    for index in coordinates:
        step[index] = 1e-5
        rows.append((function(point - step)[1] - function(point + step)[1])[coordinates] / 2e-5)
        step[index] = 0.0
    matrix = np.nan_to_num(np.reshape(rows, (len(rows), len(rows))), posinf=0.0, neginf=0.0)
    return (matrix + matrix.T) / 2


def flat_threshold(eigenvalues: Floats) -> float:
    """``FLAT``, or the error of the differences where that is larger."""
    return max(FLAT, 1e-11 * float(np.abs(eigenvalues).max(initial=0)))


def finish(target: Target, values: Floats) -> Summit:
    """Converged means that no Newton step, and no direction of negative curvature, gains anything."""
    values = climb(target, values, tolerance=1e-14).values
    point, bounds = target.prior.point(values), target.prior.bounds()
    low, high = (-np.inf, np.inf) if bounds is None else bounds.T
    height, gradient = target(point)
    for _ in range(8):
        inside = np.flatnonzero((point > low + 1e-9) & (point < high - 1e-9))
        eigenvalues, axes = np.linalg.eigh(curvature(target, point, inside))
        flat = flat_threshold(eigenvalues)
        slope = gradient[inside] @ axes
        lengths = slope / np.maximum(np.abs(eigenvalues), flat)
        gain, saddle = slope @ lengths / 2, eigenvalues[0] < -10 * flat
        if not saddle and gain < 1e-9 + 1e-15 * abs(height):
            break
        if saddle:
            lengths[0] += math.copysign(1.0, slope[0])
        direction = np.zeros(len(point))
        direction[inside] = axes @ lengths
        for fraction in 0.25 ** np.arange(8):
            trial = np.clip(point + fraction * direction, low, high)
            if target(trial)[0] > height:
                break
        else:
            break
        settled = not saddle and gain < 1e-6
        if not settled:
            trial = target.prior.point(climb(target, target.prior.values(trial), 1e-14).values)
        point, (height, gradient) = trial, target(trial)
        if settled:
            break
    return Summit(target.prior.values(point), height, bool(gain < 1e-3 and not saddle))
