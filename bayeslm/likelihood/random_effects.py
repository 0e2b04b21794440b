"""What the random effects add to a linear predictor, and the score of their parameters.

With R the lower Cholesky root of their correlation, the standardised effects are R z. Effect d adds
``scale[m, d] * term[d] * (R z)[d]`` to predictor m. The scales of the model's first predictor are
the effects' sds, and those of the others are loadings. In the hazard every term is 1.
"""

import math

import numpy as np

from bayeslm.likelihood.layout import ResponseParameters
from bayeslm.type_names.arrays import Floats


def correlated_pairs(n_effects: int) -> list[tuple[int, int]]:
    """The (later, earlier) effect of each correlation parameter."""
    return [(later, earlier) for later in range(n_effects) for earlier in range(later)]


def _sech(x: float) -> float:
    return 1 / math.cosh(min(abs(x), 700.0))


def correlation_root(correlation: Floats, n_effects: int) -> Floats:
    """R, from the inverse tanh of each pair's correlation given the effects before both."""
    root = np.eye(n_effects)
    for value, (row, column) in zip(correlation, correlated_pairs(n_effects), strict=True):
        root[row, column] = root[row, row] * math.tanh(value)
        root[row, row] *= _sech(value)
    return root


def effect_scales(params: ResponseParameters, n_effects: int) -> Floats:
    """(M, effects) what one sd of each effect adds to each predictor, where its term is 1."""
    return np.concatenate([np.exp(params.log_sd), params.loading]).reshape(-1, n_effects)


def effect_coef(params: ResponseParameters, n_effects: int) -> Floats:
    """(M, terms, effects) the coefficient of each term times each element of z."""
    scales = effect_scales(params, n_effects)[:, :, None]
    if n_effects == 1:
        return scales
    return scales * correlation_root(params.correlation, n_effects)


def _add_scale_score(
    params: ResponseParameters, d_scales: Floats, score: ResponseParameters
) -> None:
    n_sds = len(params.log_sd)
    if n_sds:
        score.log_sd[...] += d_scales[:n_sds] * np.exp(params.log_sd)
    if len(d_scales) > n_sds:
        score.loading[...] += d_scales[n_sds:]


def add_effect_score(params: ResponseParameters, d_coef: Floats, score: ResponseParameters) -> None:
    """Add to ``score`` what follows from the derivatives in ``effect_coef``."""
    n_effects = d_coef.shape[1]
    if n_effects == 1:
        _add_scale_score(params, d_coef.ravel(), score)
        return
    root = correlation_root(params.correlation, n_effects)
    _add_scale_score(params, (d_coef * root).sum(axis=2).ravel(), score)
    d_root = (d_coef * effect_scales(params, n_effects)[:, :, None]).sum(axis=0)
    for index, (row, column) in enumerate(correlated_pairs(n_effects)):
        # A correlation turns its row of R from the later columns towards its own.
        value = params.correlation[index]
        later = root[row, column + 1 :]
        gained = d_root[row, column] * math.hypot(*later) * _sech(value)
        lost = d_root[row, column + 1 :] @ later * math.tanh(value)
        score.correlation[index] += gained - lost
