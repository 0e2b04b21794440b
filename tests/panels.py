"""Panels for the tests, made without the package's own simulator."""

import numpy as np
import pandas as pd

import bayeslm as blm

SKIN = "cancer ~ age + skin + gender + exposure + treatment"


def model(formula, data, states=2, **options):
    return blm.LatentMarkov(
        formula, data, **{"subject": "id", "time": "t", "states": states} | options
    )


def skin_model(data, states, **options):
    return model(SKIN, data, states, time="year", **options)


def grid(n, T, rng):
    frame = pd.DataFrame({"id": np.repeat(np.arange(n), T), "t": np.tile(np.arange(1, T + 1), n)})
    return frame.assign(x=rng.normal(size=n * T), arm=np.repeat(np.arange(n) % 2, T))


def markov_states(n, T, rng, stay=0.85):
    flips = np.column_stack([rng.random(n) < 0.5, rng.random((n, T - 1)) > stay])
    return (flips.cumsum(axis=1) % 2).ravel()


def gaussian_trial(n=200, T=5, seed=0):
    """Intercepts -1.5 and 1.5, slope 0.5, arm effect 0.7, sd 0.8; the high state drops out more."""
    rng = np.random.default_rng(seed)
    frame = grid(n, T, rng).assign(true_state=markov_states(n, T, rng))
    frame["y"] = (
        3 * frame.true_state - 1.5 + 0.5 * frame.x + 0.7 * frame.arm + rng.normal(0, 0.8, n * T)
    )
    return with_dropout(frame, np.where(frame.true_state, 0.3, 0.08), rng)


def with_dropout(frame, hazard, rng):
    leaves = pd.Series(rng.random(len(frame)) < hazard, index=frame.index)
    return frame[leaves.groupby(frame.id).cumsum() - leaves == 0].reset_index(drop=True)


def responses(family, rng, size):
    """Values in the family's range, with every category present."""
    if family in ("ordinal", "categorical"):
        return np.resize(np.arange(4.0), size)[rng.permutation(size)]
    return {
        "bernoulli": lambda: rng.integers(2, size=size),
        "binomial": lambda: rng.integers(4, size=size),
        "poisson": lambda: rng.poisson(2, size),
        "negative_binomial": lambda: rng.poisson(3, size),
        "gaussian": lambda: rng.normal(1, 2, size),
        "student_t": lambda: rng.normal(1, 2, size),
        "gamma": lambda: rng.gamma(2, 1, size),
    }[family]().astype(float)


def tiny_panel(rng, n, T, family="bernoulli"):
    """Shuffled rows with gaps, dropout, and a one-visit subject. Unseen rows keep their covariates."""
    frame = grid(n, T, rng).assign(
        z=rng.normal(size=n * T),
        w=rng.normal(size=n * T),
        o=rng.normal(0, 0.3, n * T),
        trials=rng.integers(3, 7, n * T),
        weight=np.repeat(rng.uniform(0.5, 3, n), T),
    )
    lengths = np.repeat([T, 1, *rng.integers(1, T + 1, max(n - 2, 0))][:n], T)
    seen = (frame.t == lengths) | (frame.t < lengths) & (rng.random(n * T) < 0.75)
    frame.loc[seen, "y"] = responses(family, rng, seen.sum())
    return frame.sample(frac=1, random_state=rng)
