"""What estimating the covariance does to inference: Satterthwaite's and Kenward and Roger's methods."""

from functools import cached_property

import numpy as np
from scipy import linalg

from bayeslm.analysis.mmrm.surface import Point, Surface, generalised_inverse
from bayeslm.type_names.arrays import Floats


class Uncertainty:
    """The doubt about the covariance parameters at the maximum, and what it passes on.

    Below, X is the design, W a subject's precision, V_k the covariance's derivative in parameter k,
    and r the residuals. Coefficients are in the design's basis.
    """

    def __init__(self, surface: Surface, point: Point) -> None:
        self._surface = surface
        self._point = point
        sums = surface.sums
        precisions = point.solution.precisions
        information_slopes = []
        residual_slopes = []
        for group, derivatives in enumerate(point.derivatives):
            own = np.where((sums.group == group)[:, None, None], precisions, 0.0)
            for derivative in derivatives:
                between = own @ derivative @ own
                information_slopes.append(sums.design_squares(between))
                residual_slopes.append(
                    sums.design_products(between, point.solution.residual_products)
                )
        self._information_slopes = np.array(information_slopes)  # X' W V_k W X
        self._residual_slopes = np.array(residual_slopes)  # X' W V_k W r

    def _bending(self) -> Floats | float:
        """The part of the curvature that comes from the covariance's second derivatives."""
        point = self._point
        structure = self._surface.structure
        n_parameters = point.parameters.shape[1]
        if 2 * n_parameters == structure.n_visits * (structure.n_visits + 1):
            return 0.0  # The deviance is flat in every element of an unrestricted covariance.
        blocks = []
        for parameters, slope in zip(point.parameters, point.solution.slope, strict=True):
            changes = [
                structure.derivatives(parameters + step) - structure.derivatives(parameters - step)
                for step in 1e-5 * np.eye(n_parameters)
            ]
            blocks.append(np.tensordot(changes, slope) / 2e-5)
        return np.asarray(linalg.block_diag(*blocks))

    @cached_property
    def of_parameters(self) -> Floats:
        """The covariance of the covariance parameters, from the observed information."""
        solution = self._point.solution
        sizes = self._surface.sums.sizes[:, None, None]
        beside = 2 * solution.weighted_squares - sizes * solution.precisions
        scaled = solution.coef_covariance @ self._information_slopes
        curvature = (
            self._surface.traces(self._point, beside)
            - np.tensordot(scaled, scaled, ((1, 2), (2, 1)))
            - 2 * self._residual_slopes @ solution.coef_covariance @ self._residual_slopes.T
            + self._bending()
        )
        return 2 * generalised_inverse((curvature + curvature.T) / 2)

    def degrees_of_freedom(self, contrast: Floats) -> float:
        """Satterthwaite's for one contrast, which are also Kenward and Roger's."""
        pulled = self._point.solution.coef_covariance @ contrast
        variance_slopes = self._information_slopes @ pulled @ pulled
        variance = contrast @ pulled
        return float(2 * variance**2 / (variance_slopes @ self.of_parameters @ variance_slopes))

    @cached_property
    def kenward_roger(self) -> Floats:
        """The coefficients' adjusted covariance, in the form without second derivatives."""
        sums = self._surface.sums
        solution = self._point.solution
        n_parameters = self._point.parameters.shape[1]
        between = np.zeros_like(solution.precisions)
        for group, derivatives in enumerate(self._point.derivatives):
            block = slice(group * n_parameters, (group + 1) * n_parameters)
            mixed = np.tensordot(self.of_parameters[block, block], derivatives, 1)
            pairs = np.tensordot(derivatives, mixed, (0, 0))
            precisions = solution.precisions[sums.group == group]
            inner = np.tensordot(precisions, pairs, ((1, 2), (1, 2)))
            between[sums.group == group] = precisions @ inner @ precisions
        covariance = solution.coef_covariance
        mixed_slopes = np.tensordot(self.of_parameters, self._information_slopes, 1)
        through_coef = (self._information_slopes @ covariance @ mixed_slopes).sum(axis=0)
        extra = sums.design_squares(between) - through_coef
        return covariance + 2 * covariance @ extra @ covariance
