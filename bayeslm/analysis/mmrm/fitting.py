"""Fitting an MMRM by REML, and what a fit gives: contrasts, refits and posterior draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayeslm.analysis.mmrm.covariances import COVARIANCES, Covariance
from bayeslm.analysis.mmrm.design import CompactDesign
from bayeslm.analysis.mmrm.likelihood import PatternSums
from bayeslm.analysis.mmrm.surface import NoMaximum, Point, Surface
from bayeslm.analysis.mmrm.uncertainty import Uncertainty
from bayeslm.errors import InputError, listing
from bayeslm.type_names.arrays import Bools, Floats, Ints

MOST_VISITS = 30
# A subject who is left out of a refit keeps this much weight, so that a coefficient that rests on
# them alone is still defined.
_TRACE_OF_WEIGHT = 1e-7


class Freedom(StrEnum):
    """The ways to allow for the estimated covariance in a test."""

    SATTERTHWAITE = "satterthwaite"
    KENWARD_ROGER = "kenward-roger"


class ParameterSets(NamedTuple):
    """Several sets of an MMRM's parameters."""

    coef: Floats  # (sets, columns of the design)
    covariances: Floats  # (sets, groups, visits, visits)


@dataclass(frozen=True, eq=False)
class MMRM:
    """A fitted MMRM."""

    y: Floats  # (subjects, visits), NaN where missing
    groups: Ints  # of the subjects: which covariance is theirs
    failed: list[str]  # the structures that were tried first, and had no maximum
    _surface: Surface
    _point: Point

    @property
    def structure(self) -> Covariance:
        return self._surface.structure

    @property
    def deviance(self) -> float:
        """Minus twice the restricted log-likelihood."""
        return self._point.solution.deviance

    @property
    def covariances(self) -> Floats:
        """(groups, visits, visits)."""
        return self._point.covariances

    @property
    def coef(self) -> Floats:
        """One for each column of the design. Only the combinations that are estimable mean anything."""
        return self._design.basis @ self._point.solution.coef

    @property
    def _design(self) -> CompactDesign:
        return self._surface.sums.design

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self._surface, self._point)

    def is_estimable(self, rows: Floats) -> Bools:
        """Whether the data determine each of these combinations of the coefficients."""
        return self._design.is_estimable(rows)

    def covariance_of(self, rows: Floats, freedom: Freedom = Freedom.SATTERTHWAITE) -> Floats:
        """The covariance of some combinations of the coefficients."""
        covariance = self._point.solution.coef_covariance
        if freedom == Freedom.KENWARD_ROGER:
            covariance = self._uncertainty.kenward_roger
        in_basis = rows @ self._design.basis
        return in_basis @ covariance @ in_basis.T

    def degrees_of_freedom(self, contrast: Floats) -> float:
        """Those of one combination of the coefficients."""
        return self._uncertainty.degrees_of_freedom(contrast @ self._design.basis)

    def innovations(self) -> Floats:
        """(subjects, visits): each residual given the subject's earlier ones, in its own sds."""
        sums = self._surface.sums
        fitted = self._design.features @ (self._design.loadings @ self._point.solution.coef).T
        residuals = self.y - fitted
        for pattern, seen in enumerate(sums.seen):
            cells = np.ix_(sums.pattern == pattern, seen)
            root = np.linalg.cholesky(self.covariances[sums.group[pattern]][np.ix_(seen, seen)])
            residuals[cells] = np.linalg.solve(root, residuals[cells].T).T
        return residuals

    def refits(self, weights: Floats) -> ParameterSets:
        """The estimates under each row of subjects' weights. Raises NoMaximum if one has none."""
        inverse_curvature = self._uncertainty.of_parameters / 2
        points = []
        for row in np.maximum(weights, _TRACE_OF_WEIGHT):
            surface = Surface(self._surface.sums.reweighted(row), self.structure)
            points.append(surface.lowest(self._point.parameters, inverse_curvature))
        coef = np.array([point.solution.coef for point in points]) @ self._design.basis.T
        return ParameterSets(coef, np.array([point.covariances for point in points]))

    def draws(self, count: int, rng: np.random.Generator) -> ParameterSets:
        """Posterior draws under flat priors.

        The covariance parameters come from their normal approximation, and the coefficients from
        their exact distribution given those. So a mean that rests on one subject is as doubtful
        as it should be, which no resampling of subjects would make it.
        """
        sums = self._surface.sums
        estimate = self._point.parameters
        shifts = _normal_draws(self._uncertainty.of_parameters, count, rng)
        covariances = self.structure.matrix(estimate + shifts.reshape(count, *estimate.shape))
        basis = self._design.basis
        coef = np.empty((count, len(basis)))
        for number, covariance in enumerate(covariances):
            change, information, _ = sums.least_squares(covariance)
            root = linalg.cholesky(information)
            noise = linalg.solve_triangular(root, rng.standard_normal(len(change)))
            coef[number] = basis @ (sums.centre + change + noise)
        return ParameterSets(coef, covariances)


def _normal_draws(covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draws around 0. The symmetric root makes them follow the data smoothly, whatever the units."""
    sd = np.sqrt(covariance.diagonal())
    scale = np.where(sd > 0, sd, 1.0)
    eigenvalues, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    root = (axes * np.sqrt(np.maximum(eigenvalues, 0.0))) @ axes.T
    return rng.standard_normal((count, len(sd))) @ root * sd


def _rough_covariances(sums: PatternSums, y: Floats, groups: Ints) -> list[Floats]:
    """For each group, a positive definite matrix near the covariance of the residuals."""
    rounding = 1e-24 * np.nanmean(y**2)
    rough = []
    for group in range(sums.n_groups):
        residuals = sums.residuals[groups == group]
        counts = np.maximum((~np.isnan(y[groups == group])).sum(axis=0), 1)
        products = residuals.T @ residuals / np.sqrt(np.outer(counts, counts))
        variances = products.diagonal()
        if variances.max() <= rounding:
            raise NoMaximum
        variances = np.where(variances > rounding, variances, variances.max())
        rough.append(0.9 * products + 0.1 * np.diag(variances))
    return rough


def _has_exact_visit(sums: PatternSums, y: Floats, groups: Ints) -> bool:
    """Whether the design leaves no residual at one of a group's visits."""
    squares = [(sums.residuals[groups == g] ** 2).mean(axis=0) for g in range(sums.n_groups)]
    return bool(np.min(squares) <= 1e-24 * np.nanmean(y**2))


def fit_mmrm(
    y: Floats,
    design: Floats,
    weights: Floats,
    structures: Sequence[str] = ("us",),
    groups: Ints | None = None,
) -> MMRM:
    """The MMRM with the first of the covariance ``structures`` that has a maximum.

    ``y`` is (subjects, visits), and ``design`` is (subjects, visits, columns). Subjects in one of
    the ``groups``, which are numbered from 0, share a covariance.
    """
    n_subjects, n_visits = y.shape
    if n_visits > MOST_VISITS:
        raise InputError(f"The MMRM is not supported with over {MOST_VISITS} occasions.")
    if groups is None:
        groups = np.zeros(n_subjects, np.int64)
    sums = PatternSums(y, CompactDesign.of(design, ~np.isnan(y)), groups, weights)
    failed: list[str] = []
    for name in structures:
        structure = COVARIANCES[name](n_visits)
        surface = Surface(sums, structure)
        try:
            # Only compound symmetry can borrow such a visit's variance from the others.
            if name != "cs" and _has_exact_visit(sums, y, groups):
                raise NoMaximum
            start = np.array([structure.start(own) for own in _rough_covariances(sums, y, groups)])
            return MMRM(y, groups, failed, surface, surface.lowest(start))
        except NoMaximum:
            failed.append(name)
    raise InputError(
        f"The MMRM did not converge with the covariance {listing(failed)}, which becomes singular. "
        "An occasion may have too few subjects, or a response that is constant or is one of the "
        "covariates."
    )
