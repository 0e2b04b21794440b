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

    def spread(self, function: Callable[[Floats], Floats], theta: Floats) -> tuple[Floats, Bools]:
        """By the delta method: rows whose cross-products are the covariance, and where there is one.

        There is none where the function moves along a direction with no information.
        """
        eigenvalues, axes, informative = self._spectrum
        flat = flat_threshold(eigenvalues)
        steps = 1e-5 * axes.T @ self.basis
        check_limit(
            "array cells",
            len(steps) * np.size(function(theta)),
            "The table of slopes",
            "Ask about fewer subjects at a time.",
        )
        rows = np.array(
            [np.ravel(function(theta + step) - function(theta - step)) / 2e-5 for step in steps]
        )
        # A boundary direction loses its pull on the rest as fast as its own curvature.
        rows /= np.sqrt(
            np.where(informative, eigenvalues, np.clip(abs(eigenvalues), 1e-3 * flat, flat))
        )[:, None]
        known = np.square(rows[~informative]).sum(axis=0) <= 0.1 * np.square(rows[informative]).sum(
            axis=0
        )
        if self.scores is not None:
            whitener = axes[:, informative] / np.sqrt(eigenvalues[informative])
            variances, directions = np.linalg.eigh(whitener.T @ self.scores @ whitener)
            rows[informative] = (directions * np.sqrt(np.maximum(variances, 0))).T @ rows[
                informative
            ]
        return rows, known

    def standard_errors(self, function: Callable[[Floats], Floats], theta: Floats) -> Floats:
        rows, known = self.spread(function, theta)
        return np.where(known, np.sqrt(np.einsum("dq,dq->q", rows, rows)), np.nan)

    def draw(self, theta: Floats, draws: int, rng: np.random.Generator) -> Floats:
        """From the normal approximation, with directions that have no information held fixed."""
        eigenvalues, axes, informative = self._spectrum
        sd = informative / np.sqrt(np.maximum(eigenvalues, 1e-300))
        return theta + rng.normal(size=(draws, len(sd))) * sd @ axes.T @ self.basis


def _score_variance(structure: Structure, values: Floats, directions: Floats) -> Floats:
    """Over subjects, with the small-sample factor of Stata's regress and of statsmodels."""
    problem, parameters = structure.problem, structure.parameters
    by_subject, weights = FusedLikelihood(problem).subject_loglik, problem.weights
    scores = (
        np.array(
            [by_subject(values + 1e-5 * d) - by_subject(values - 1e-5 * d) for d in directions]
        )
        / 2e-5
    )
    counts = np.ones(len(weights)) if structure.spec.sampling_weights else weights
    rows = counts[structure.panel.cells.subject[structure.panel.observed]].sum()
    slopes = sum(
        parameters.kind_of(i) != "extra"
        for i in range(structure.n_params)
        if i not in parameters.fixed
    )
    if counts.sum() <= structure.n_estimated:
        raise InputError("Sandwich errors need more subjects than parameters. Use se='model'.")
    factor = counts.sum() / (counts.sum() - 1) * (rows - 1) / (rows - slopes)
    return factor * (scores * weights**2 / counts) @ scores.T


def observed_information(
    structure: Structure, target: Target, values: Floats, robust: bool = False
) -> Information:
    """The curvature of the log-likelihood, plus that of the prior if the target has one."""
    parameters, prior = structure.parameters, target.prior
    point = prior.point(values)
    coordinates = np.arange(prior.size)
    if isinstance(prior, NormalPrior) and not prior.precision.any():
        coordinates = np.flatnonzero(np.isin(prior.coordinates, parameters.free))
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
    scores = None
    if robust:
        of_prior = curvature(
            lambda at: prior.add(at, 0.0, np.zeros(len(values))), point, coordinates
        )
        scores = _score_variance(structure, values, changes) + of_prior
    return Information(matrix, np.ascontiguousarray(parameters.theta(changes)), scores)
