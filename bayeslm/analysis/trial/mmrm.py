"""The mixed model for repeated measures: terms by occasion, one unstructured covariance, REML."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayeslm.errors import InputError
from bayeslm.type_names.arrays import Bools, Floats

MOST_OCCASIONS = 30


class _Step(NamedTuple):
    deviance: float  # minus twice the restricted log-likelihood
    coef: Floats  # (occasions, terms)
    coef_covariance: Floats  # (occasions, terms, occasions, terms)
    score: Floats  # of minus the deviance, in the covariance's elements
    precisions: Floats  # (patterns, occasions, occasions), with zeros where nothing was seen


def _least_squares(y: Floats, design: Floats, by_occasion: Bools) -> Floats:
    """(occasions, terms) each occasion on its own, with 0 for the terms that they share."""
    coef = np.zeros((y.shape[1], design.shape[1]))
    for t, seen in enumerate(~np.isnan(y.T)):
        coef[t, by_occasion] = np.linalg.lstsq(design[seen][:, by_occasion], y[seen, t])[0]
    return coef


class _Sums:
    """Cross-products for each pattern of seen occasions, which are all that REML needs."""

    def __init__(self, y: Floats, design: Floats, by_occasion: Bools, weights: Floats) -> None:
        seen, which = np.unique(~np.isnan(y), axis=0, return_inverse=True)
        # Squares of responses far from 0 would lose the digits that matter.
        self.centre = _least_squares(y, design, by_occasion)
        residuals, T = y - design @ self.centre.T, y.shape[1]
        self.variances = np.nanvar(residuals, axis=0)
        rows = np.column_stack([np.nan_to_num(residuals), design])
        groups = [which.ravel() == pattern for pattern in range(len(seen))]
        products = np.array([rows[own].T * weights[own] @ rows[own] for own in groups])
        self.yy, self.yz, self.zz = products[:, :T, :T], products[:, :T, T:], products[:, T:, T:]
        self.sizes, self.pairs = (
            np.bincount(which.ravel(), weights),
            seen[:, None] & seen[..., None],
        )
        self.pattern = which.ravel()
        # From the distinct coefficients to one for each occasion and term.
        own = np.kron(np.eye(T), np.eye(len(by_occasion))[:, by_occasion])
        self.spread = np.column_stack(
            [own, np.tile(np.eye(len(by_occasion))[:, ~by_occasion], (T, 1))]
        )
        self.residual_df = self.sizes @ seen.sum(axis=1) - self.spread.shape[1]

    def information(self, precisions: Floats) -> Floats:
        full = np.einsum("gst,gab->satb", precisions, self.zz).reshape(len(self.spread), -1)
        return self.spread.T @ full @ self.spread

    def at(self, covariance: Floats) -> _Step:
        T, q = self.yz.shape[1:]
        padded = np.where(self.pairs, covariance, np.eye(T))
        W = np.linalg.inv(padded) * self.pairs
        information = self.information(W)
        inverse = self.spread @ np.linalg.solve(information, self.spread.T)
        coef = (inverse @ (W @ self.yz).sum(axis=0).ravel()).reshape(T, q)
        cross, inverse = self.yz @ coef.T, inverse.reshape(T, q, T, q)
        squares = self.yy - cross - cross.transpose(0, 2, 1) + coef @ self.zz @ coef.T
        deviance = self.sizes @ np.linalg.slogdet(padded)[1] + np.linalg.slogdet(information)[1]
        deviance += (W * squares).sum() + self.residual_df * np.log(2 * np.pi)
        squares += np.einsum("satb,gab->gst", inverse, self.zz)
        score = (W @ squares @ W - self.sizes[:, None, None] * W).sum(axis=0)
        return _Step(deviance, self.centre + coef, inverse, score, W)

    def scoring_step(self, step: _Step) -> Floats:
        """Fisher's. The covariance of two occasions that nobody shares does not move."""
        W, T = step.precisions, len(step.score)
        expected = np.einsum("g,gsu,gtv->stuv", self.sizes, W, W).reshape(T * T, T * T)
        known = np.flatnonzero(expected.diagonal())
        change = np.zeros(T * T)
        change[known] = np.linalg.solve(expected[np.ix_(known, known)], step.score.ravel()[known])
        return (change.reshape(T, T) + change.reshape(T, T).T) / 2


def _maximise(sums: _Sums, covariance: Floats) -> tuple[Floats, _Step]:
    step = sums.at(covariance)
    for _ in range(500):
        change = sums.scoring_step(step)
        if (change * step.score).sum() < 1e-11:
            return covariance, step
        for fraction in 0.5 ** np.arange(30):
            tried = covariance + fraction * change
            spread = np.sqrt(np.abs(tried.diagonal()))
            if np.linalg.eigvalsh(tried / spread / spread[:, None])[0] > 1e-8 and (
                (found := sums.at(tried)).deviance
                <= step.deviance + 1e-9 + 1e-13 * abs(step.deviance)
            ):
                covariance, step = tried, found
                break
        else:
            break
    raise np.linalg.LinAlgError


@dataclass(frozen=True, eq=False)
class MMRM:
    y: Floats  # (subjects, occasions), NaN where unseen
    design: Floats  # (subjects, terms)
    by_occasion: Bools  # which terms have a coefficient for each occasion
    covariance: Floats
    _sums: _Sums
    _step: _Step

    @classmethod
    def fit(
        cls,
        y: Floats,
        design: Floats,
        by_occasion: Bools,
        weights: Floats,
        start: Floats | None = None,
    ) -> "MMRM":
        if y.shape[1] > MOST_OCCASIONS:
            raise InputError(f"The MMRM is not supported with over {MOST_OCCASIONS} occasions.")
        sums = _Sums(y, design, by_occasion, weights)
        information = sums.information(sums.pairs * np.eye(y.shape[1]))
        too_few = (~np.isnan(y[weights > 0])).sum(axis=0).min() <= by_occasion.sum()
        if too_few or np.linalg.matrix_rank(information, rtol=1e-10) < len(information):
            raise InputError(
                "At one occasion too few subjects are seen to estimate every arm and covariate, "
                "which the MMRM needs. Leave that occasion out, or adjust for less."
            )
        try:
            with np.errstate(all="ignore"):
                if (sums.variances <= 1e-24 * np.nanmean(y**2, axis=0)).any():
                    raise np.linalg.LinAlgError
                found = _maximise(sums, np.diag(sums.variances) if start is None else start)
        except np.linalg.LinAlgError:
            raise InputError(
                "The MMRM did not converge: its covariance is singular. An occasion may have too "
                "few subjects, or a response that is constant or is one of the covariates."
            ) from None
        return cls(y, design, by_occasion, found[0], sums, found[1])

    def refit(self, weights: Floats) -> "MMRM":
        return self.fit(self.y, self.design, self.by_occasion, weights, self.covariance)

    @property
    def deviance(self) -> float:
        return self._step.deviance

    @property
    def coef(self) -> Floats:
        return self._step.coef

    def coef_covariance(self, occasion: int) -> Floats:
        return self._step.coef_covariance[occasion, :, occasion]

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        """In the covariance's distinct elements: their variance, and the coefficients' covariance."""
        spread, (rows, columns) = (
            np.sqrt(self.covariance.diagonal()),
            np.tril_indices(len(self.coef)),
        )
        directions = np.zeros((len(rows), *self.covariance.shape))
        for direction, s, t in zip(directions, rows, columns, strict=True):
            direction[s, t] = direction[t, s] = 1e-5 * spread[s] * spread[t]
        ups, downs = (
            [self._sums.at(self.covariance + sign * d) for d in directions] for sign in (1, -1)
        )
        pairs = list(zip(ups, downs, strict=True))
        scores = np.array([down.score - up.score for up, down in pairs])
        information = np.einsum("ist,jst->ij", scores, directions) / 4
        slopes = np.array([up.coef_covariance - down.coef_covariance for up, down in pairs]) / 2
        return np.linalg.pinv(information, hermitian=True), slopes

    def degrees_of_freedom(self, occasion: int, contrast: Floats) -> float:
        """Satterthwaite's, for a combination of one occasion's coefficients."""
        uncertainty, slopes = self._slopes
        slope = slopes[:, occasion, :, occasion] @ contrast @ contrast
        variance = contrast @ self.coef_covariance(occasion) @ contrast
        return float(2 * variance**2 / (slope @ uncertainty @ slope))

    def conditional(self, means: Floats, occasion: int) -> tuple[Floats, Floats]:
        """Each subject's mean and sd there given their responses, if their means were ``means``."""
        slopes = (self._step.precisions @ self.covariance[occasion])[self._sums.pattern]
        variance = self.covariance[occasion, occasion] - slopes @ self.covariance[occasion]
        pull = (slopes * np.nan_to_num(self.y - means)).sum(axis=1)
        return means[:, occasion] + pull, np.sqrt(np.maximum(variance, 0.0))
