"""The deviance of an MMRM as a function of its covariance parameters, and the way down it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayeslm.analysis.mmrm.covariances import Covariance, correlation_of
from bayeslm.analysis.mmrm.likelihood import PatternSums, Solution
from bayeslm.type_names.arrays import Floats

_SINGULAR = 1e-11  # the smallest eigenvalue of a correlation matrix that counts as positive
_SETTLED = 1e-10  # the fall in the deviance that one more step would bring
_SETTLED_BUT_FOR_ROUNDING = 1e-5
_SCORING_STEPS = 4
_MOST_STEPS = 400


class NoMaximum(Exception):
    """The restricted likelihood has no maximum at a positive definite covariance."""


class Point(NamedTuple):
    """The covariance parameters, (groups, parameters), and all that follows from them."""

    parameters: Floats
    covariances: Floats  # (groups, visits, visits)
    derivatives: Floats  # (groups, parameters, visits, visits)
    solution: Solution
    gradient: Floats  # of the deviance, in all groups' parameters


def generalised_inverse(curvature: Floats) -> Floats:
    """The inverse of a curvature, with nothing in the directions in which it is flat."""
    scale = np.sqrt(np.abs(curvature.diagonal()))
    scale[scale == 0] = 1.0
    eigenvalues, axes = np.linalg.eigh(curvature / scale / scale[:, None])
    curved = eigenvalues > 1e-12 * eigenvalues[-1]
    axes = axes[:, curved] / scale[:, None]
    return (axes / eigenvalues[curved]) @ axes.T


@dataclass(frozen=True, eq=False)
class Surface:
    """The deviance of some data under one covariance structure."""

    sums: PatternSums
    structure: Covariance

    def at(self, parameters: Floats) -> Point | None:
        """The point with these parameters, or None where a covariance is singular."""
        with np.errstate(all="ignore"):
            covariances = self.structure.matrix(parameters)
            correlations = correlation_of(covariances)
            if not np.isfinite(correlations).all():
                return None
            if np.linalg.eigvalsh(correlations).min() < _SINGULAR:
                return None
            try:
                solution = self.sums.solve(covariances)
            except np.linalg.LinAlgError:
                return None
        if not np.isfinite(solution.deviance):
            return None
        derivatives = np.array([self.structure.derivatives(own) for own in parameters])
        gradient = (derivatives * solution.slope[:, None]).sum(axis=(2, 3))
        return Point(parameters, covariances, derivatives, solution, gradient.ravel())

    def traces(self, point: Point, beside: Floats) -> Floats:
        """For each two parameters k and l, the sum over patterns of tr(V_k W V_l B).

        V_k is the covariance's derivative, W the pattern's precision and B its matrix in ``beside``.
        """
        blocks = []
        for group, derivatives in enumerate(point.derivatives):
            own = self.sums.group == group
            summed = np.tensordot(point.solution.precisions[own], beside[own], (0, 0))
            half = np.tensordot(derivatives, summed, ((1, 2), (3, 0)))
            blocks.append(np.tensordot(half, derivatives, ((1, 2), (1, 2))))
        return np.asarray(linalg.block_diag(*blocks))

    def _expected_curvature(self, point: Point) -> Floats:
        return self.traces(point, self.sums.sizes[:, None, None] * point.solution.precisions)

    def _step_down(self, point: Point, direction: Floats) -> Point | None:
        """The first point along ever shorter steps that is lower."""
        promised = point.gradient @ direction
        rounding = 1e-13 * abs(point.solution.deviance)
        for length in 0.5 ** np.arange(30):
            found = self.at(point.parameters + length * direction.reshape(point.parameters.shape))
            needed = point.solution.deviance + 1e-4 * length * promised + rounding
            if found is not None and found.solution.deviance <= needed:
                return found
        return None

    def lowest(self, start: Floats, inverse_curvature: Floats | None = None) -> Point:
        """The minimum, by Fisher's scoring and then BFGS, or by BFGS from a known curvature."""
        point = self.at(start)
        if point is None:
            raise NoMaximum
        scoring_steps = _SCORING_STEPS if inverse_curvature is None else 0
        for step in range(_MOST_STEPS):
            if inverse_curvature is None or step < scoring_steps:
                inverse_curvature = generalised_inverse(self._expected_curvature(point))
            direction = -inverse_curvature @ point.gradient
            fall = -point.gradient @ direction
            if fall < _SETTLED:
                return point
            lower = self._step_down(point, direction)
            if lower is None or lower.solution.deviance >= point.solution.deviance:
                if fall < _SETTLED_BUT_FOR_ROUNDING:
                    return point
                break
            moved = (lower.parameters - point.parameters).ravel()
            inverse_curvature = _updated(inverse_curvature, moved, lower.gradient - point.gradient)
            point = lower
        raise NoMaximum


def _updated(inverse_curvature: Floats, moved: Floats, gradient_change: Floats) -> Floats:
    """BFGS's update of the inverse curvature, after a step that showed some."""
    along = moved @ gradient_change
    if along <= 0:
        return inverse_curvature
    projection = np.eye(len(moved)) - np.outer(moved, gradient_change) / along
    return projection @ inverse_curvature @ projection.T + np.outer(moved, moved) / along
