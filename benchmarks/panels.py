"""Simulated panels of any size, with three states and five time-varying covariates."""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayeslm as blm

SLOPES = np.array([0.5, -0.3, 0.2, 0.0, 0.4])
INTERCEPTS = np.array([-1.5, 0.0, 1.5])
STAY = 0.8


def panel(n, T, family="gaussian", dropout=0.0, seed=0):
    rng = np.random.default_rng(seed)
    moves = (rng.random((n, T), np.float32) > STAY) * rng.integers(1, 3, (n, T), np.int8)
    moves[:, 0] = rng.integers(3, size=n)
    eta = INTERCEPTS[moves.cumsum(axis=1).ravel() % 3]
    columns = {"id": np.arange(n).repeat(T), "t": np.tile(np.arange(1, T + 1), n)}
    for index, slope in enumerate(SLOPES, start=1):
        columns[f"x{index}"] = rng.normal(size=n * T)
        eta += slope * columns[f"x{index}"]
    draw = {
        "gaussian": lambda: rng.normal(eta, 0.6),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "bernoulli": lambda: rng.binomial(1, expit(eta)),
    }
    frame = pd.DataFrame(columns | {"y": draw[family]().astype(float)}, copy=False)
    if dropout:  # As empty responses, so that the frame keeps its size.
        lengths = np.where(rng.random(n) < dropout, rng.integers(1, T + 1, n), T)
        frame["y"] = frame["y"].where(columns["t"] <= lengths.repeat(T))
    return frame


def model(frame, family="gaussian", **options):
    return blm.LatentMarkov(
        "y ~ x1 + x2 + x3 + x4 + x5",
        frame,
        subject="id",
        time="t",
        states=3,
        family=family,
        **options,
    )
