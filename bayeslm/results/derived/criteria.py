"""Information criteria, and the paper's index of classification."""

import math

import numpy as np

from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.type_names.arrays import Floats, Indexer

CRITERIA = ("AIC", "AIC3", "AICc", "AICu", "BIC")


def information_criteria(loglik: float, k: int, n: float) -> dict[str, float]:
    """For k parameters and n subjects. AICc and AICu need n > k + 1, and BIC n > 1, or are NaN."""
    aic, room = -2 * loglik + 2 * k, n - k - 1 if n > k + 1 else math.nan
    aicc = aic + 2 * k * (k + 1) / room
    bic = -2 * loglik + k * math.log(n) if n > 1 else math.nan
    figures = aic, aic + k, aicc, aicc + n * math.log(n / room), bic
    return dict(zip(CRITERIA, figures, strict=True))


def classification_index(likelihood: FusedLikelihood, draws: Floats, cells: Indexer) -> float:
    """H: 0 when the data say nothing about the states, 1 when they fix them. NaN for one state."""
    space = likelihood.problem.space
    if space.n_states == 1:
        return math.nan
    if len(draws) == 1 and isinstance(cells, slice):
        parts = likelihood.smoothed_chunks(draws[0])
    else:
        parts = iter([np.asarray(sum(likelihood.smoothed(v)[:, cells] for v in draws))])
    certain = mass = 0.0
    for part in parts:
        by_state = space.by_state(np.transpose(part))
        certain, mass = certain + by_state.max(axis=1).sum(), mass + by_state.sum()
    return float((certain / mass - 1 / space.n_states) / (1 - 1 / space.n_states))
