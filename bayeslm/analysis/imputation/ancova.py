"""The analysis of complete data at one occasion: ANCOVA, or a GLM standardised over the baseline.

Many data sets are analysed at once. They lie along the first axis of every array.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayeslm.type_names.arrays import Bools, Floats

_CELLS_AT_ONCE = 500_000
_MOST_STEPS = 25


class CanonicalLink(NamedTuple):
    """A canonical link. The mean's slope in the linear predictor is also the variance."""

    predictor: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    slope_at_mean: Callable[[Floats], Floats]


_LINKS = {
    "identity": CanonicalLink(np.asarray, np.asarray, np.ones_like),
    "log": CanonicalLink(np.log, np.exp, np.asarray),
    "logit": CanonicalLink(special.logit, special.expit, lambda mean: mean * (1 - mean)),
}


class ArmEstimates(NamedTuple):
    """For each data set: the arms' standardised means and their intercepts, with covariances."""

    means: Floats
    covariance: Floats
    coef: Floats
    coef_covariance: Floats
    robust_covariance: Floats  # of the means, whatever the variances in the arms

    @classmethod
    def joined(cls, parts: Sequence["ArmEstimates"]) -> "ArmEstimates":
        """The data sets of all the parts, in order."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class _Regression:
    """A GLM with an intercept for each arm. The responses may be fractions."""

    y: Floats  # (sets, subjects)
    weights: Floats  # (1 or sets, subjects): how often each subject counts
    exposure: Floats | float  # of a response that is a rate
    design: Floats  # the arms' indicators, then the baseline
    n_arms: int
    link_name: str
    arms: list[int]  # those to report

    @property
    def _link(self) -> CanonicalLink:
        return _LINKS[self.link_name]

    def _least_squares(self, weights: Floats, weighted_response: Floats) -> tuple[Floats, Floats]:
        information = (self.design.T * weights[:, None]) @ self.design
        inverse = np.asarray(np.linalg.pinv(information, rtol=1e-13, hermitian=True), float)
        return (inverse @ (weighted_response @ self.design)[..., None])[..., 0], inverse

    @cached_property
    def _solution(self) -> tuple[Floats, Floats]:
        """The coefficients, and the inverse information."""
        weights = self.weights * self.exposure
        if self.link_name == "identity":
            return self._least_squares(weights, weights * self.y)
        overall = (weights * self.y).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        highest = 0.999 if self.link_name == "logit" else None
        mean = (self.y + np.clip(overall, 1e-3, highest)) / 2
        predictor = self._link.predictor(mean)
        for _ in range(_MOST_STEPS):
            slope = np.maximum(self._link.slope_at_mean(mean), 1e-10)
            working = weights * (slope * predictor + self.y - mean)
            coef, inverse = self._least_squares(weights * slope, working)
            predictor = coef @ self.design.T
            previous = mean
            mean = self._link.mean(predictor)
            if np.abs(mean - previous).max() < 1e-8 * overall.max():
                break
        return coef, inverse

    @cached_property
    def _as_if(self) -> Floats:
        """(sets, arms, subjects): each subject's mean, had they been in each arm."""
        coef = self._solution[0]
        of_baseline = coef[:, self.n_arms :] @ self.design[:, self.n_arms :].T
        return self._link.mean(coef[:, self.arms, None] + of_baseline[:, None])

    @cached_property
    def _total(self) -> Floats:
        return self.weights.sum(axis=1)[:, None, None]

    def without_errors(self) -> ArmEstimates:
        means = (self._as_if * self.weights[:, None] / self._total).sum(axis=2)
        unknown = np.full((*means.shape, len(self.arms)), np.nan)
        return ArmEstimates(means, unknown, self._solution[0][:, self.arms], unknown, unknown)

    def _summed_squares(self, influence: Floats) -> Floats:
        return (influence * self.weights[:, None]) @ influence.swapaxes(1, 2)

    def _slopes_of_means(self) -> Floats:
        """(sets, arms, coefficients)."""
        slopes = self._link.slope_at_mean(self._as_if) * self.weights[:, None] / self._total
        in_intercepts = slopes.sum(axis=2)[..., None] * np.eye(self.n_arms)[self.arms]
        return np.concatenate([in_intercepts, slopes @ self.design[:, self.n_arms :]], axis=2)

    def with_errors(self) -> ArmEstimates:
        """With sandwich covariances that allow for leverage, and for the baseline being a sample."""
        coef, inverse = self._solution
        means = self.without_errors().means
        fitted = self._link.mean(coef @ self.design.T)
        residuals = self.y - fitted
        pulls = inverse @ self.design.T
        leverage = (pulls * self.design.T).sum(axis=1)
        leverage = leverage * self._link.slope_at_mean(fitted) * self.exposure
        scaled = (self.exposure * residuals / np.sqrt(np.maximum(1 - leverage, 1e-8)))[:, None]
        slopes = self._slopes_of_means()
        of_baseline = (self._as_if - means[..., None]) / self._total
        robust = self._summed_squares((slopes @ inverse @ self.design.T) * scaled + of_baseline)

        has_baseline = self.design.shape[1] > self.n_arms
        if self.link_name == "identity" and has_baseline:  # ANCOVA is reported with one variance.
            squares = (self.weights * residuals**2).sum(axis=1)[:, None, None]
            of_coef = inverse * squares / (self._total - self.design.shape[1])
            covariance = slopes @ of_coef @ slopes.swapaxes(1, 2) + self._summed_squares(
                of_baseline
            )
            coef_covariance = of_coef[:, self.arms][:, :, self.arms]
        else:
            covariance = robust
            coef_covariance = self._summed_squares(pulls[:, self.arms] * scaled)
        return ArmEstimates(means, covariance, coef[:, self.arms], coef_covariance, robust)


def analyse_arms(
    y: Floats,
    weights: Floats,
    arms: Bools,
    baseline: Floats,
    link: str,
    *,
    exposure: Floats | float = 1.0,
    reported: Sequence[int] | None = None,
    errors: bool = True,
) -> ArmEstimates:
    """The estimates from each row of ``y``, for the ``reported`` arms or for all.

    ``weights`` counts the subjects, in all data sets or in each. With an ``exposure``, ``y`` is a
    rate. Without ``errors``, the covariances are NaN.
    """
    design = np.column_stack([arms, baseline]).astype(float)
    weights = np.atleast_2d(weights)
    n_arms = arms.shape[1]
    chosen = list(range(n_arms) if reported is None else reported)
    # With one information matrix for all data sets, no array has a row for each coefficient.
    shares_information = link == "identity" and len(weights) == 1
    cells_per_set = len(design) * len(chosen) if shares_information else design.size
    step = max(_CELLS_AT_ONCE // cells_per_set, 1)
    parts = []
    for first in range(0, len(y), step):
        sets = slice(first, first + step)
        regression = _Regression(
            y=y[sets],
            weights=weights if len(weights) == 1 else weights[sets],
            exposure=exposure,
            design=design,
            n_arms=n_arms,
            link_name=link,
            arms=chosen,
        )
        parts.append(regression.with_errors() if errors else regression.without_errors())
    return ArmEstimates.joined(parts)
