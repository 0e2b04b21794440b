"""The analysis of complete data at one occasion: ANCOVA, or a GLM standardised over the baseline."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayeslm.type_names.arrays import Bools, Floats

_CELLS_AT_ONCE = 2_000_000
_LINKS: dict[str, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    # The mean, and its slope given the mean.
    "identity": (lambda eta: eta, np.ones_like),
    "log": (np.exp, lambda mean: mean),
    "logit": (special.expit, lambda mean: mean * (1 - mean)),
}


class ArmEstimates(NamedTuple):
    """For each data set: the arms' standardised means and their intercepts, with covariances."""

    means: Floats
    covariance: Floats
    coef: Floats
    coef_covariance: Floats
    robust_covariance: Floats  # of the means, whatever the variances in the arms


def _solve(y: Floats, weights: Floats, design: Floats, link: str) -> tuple[Floats, Floats]:
    """The coefficients, and the inverse information. The responses may be fractions."""
    mean_of, slope_of = _LINKS[link]
    overall = (weights * y).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    mean = (
        y
        if link == "identity"
        else (y + np.clip(overall, 1e-3, None if link == "log" else 0.999)) / 2
    )
    eta = {"identity": np.asarray, "log": np.log, "logit": special.logit}[link](mean)
    for _ in range(1 if link == "identity" else 25):
        slope = np.maximum(slope_of(mean), 1e-10)
        information = design.T * (weights * slope)[:, None] @ design
        inverse = np.linalg.pinv(information, rtol=1e-13, hermitian=True)
        coef = (inverse @ ((weights * (slope * eta + y - mean)) @ design)[..., None])[..., 0]
        eta = coef @ design.T
        mean, previous = mean_of(eta), mean
        if np.abs(mean - previous).max() < 1e-8 * overall.max():
            break
    return coef, np.asarray(inverse, float)


def _analyse(y: Floats, weights: Floats, design: Floats, n_arms: int, link: str) -> ArmEstimates:
    (mean_of, slope_of), baseline = _LINKS[link], design[:, n_arms:]
    coef, inverse = _solve(y, weights, design, link)
    fitted, total = mean_of(coef @ design.T), weights.sum(axis=1)[:, None, None]
    shares = weights[:, None] / total
    as_if = mean_of(coef[:, :n_arms, None] + (coef[:, n_arms:] @ baseline.T)[:, None])
    means, slopes = (shares * as_if).sum(axis=2), shares * slope_of(as_if)
    jacobian = np.concatenate(
        [slopes.sum(axis=2)[..., None] * np.eye(n_arms), slopes @ baseline], 2
    )

    def outer(influence: Floats) -> Floats:
        return influence * weights[:, None] @ influence.transpose(0, 2, 1)

    pulls = inverse @ design.T
    leverage = (pulls * design.T).sum(axis=1) * slope_of(fitted)
    pulls = pulls * ((y - fitted) / np.sqrt(np.maximum(1 - leverage, 1e-8)))[:, None]
    of_baseline = (as_if - means[..., None]) / total
    covariance = robust = outer(jacobian @ pulls + of_baseline)
    coef_covariance = outer(pulls)
    if link == "identity" and baseline.size:  # ANCOVA as it is always reported: with one variance.
        squares = (weights * (y - fitted) ** 2).sum(axis=1)[:, None, None]
        coef_covariance = inverse * squares / (total - design.shape[1])
        covariance = jacobian @ coef_covariance @ jacobian.transpose(0, 2, 1) + outer(of_baseline)
    return ArmEstimates(
        means, covariance, coef[:, :n_arms], coef_covariance[:, :n_arms, :n_arms], robust
    )


def analyse_arms(
    y: Floats, weights: Floats, arms: Bools, baseline: Floats, link: str
) -> ArmEstimates:
    """``y`` is (data sets, subjects). ``weights`` counts the subjects, in all sets or in each."""
    design, weights = np.column_stack([arms, baseline]), np.broadcast_to(weights, y.shape)
    step = max(_CELLS_AT_ONCE // design.size, 1)
    parts = [
        _analyse(y[i : i + step], weights[i : i + step], design, arms.shape[1], link)
        for i in range(0, len(y), step)
    ]
    return ArmEstimates(*map(np.concatenate, zip(*parts, strict=True)))
