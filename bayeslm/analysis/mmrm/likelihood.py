"""The restricted likelihood of an MMRM, from sums over each pattern of observed visits.

Once the sums are made, nothing here takes longer for more subjects.
"""

import copy
from typing import NamedTuple

import numpy as np

from bayeslm.analysis.mmrm.design import CompactDesign
from bayeslm.type_names.arrays import Floats, Ints


class Solution(NamedTuple):
    """Generalised least squares at one covariance. Coefficients are in the design's basis."""

    deviance: float  # minus twice the restricted log-likelihood
    coef: Floats
    coef_covariance: Floats
    precisions: Floats  # (patterns, visits, visits), with zeros at the visits that were missed
    # (patterns, visits, visits): the residuals' squares and products, with what estimating the
    # coefficients took from them, between two precisions
    weighted_squares: Floats
    residual_products: Floats  # (patterns, visits, features)
    slope: Floats  # (groups, visits, visits): of the deviance, in each element of the covariances


class PatternSums:
    """Cross-products of responses and features, for each group and pattern of observed visits."""

    def __init__(self, y: Floats, design: CompactDesign, groups: Ints, weights: Floats) -> None:
        seen = ~np.isnan(y)
        keys, pattern = np.unique(np.column_stack([groups, seen]), axis=0, return_inverse=True)
        self.design = design
        self.pattern = pattern.ravel()
        self.group = keys[:, 0]
        self.n_groups = int(groups.max()) + 1
        self.seen = keys[:, 1:].astype(bool)
        self._pairs = self.seen[:, :, None] & self.seen[:, None, :]
        self._loadings = design.loadings.reshape(-1, design.rank)

        # Squares of responses far from 0 would lose the digits that matter, so the sums are of
        # the residuals from ordinary least squares.
        filled = np.where(seen, y, 0.0)
        self.centre = (filled.T @ design.features).ravel() @ self._loadings
        fitted = design.features @ (design.loadings @ self.centre).T
        self.residuals = np.where(seen, filled - fitted, 0.0)
        self._rows = np.column_stack([self.residuals, design.features])
        order = np.argsort(self.pattern, kind="stable")
        self._members = np.split(order, np.cumsum(np.bincount(self.pattern))[:-1])
        self._products = np.empty((len(keys), self._rows.shape[1], self._rows.shape[1]))
        self._add_up(weights, np.arange(len(keys)))

    def _add_up(self, weights: Floats, patterns: Ints) -> None:
        for pattern in patterns:
            members = self._members[pattern]
            rows = self._rows[members]
            self._products[pattern] = (rows.T * weights[members]) @ rows
        n_visits = self.seen.shape[1]
        self.weights = weights
        self.sizes = np.bincount(self.pattern, weights)
        self._response_squares = self._products[:, :n_visits, :n_visits]
        self._mixed_products = self._products[:, :n_visits, n_visits:]
        self._feature_squares = np.ascontiguousarray(self._products[:, n_visits:, n_visits:])

    def reweighted(self, weights: Floats) -> "PatternSums":
        """The sums under other weights. Only the patterns in which they change are added again."""
        other = copy.copy(self)
        other._products = self._products.copy()
        other._add_up(weights, np.unique(self.pattern[weights != self.weights]))
        return other

    def design_squares(self, between: Floats) -> Floats:
        """The sum over subjects of X' B X, where B is their pattern's matrix in ``between``."""
        n_patterns, n_visits, n_features = self._mixed_products.shape
        summed = between.reshape(n_patterns, -1).T @ self._feature_squares.reshape(n_patterns, -1)
        summed = summed.reshape(n_visits, n_visits, n_features, n_features).transpose(0, 2, 1, 3)
        return self._loadings.T @ summed.reshape(len(self._loadings), -1) @ self._loadings

    def design_products(self, between: Floats, products: Floats) -> Floats:
        """The sum over subjects of X' B r, given the ``products`` of r with the features."""
        return (between @ products).sum(axis=0).ravel() @ self._loadings

    def by_group(self, of_patterns: Floats) -> Floats:
        """The sum of the patterns' matrices in each group."""
        return np.array([of_patterns[self.group == g].sum(axis=0) for g in range(self.n_groups)])

    def _padded(self, covariances: Floats) -> Floats:
        return np.where(self._pairs, covariances[self.group], np.eye(self.seen.shape[1]))

    def least_squares(self, covariances: Floats) -> tuple[Floats, Floats, Floats]:
        """The coefficients less ``centre``, their information, and the patterns' precisions."""
        precisions = np.where(self._pairs, np.linalg.inv(self._padded(covariances)), 0.0)
        information = self.design_squares(precisions)
        change = np.linalg.solve(
            information, self.design_products(precisions, self._mixed_products)
        )
        return change.astype(float), information, precisions

    def _fitted_covariances(self, coef_covariance: Floats) -> Floats:
        """For each pattern, the sum over its subjects of the covariance of their fitted means."""
        n_patterns, n_visits, n_features = self._mixed_products.shape
        spread = self._loadings @ coef_covariance @ self._loadings.T
        spread = spread.reshape(n_visits, n_features, n_visits, n_features).transpose(1, 3, 0, 2)
        summed = self._feature_squares.reshape(n_patterns, -1) @ spread.reshape(-1, n_visits**2)
        return summed.reshape(n_patterns, n_visits, n_visits)

    def solve(self, covariances: Floats) -> Solution:
        """The solution at a (groups, visits, visits) covariance."""
        change, information, precisions = self.least_squares(covariances)
        coef_covariance = np.linalg.inv(information).astype(float)
        by_visit = self.design.loadings @ change
        residual_products = self._mixed_products - by_visit @ self._feature_squares
        squares = (
            self._response_squares
            - residual_products @ by_visit.T
            - by_visit @ self._mixed_products.swapaxes(1, 2)
        )
        residual_df = self.sizes @ self.seen.sum(axis=1) - self.design.rank
        deviance = (
            self.sizes @ np.linalg.slogdet(self._padded(covariances))[1]
            + np.linalg.slogdet(information)[1]
            + self.design.log_determinant
            + (precisions * squares).sum()
            + residual_df * np.log(2 * np.pi)
        )
        squares += self._fitted_covariances(coef_covariance)
        weighted_squares = precisions @ squares @ precisions
        return Solution(
            deviance=float(deviance),
            coef=self.centre + change,
            coef_covariance=coef_covariance,
            precisions=precisions,
            weighted_squares=weighted_squares,
            residual_products=residual_products,
            slope=self.by_group(self.sizes[:, None, None] * precisions - weighted_squares),
        )
