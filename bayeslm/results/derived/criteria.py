"""Information criteria, and the paper's index of classification."""

import math

import numpy as np

from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.type_names.arrays import Floats, Indexer

CRITERIA = ("AIC", "AIC3", "AICc", "AICu", "BIC")


def information_criteria(loglik: float, k: int, n: float) -> dict[str, float]:
    """Each of ``CRITERIA``, for k parameters and n subjects.

    AICc and AICu need n > k + 1, and BIC needs n > 1. Otherwise they are NaN.
    """
    spare_subjects = n - k - 1 if n > k + 1 else math.nan
    aic = -2 * loglik + 2 * k
    aicc = aic + 2 * k * (k + 1) / spare_subjects
    return {
        "AIC": aic,
        "AIC3": aic + k,
        "AICc": aicc,
        "AICu": aicc + n * math.log(n / spare_subjects),
        "BIC": -2 * loglik + k * math.log(n) if n > 1 else math.nan,
    }


def classification_index(likelihood: FusedLikelihood, draws: Floats, cells: Indexer) -> float:
    """H: 0 when the data say nothing about the states, 1 when they fix them. NaN for one state."""
    space = likelihood.problem.space
    if space.n_states == 1:
        return math.nan
    if len(draws) == 1 and isinstance(cells, slice):
        parts = likelihood.smoothed_chunks(draws[0])
    else:
        parts = iter([np.asarray(sum(likelihood.smoothed(v)[:, cells] for v in draws))])
    in_likeliest = 0.0
    total = 0.0
    for part in parts:
        by_state = space.by_state(np.transpose(part))
        in_likeliest += by_state.max(axis=1).sum()
        total += by_state.sum()
    by_chance = 1 / space.n_states
    return float((in_likeliest / total - by_chance) / (1 - by_chance))
