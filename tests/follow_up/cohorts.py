"""Cohorts with irregular visits, exits, lasting differences and lags, made without the package."""

import numpy as np
import pandas as pd
from scipy import special

from tests.panels import grid, markov_states, with_dropout

MOVES = np.array([0.4, 0.2])  # intensities out of the low and the high state
DEATH = np.array([0.03, 0.25])


def cohort(n=300, seed=0, sd=0.0, deaths=True):
    """Means -1.5 and 1.5, slope 0.5, noise 0.8. The arm halves the intensity of moving up."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(n):
        arm, level, state, now = i % 2, rng.normal(0, sd), int(rng.random() < 0.3), 0.0
        end, reason, changes = rng.uniform(4, 8), None, [(0.0, state)]
        while True:
            rates = np.array(
                [MOVES[state] * 0.5 ** (arm * (1 - state)), deaths * DEATH[state], deaths * 0.05]
            )
            now += rng.exponential(1 / rates.sum())
            event = rng.choice([None, "death", "moved"], p=rates / rates.sum())
            if now > end or event:
                end, reason = (end, None) if now > end else (now, event)
                break
            state = 1 - state
            changes.append((now, state))
        times = np.append(0, rng.gamma(3, 0.3, 30).cumsum())
        for t in times[times < end]:
            true_state, x = [s for since, s in changes if since <= t][-1], rng.normal()
            y = 3 * true_state - 1.5 + 0.5 * x + level + rng.normal(0, 0.8)
            rows.append((i, t, arm, x, y, reason, end, true_state))
    return pd.DataFrame(rows, columns=["id", "t", "arm", "x", "y", "why", "end", "true_state"])


IN_REAL_TIME = {
    "family": "gaussian",
    "occasions": "continuous",
    "initial": "1",
    "transition": "arm",
}
WITH_EXITS = IN_REAL_TIME | {
    "hazard": "1",
    "exit_reason": "why",
    "exit_time": "end",
    "terminal": ["death"],
}


def with_reasons(n=400, T=5, seed=0):
    """The high state dies, the low one has side effects, and moving house is at random.

    Also gives every response of the living, had nobody left for the other reasons.
    """
    rng = np.random.default_rng(seed)
    frame = grid(n, T, rng).assign(true_state=markov_states(n, T, rng))
    frame["y"] = 3 * frame.true_state - 1.5 + 0.7 * frame.arm + rng.normal(0, 0.8, n * T)
    chances = np.array([[0.02, 0.12, 0.05], [0.2, 0.02, 0.05]])[frame.true_state]
    event = (chances.cumsum(axis=1) < rng.random((n * T, 1))).sum(axis=1)
    event = pd.Series(np.array(["death", "side effects", "moved", None])[event]).where(frame.t > 1)
    frame["why"] = event.groupby(frame.id).transform("first")
    living = frame[(event == "death").groupby(frame.id).cumsum() == 0]
    return frame[event.notna().groupby(frame.id).cumsum() == 0].reset_index(drop=True), living


BY_REASON = {"family": "gaussian", "hazard": "1", "exit_reason": "why", "terminal": ["death"]}


def autoregressive(n=300, T=6, seed=0, dropout=0.1):
    """y = 1 + 0.6 lag(y) + 0.5 arm + noise of sd 1."""
    rng = np.random.default_rng(seed)
    frame, y = grid(n, T, rng), rng.normal(size=(n, T))
    for t in range(1, T):
        y[:, t] += 1 + 0.6 * y[:, t - 1] + 0.5 * (np.arange(n) % 2)
    return with_dropout(frame.assign(y=y.ravel()), dropout, rng)


def shared_parameter(n=400, T=5, seed=0):
    """A normal intercept of sd 1.5, of which one sd adds 1 to the log-odds of leaving."""
    rng = np.random.default_rng(seed)
    frame, level = grid(n, T, rng), rng.normal(size=n).repeat(T)
    frame["y"] = 1.5 * level + 0.3 * frame.t + 0.5 * frame.arm + rng.normal(size=n * T)
    return with_dropout(frame, special.expit(level - 1.5), rng)
