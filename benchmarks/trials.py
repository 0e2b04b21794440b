"""Simulated two-arm trials, made without bayeslm. Each gives long data and its true effect.

The effect is the difference in means at the last visit. Dropout depends on the previous response,
and so is at random, in all but the last.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

COVARIANCE = np.array(
    [
        [19.68, 16.52, 15.39, 16.36],
        [16.52, 34.21, 25.43, 26.18],
        [15.39, 25.43, 38.44, 33.89],
        [16.36, 26.18, 33.89, 45.26],
    ]
)


class Trial(NamedTuple):
    data: pd.DataFrame
    family: str
    effect: float


def _long(y, arm, base, leaves, rng):
    """``leaves`` (subjects, visits - 1) is the chance of missing each next visit, and all after it."""
    n, T = y.shape
    seen = np.column_stack([np.ones(n, bool), (rng.random(leaves.shape) > leaves).cumprod(axis=1)])
    columns = {"id": np.arange(n), "arm": arm, "base": base}
    frame = pd.DataFrame({name: column.repeat(T) for name, column in columns.items()})
    frame = frame.assign(visit=np.tile(np.arange(1, T + 1), n), y=y.ravel())
    return frame[seen.ravel() > 0].reset_index(drop=True)


def normal(rng, n=172, effects=(0, -1.4, -2.2, -2.8)):
    """Like the antidepressant trial."""
    arm, base = np.arange(n) % 2, rng.normal(18, 5.5, n)
    means = np.array([-1.7, -2.8, -4.2, -4.8]) + np.outer(arm, effects) - 0.3 * (base[:, None] - 18)
    y = means + rng.multivariate_normal(np.zeros(4), COVARIANCE, n, method="cholesky")
    leaves = expit(-2.2 + 0.2 * (y[:, :-1] + 2))
    return Trial(_long(y, arm, base, leaves, rng), "gaussian", effects[-1])


def no_effect(rng, n=172):
    return normal(rng, n, (0, 0, 0, 0))


def random_slopes(rng, n=200):
    """Controls who do badly leave; the treated leave less, and almost regardless."""
    arm, base, t = np.arange(n) % 2, rng.normal(size=n), np.arange(5)
    level, slope = rng.normal(0, 2, (n, 1)), rng.normal(0, 0.8, (n, 1))
    y = level + base[:, None] + (slope - 0.5 * arm[:, None]) * t + rng.normal(0, 1.5, (n, 5))
    leaves = expit(np.where(arm[:, None], -2.6 + 0.1 * y[:, :-1], -2.2 + 0.35 * y[:, :-1]))
    return Trial(_long(y, arm, base, leaves, rng), "gaussian", -2.0)


def binary(rng, n=300):
    """A thresholded normal. Those who do not respond leave more, most of all among controls."""
    arm, base, t = np.arange(n) % 2, rng.normal(size=n), np.arange(4)
    correlation = 0.4 + 0.6 * 0.5 ** np.abs(t - t[:, None])
    means = -0.5 + 0.15 * t + np.outer(arm, 0.15 * t) + 0.5 * base[:, None]
    noise = rng.multivariate_normal(np.zeros(4), correlation, n, method="cholesky")
    y = (means + noise > 0).astype(int)
    leaves = expit(-1.4 - 1.2 * y[:, :-1] - 0.4 * arm[:, None])
    effect = ndtr(0.4 / np.sqrt(1.25)) - ndtr(-0.05 / np.sqrt(1.25))
    return Trial(_long(y, arm, base, leaves, rng), "bernoulli", effect)


def counts(rng, n=200):
    """Poisson counts with a gamma frailty, and log-normal noise at each visit."""
    arm, base, t = np.arange(n) % 2, rng.normal(size=n), np.arange(4)
    rate = np.exp(1.2 - np.outer(arm, 0.12 * t) + 0.3 * base[:, None])
    y = rng.poisson(rate * rng.gamma(2.5, 0.4, (n, 1)) * rng.lognormal(-0.045, 0.3, (n, 4)))
    leaves = expit(-3.0 + 0.7 * np.log1p(y[:, :-1]))
    effect = np.exp(1.2 + 0.045) * np.expm1(-0.36)
    return Trial(_long(y, arm, base, leaves, rng), "negative_binomial", effect)


def state_dependent(rng, n=300):
    """A hidden relapse, commoner among controls, makes subjects miss the visit that would show it."""
    arm, base, T = np.arange(n) % 2, rng.normal(size=n), 5
    falls_ill, recovers = np.array([0.25, 0.08]), 0.15
    ill, shares = np.empty((n, T), bool), np.full(2, 0.3)
    ill[:, 0] = rng.random(n) < 0.3
    for t in range(1, T):
        ill[:, t] = rng.random(n) < np.where(ill[:, t - 1], 1 - recovers, falls_ill[arm])
        shares = shares * (1 - recovers) + (1 - shares) * falls_ill
    y = 3.0 * ill + 0.5 * base[:, None] + rng.normal(size=(n, T))
    leaves = expit(-3.5 + 3.0 * ill[:, 1:] - 1.5 * arm[:, None])
    return Trial(_long(y, arm, base, leaves, rng), "gaussian", 3.0 * (shares[1] - shares[0]))


GENERATORS = {
    f.__name__: f for f in (normal, random_slopes, binary, counts, no_effect, state_dependent)
}
