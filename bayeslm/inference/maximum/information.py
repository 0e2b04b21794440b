"""Standard errors from the observed information, for whatever the data identify."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslm.assembly.structure import Structure
from bayeslm.errors import InputError
from bayeslm.inference.log_density import EXTRA_RANGE, NormalPrior, Target
from bayeslm.inference.maximum.optimise import curvature, flat_threshold
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.limits import check_limit
from bayeslm.type_names.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Information:
    """Minus the Hessian, in coordinates of unit scale. Row i of ``basis`` is coordinate i in theta."""

    matrix: Floats
    basis: Floats
    scores: Floats | None = None  # the variance of the score, for a sandwich

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats, Bools]:
        """Eigenvalues, their axes as columns, and which are informative."""
        eigenvalues, axes = np.linalg.eigh(self.matrix)
        return eigenvalues, axes, eigenvalues > flat_threshold(eigenvalues)

    def _slopes(self, function: Callable[[Floats], Floats], theta: Floats) -> Floats:
        """How the function changes along each axis of the matrix, one in each row."""
        _, axes, _ = self._spectrum
        steps = 1e-5 * axes.T @ self.basis
        n_cells = len(steps) * np.size(function(theta))
        advice = "Ask about fewer subjects at a time."
        check_limit("array cells", n_cells, "The table of slopes", advice)
        return np.array(
            [np.ravel(function(theta + step) - function(theta - step)) / 2e-5 for step in steps]
        )

    def spread(self, function: Callable[[Floats], Floats], theta: Floats) -> tuple[Floats, Bools]:
        """Rows whose cross-products are a function's covariance, and which elements have a variance.

        This is the delta method. An element has none if it moves along a direction with no
        information.
        """
        eigenvalues, axes, informative = self._spectrum
        flat = flat_threshold(eigenvalues)
        # A boundary direction loses its pull on the rest as fast as its own curvature.
        nearly_flat = np.clip(abs(eigenvalues), 1e-3 * flat, flat)
        rows = self._slopes(function, theta)
        rows /= np.sqrt(np.where(informative, eigenvalues, nearly_flat))[:, None]
        flat_variance = np.square(rows[~informative]).sum(axis=0)
        known = flat_variance <= 0.1 * np.square(rows[informative]).sum(axis=0)
        if self.scores is not None:
            whitener = axes[:, informative] / np.sqrt(eigenvalues[informative])
            variances, directions = np.linalg.eigh(whitener.T @ self.scores @ whitener)
            score_root = directions * np.sqrt(np.maximum(variances, 0))
            rows[informative] = score_root.T @ rows[informative]
        return rows, known

    def standard_errors(self, function: Callable[[Floats], Floats], theta: Floats) -> Floats:
        """The standard error of each element of a function of ``theta``; NaN where there is none."""
        rows, known = self.spread(function, theta)
        return np.where(known, np.sqrt(np.einsum("dq,dq->q", rows, rows)), np.nan)

    def draw(self, theta: Floats, draws: int, rng: np.random.Generator) -> Floats:
        """Draws from the normal approximation. Directions with no information are held fixed."""
        eigenvalues, axes, informative = self._spectrum
        sd = np.where(informative, 1 / np.sqrt(np.maximum(eigenvalues, 1e-300)), 0.0)
        return theta + rng.normal(size=(draws, len(sd))) * sd @ axes.T @ self.basis


def _score_variance(structure: Structure, values: Floats, directions: Floats) -> Floats:
    """The variance of the score along ``directions``, over subjects.

    It has the small-sample factor of Stata's regress and of statsmodels.
    """
    parameters = structure.parameters
    by_subject = FusedLikelihood(structure.problem).subject_loglik
    weights = structure.problem.weights
    steps = 1e-5 * directions
    scores = np.array([by_subject(values + step) - by_subject(values - step) for step in steps])
    scores /= 2e-5
    counts = np.ones(len(weights)) if structure.spec.sampling_weights else weights
    n_rows = counts[structure.panel.cells.subject[structure.panel.observed]].sum()
    estimated = [index for index in range(structure.n_params) if index not in parameters.fixed]
    n_slopes = len(
        [index for index in estimated if parameters.kind_of(index) not in ("extra", "correlation")]
    )
    if counts.sum() <= structure.n_estimated:
        raise InputError("Sandwich errors need more subjects than parameters. Use se='model'.")
    factor = counts.sum() / (counts.sum() - 1) * (n_rows - 1) / (n_rows - n_slopes)
    return factor * (scores * weights**2 / counts) @ scores.T


def observed_information(
    structure: Structure, target: Target, values: Floats, robust: bool = False
) -> Information:
    """The curvature of the log-likelihood, plus that of the prior if the target has one."""
    parameters = structure.parameters
    prior = target.prior
    point = prior.point(values)
    coordinates = np.arange(prior.size)
    if isinstance(prior, NormalPrior) and not prior.precision.any():
        # Nothing decides the reference logits under a flat prior, so they are held where they are.
        coordinates = np.flatnonzero(np.isin(prior.coordinates, parameters.free))
    matrix = curvature(target, point, coordinates)
    bounds = prior.bounds()
    if bounds is not None:
        is_bounded = bounds[coordinates, 1] == EXTRA_RANGE
        on_bound = is_bounded & (np.abs(point[coordinates]) > EXTRA_RANGE - 1e-6)
        matrix[on_bound] = 0.0
        matrix[:, on_bound] = 0.0
    steps = 1e-5 * np.eye(prior.size)[coordinates]
    changes = np.array([prior.values(point + step) - prior.values(point - step) for step in steps])
    changes /= 2e-5
    scores = None
    if robust:
        of_prior = curvature(
            lambda at: prior.add(at, 0.0, np.zeros(len(values))), point, coordinates
        )
        scores = _score_variance(structure, values, changes) + of_prior
    return Information(matrix, np.ascontiguousarray(parameters.theta(changes)), scores)
