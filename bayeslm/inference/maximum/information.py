"""Standard errors from the observed information, for whatever the data identify."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.inference.log_density import EXTRA_RANGE, NormalPrior, Target
from bayeslm.inference.maximum.optimise import curvature, flat_threshold


@dataclass(frozen=True, eq=False)
class Information:
    """Minus the Hessian, in coordinates of unit scale. Row i of ``basis`` is coordinate i in theta."""

    matrix: Floats
    basis: Floats

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats, Floats]:
        """Eigenvalues, their directions in theta as rows, and 1 where a direction is informative."""
        eigenvalues, axes = np.linalg.eigh(self.matrix)
        return (
            eigenvalues,
            axes.T @ self.basis,
            (eigenvalues > flat_threshold(eigenvalues)).astype(float),
        )

    def standard_errors(self, function: Callable[[Floats], Floats], theta: Floats) -> Floats:
        """By the delta method. NaN where the function moves along a direction with no information."""
        eigenvalues, directions, informative = self._spectrum
        flat = flat_threshold(eigenvalues)
        variance = unknown = np.zeros(np.shape(function(theta)))
        for eigenvalue, direction, known in zip(eigenvalues, directions, informative, strict=True):
            slope = (function(theta + 1e-5 * direction) - function(theta - 1e-5 * direction)) / 2e-5
            if known:
                variance = variance + slope**2 / eigenvalue
            else:
                # A boundary direction loses its pull on the rest as fast as its own curvature.
                unknown = unknown + slope**2 / np.clip(abs(eigenvalue), 1e-3 * flat, flat)
        return np.where(unknown <= 0.1 * variance, np.sqrt(variance + unknown), np.nan)

    def draw(self, theta: Floats, draws: int, rng: np.random.Generator) -> Floats:
        """From the normal approximation, with directions that have no information held fixed."""
        eigenvalues, directions, informative = self._spectrum
        sd = informative / np.sqrt(np.maximum(eigenvalues, 1e-300))
        return theta + rng.normal(size=(draws, len(sd))) * sd @ directions


def observed_information(
    parameters: Parameterisation, target: Target, values: Floats
) -> Information:
    """The curvature of the log-likelihood, plus that of the prior if the target has one."""
    prior = target.prior
    point = prior.point(values)
    coordinates = np.arange(prior.size)
    if isinstance(prior, NormalPrior) and not prior.precision.any():
        coordinates = parameters.free
    matrix = curvature(target, point, coordinates)
    if (bounds := prior.bounds()) is not None:
        stuck = (bounds[coordinates, 1] == EXTRA_RANGE) & (
            np.abs(point[coordinates]) > EXTRA_RANGE - 1e-6
        )
        matrix[stuck], matrix[:, stuck] = 0.0, 0.0
    steps = 1e-5 * np.eye(prior.size)[coordinates]
    changes = (
        np.array([prior.values(point + step) - prior.values(point - step) for step in steps]) / 2e-5
    )
    return Information(matrix, np.ascontiguousarray(parameters.theta(changes)))
