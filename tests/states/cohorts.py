"""Multi-state data in plain NumPy, and their likelihood by SciPy's matrix exponential."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

# Three states and death. A smoker's intensity from 1 to 2 is doubled.
RATES = np.array([[0, 0.25, 0, 0.04], [0.15, 0, 0.3, 0.08], [0, 0.1, 0, 0.3], [0, 0, 0, 0]])
WRONG = np.array([[0.93, 0.07, 0], [0.12, 0.8, 0.08], [0, 0.1, 0.9]])
NEIGHBOURS = [(1, 2), (2, 1), (2, 3), (3, 2)]
MULTI_STATE = {
    "subject": "id",
    "time": "years",
    "occasions": "continuous",
    "family": "state",
    "states": 3,
    "forbidden": [(1, 3), (3, 1)],
    "terminal": [4],
}
ON_A_GRID = {
    "subject": "id",
    "time": "wave",
    "family": "state",
    "states": 3,
    "initial": "1",
    "transition": "1",
}


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


def rates_of(smoker):
    rates = RATES.copy()
    rates[0, 1] *= 2**smoker
    return rates


def history(rates, rng):
    """The times of one person's jumps, from 0, and the states that they lead to."""
    times = [0.0]
    states = [0]
    while states[-1] != 3:
        out = rates[states[-1]]
        times.append(times[-1] + rng.exponential(1 / out.sum()))
        states.append(rng.choice(4, p=out / out.sum()))
    return times, states


def cohort(n=300, seed=1, wrong=None):
    """Visits about yearly, and death as a row with the state 4 if it comes before the study ends.

    Survivors are seen on the last day, so that censoring says nothing about them.
    """
    rng = np.random.default_rng(seed)
    rows = []
    for person in range(n):
        smoker = person % 2
        times, states = history(rates_of(smoker), rng)
        end = rng.uniform(3, 8)
        visits = np.append(0, np.cumsum(rng.uniform(0.5, 1.5, 16)))
        for visit in np.append(visits[visits < end], end):
            if visit < times[-1]:
                state = states[np.searchsorted(times, visit, side="right") - 1]
                if wrong is not None and visit > 0:
                    state = rng.choice(3, p=wrong[state])
                rows.append((person, visit, state + 1, smoker, int(visit == 0)))
        if times[-1] < end:
            rows.append((person, times[-1], 4, smoker, 0))
    return pd.DataFrame(rows, columns=["id", "years", "state", "smoker", "first"])


def loglik(data, rates_by_smoker, wrong=None, codes=None):
    """Everybody starts in state 1, and the first record is right."""
    wrong = np.eye(3) if wrong is None else wrong
    total = 0.0
    for _, own in data.groupby("id"):
        q = generator(rates_by_smoker[own["smoker"].iloc[0]])
        forward = np.array([1.0, 0, 0])
        for gap, record in zip(np.diff(own["years"]), own["state"].iloc[1:], strict=True):
            forward = forward @ expm(q * gap)[:3, :3]
            if record == 4:
                forward = forward * q[:3, 3]
            else:
                named = np.array((codes or {}).get(record, [record])) - 1
                forward = forward * wrong[:, named].sum(axis=1)
        total += np.log(forward.sum())
    return total


def waves(n=300, seed=1, dropout=0.0):
    """Three observed states at five waves. A unit of x doubles the odds of the move from 1 to 2."""
    rng = np.random.default_rng(seed)
    rows = []
    for person in range(n):
        x = person % 2
        odds = np.array([[1, 0.25 * 2**x, 0.1], [0.3, 1, 0.3], [0.1, 0.3, 1]])
        state = rng.choice(3, p=[0.5, 0.3, 0.2])
        for wave in range(5):
            rows.append((person, wave, state + 1, x))
            if rng.random() < dropout * (1 + state):
                break
            state = rng.choice(3, p=odds[state] / odds[state].sum())
    return pd.DataFrame(rows, columns=["id", "wave", "state", "x"])


def moves(data):
    """A row for each move between successive waves."""
    pairs = data.assign(to=data.groupby("id")["state"].shift(-1)).dropna(subset="to")
    return pairs.astype({"to": int})
