"""Cohorts with three or four awkward things at once, and their truths. Nothing here uses the package.

In each, the high state dies more, and its mean response is 1.5 against -1.5.
"""

import numpy as np
import pandas as pd
from scipy import integrate, special

FIRST = np.array([0.7, 0.3])
MOVES = np.array([0.3, 0.15])  # in real time, the intensities out of each state
DEATH = np.array([0.04, 0.2])
MOVING_AWAY = 0.05
STEPS = np.array([[0.8, 0.2], [0.15, 0.85]])  # on a grid
OCCASIONS = 6
BY_REASON = {"initial": "1", "transition": "1", "exit_reason": "why", "terminal": ["death"]}
IN_REAL_TIME = BY_REASON | {"family": "gaussian", "occasions": "continuous", "exit_time": "end"}


def ageing(t):
    return np.exp(0.15 * t)


def doubling_at_3(t):
    return 2.0 if t >= 3 else 1.0


def _life(rng, rise, entry, end):
    """The times at which the state changed, the first state, and the exit's time and reason.

    Events are thinned from a faster stream. Nobody moves away before they have entered.
    """
    first = int(rng.random() < FIRST[1])
    state = first
    changes = []
    ceiling = MOVES.max() + DEATH.max() * rise(end) + MOVING_AWAY
    now = rng.exponential(1 / ceiling)
    while now < end:
        rates = [MOVES[state], DEATH[state] * rise(now), MOVING_AWAY if now > entry else 0.0]
        event = np.searchsorted(np.cumsum(rates), ceiling * rng.random())
        if event == 0:
            state = 1 - state
            changes.append(now)
        elif event < 3:
            return changes, first, now, ["death", "moved"][event - 1]
        now += rng.exponential(1 / ceiling)
    return changes, first, end, None


def _visits(rng, subject, times, life):
    changes, first, end, why = life
    times = times[times < end]
    states = (first + np.searchsorted(changes, times)) % 2
    ys = 3 * states - 1.5 + rng.normal(0, 0.8, len(times))
    return [(subject, t, y, why, end) for t, y in zip(times, ys, strict=True)]


def registry(n, seed):
    """Exits before the first visit, a hazard that rises with time, and deaths that a registry
    reports for years after the visits have stopped.
    """
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(n):
        life = _life(rng, ageing, entry=0, end=7)
        times = rng.gamma(3, 0.3, 20).cumsum()
        rows.append((subject, 0.0, np.nan, life[3], life[2]))
        rows += _visits(rng, subject, times[times < rng.uniform(2, 5)], life)
    return pd.DataFrame(rows, columns=["id", "t", "y", "why", "end"])


def late_in_real_time(n, seed):
    """Late entry, a hazard that doubles at time 3, and deaths after the last visit."""
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(n):
        entry = rng.uniform(0, 4) if subject % 3 else 0.0
        life = _life(rng, doubling_at_3, entry, end=7)
        times = entry + np.append(0, rng.gamma(3, 0.3, 20).cumsum())
        rows += _visits(rng, subject, times[times < 5], life)
    return pd.DataFrame(rows, columns=["id", "t", "y", "why", "end"])


def real_time_truth(rise, time):
    """Survival had nobody moved away, and the incidence of death with moving away competing."""

    def course(leaving):
        def change(t, p):
            dying = DEATH * rise(t) * p[:2]
            flow = MOVES[0] * p[0] - MOVES[1] * p[1]
            return [*(np.array([-flow, flow]) - dying - leaving * p[:2]), dying.sum()]

        return integrate.solve_ivp(change, (0, time), [*FIRST, 0], rtol=1e-9, atol=1e-11).y[:, -1]

    return course(0.0)[:2].sum(), course(MOVING_AWAY)[2]


def _on_grid(rng, n, entry, first_at_risk):
    """The states, the first occasion that each subject did not reach, and the reason."""
    states = np.zeros((n, OCCASIONS), int)
    states[:, 0] = rng.random(n) < FIRST[1]
    for t in range(1, OCCASIONS):
        states[:, t] = rng.random(n) < STEPS[states[:, t - 1], 1]
    t = np.arange(OCCASIONS)
    fate = rng.random((n, OCCASIONS))
    dies = (fate < DEATH[states]) & (t >= first_at_risk)
    has_entered = (t > entry[:, None]) | (entry[:, None] == 0)
    moves = (fate > 1 - MOVING_AWAY) & (t >= first_at_risk) & has_entered
    leaves = (dies | moves).any(axis=1)
    left_at = np.where(leaves, (dies | moves).argmax(axis=1), OCCASIONS)
    died = dies[np.arange(n), np.minimum(left_at, OCCASIONS - 1)]
    return states, left_at, np.where(leaves, np.where(died, "death", "moved"), None)


def _long(ys, why):
    n = len(ys)
    columns = {
        "id": np.arange(n).repeat(OCCASIONS),
        "t": np.tile(np.arange(OCCASIONS), n),
        "y": ys.ravel(),
        "why": why.repeat(OCCASIONS),
    }
    return pd.DataFrame(columns)


def waiting_for_the_first_visit(n, seed):
    """Late entry, and exits on the way to the first visit, of late entrants too."""
    rng = np.random.default_rng(seed)
    entry = rng.choice(4, n, p=[0.55, 0.15, 0.15, 0.15])
    states, left_at, why = _on_grid(rng, n, np.where(entry > 0, entry - 0.5, 0), first_at_risk=0)
    frame = _long(3 * states - 1.5 + rng.normal(0, 0.8, states.shape), why)
    seen = (entry[frame.id] <= frame.t) & (frame.t < left_at[frame.id])
    awaited = (entry[frame.id] == frame.t) & (left_at[frame.id] == frame.t)
    return frame.assign(y=frame.y.where(seen))[seen | awaited].reset_index(drop=True)


def late_on_a_grid(n, seed):
    """Late entry, and exits before the first response."""
    rng = np.random.default_rng(seed)
    entry = rng.choice(4, n, p=[0.55, 0.15, 0.15, 0.15])
    states, left_at, why = _on_grid(rng, n, entry, first_at_risk=0)
    frame = _long(3 * states - 1.5 + rng.normal(0, 0.8, states.shape), why)
    seen = (entry[frame.id] <= frame.t) & (frame.t < left_at[frame.id])
    enrolled = (entry[frame.id] == 0) & (frame.t == 0)
    return frame.assign(y=frame.y.where(seen))[seen | enrolled].reset_index(drop=True)


def lag_with_gaps(n, seed, family):
    """A lag of 0.4, or of 1 for a yes or no. A fifth of the later visits are skipped, and subjects
    go on dying meanwhile. The others are known to have lived to the end.
    """
    rng = np.random.default_rng(seed)
    states, left_at, why = _on_grid(rng, n, np.zeros(n, int), first_at_risk=1)
    ys = rng.normal(size=states.shape)
    if family == "bernoulli":
        ys[:, 0] = ys[:, 0] > 0
    for t in range(1, OCCASIONS):
        level = 3 * states[:, t] - 1.5
        if family == "bernoulli":
            ys[:, t] = rng.random(n) < special.expit(level + ys[:, t - 1])
        else:
            ys[:, t] = level + 0.4 * ys[:, t - 1] + 0.8 * ys[:, t]
    frame = _long(ys, why)
    attended = (frame.t == 0) | (rng.random(len(frame)) > 0.2)
    frame = frame[attended & (frame.t < left_at[frame.id])].reset_index(drop=True)
    return frame.assign(end=np.where(frame.why.isna(), OCCASIONS - 1, np.nan))


def grid_truth(first_at_risk):
    """At the last occasion: survival had nobody moved away, and the incidence of death."""
    alive = FIRST
    present = FIRST
    dead = 0.0
    for t in range(OCCASIONS):
        if t > 0:
            alive = alive @ STEPS
            present = present @ STEPS
        if t >= first_at_risk:
            dead += present @ DEATH
            alive = alive * (1 - DEATH)
            present = present * (1 - DEATH - MOVING_AWAY)
    return alive.sum(), dead
