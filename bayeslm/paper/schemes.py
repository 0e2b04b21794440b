"""The paper's two simulation schemes, written from its text and sharing no code with the likelihood."""

import numpy as np
import pandas as pd
from scipy.special import expit

from bayeslm.errors import check_count
from bayeslm.running.seeds import stream
from bayeslm.type_names.aliases import Seed
from bayeslm.type_names.arrays import Floats, Ints

BETA = 0.5
INTERCEPTS = np.array([1.0, -1.5])
HAZARD_LOGITS = np.array([-3.0, -1.5])


def _states(first: Floats, to_first: Floats, T: int, rng: np.random.Generator) -> Ints:
    """(n, T) of 0 and 1, from each subject's P(start in 0), and P(move to 0) out of either state."""
    states = np.empty((len(first), T), np.int64)
    states[:, 0] = rng.random(len(first)) >= first
    for t in range(1, T):
        states[:, t] = rng.random(len(first)) >= to_first[np.arange(len(first)), states[:, t - 1]]
    return states


def _panel(
    states: Ints, dropout_time: Ints, complete: bool, rng: np.random.Generator
) -> pd.DataFrame:
    n, T = states.shape
    x = rng.normal(size=n * T)
    y = rng.binomial(1, expit(BETA * x + INTERCEPTS[states.ravel()]))
    frame = pd.DataFrame(
        {
            "id": np.arange(1, n + 1).repeat(T),
            "time": np.tile(np.arange(1, T + 1), n),
            "x": x,
            "y": y,
            "state": states.ravel() + 1,
        }
    )
    seen = frame["time"] <= dropout_time.repeat(T)
    return (
        frame.assign(y=frame["y"].where(seen), y_complete=y)
        if complete
        else frame[seen].reset_index(drop=True)
    )


def conditional_scheme(
    n: int, T: int, seed: Seed = None, *, complete: bool = False
) -> pd.DataFrame:
    """S is uniform on 1..T, and the chain depends on it. ``state`` is in the paper's order.

    ``complete`` keeps the rows after dropout, with an empty ``y`` and the unseen one in
    ``y_complete``.
    """
    check_count("n", n)
    check_count("T", T)
    rng = stream(seed)
    S = rng.integers(1, T + 1, n)
    states = _states(expit(2 - 0.5 * S), expit(5 - np.outer(S, [1.5, 0.75])), T, rng)
    return _panel(states, S, complete, rng)


def joint_scheme(n: int, T: int, seed: Seed = None, *, complete: bool = False) -> pd.DataFrame:
    """One chain for all. From occasion 2, the state there decides whether the subject has left.

    The columns are those of ``conditional_scheme``.
    """
    check_count("n", n)
    check_count("T", T)
    rng = stream(seed)
    states = _states(np.full(n, 0.6), np.tile([0.8, 0.2], (n, 1)), T, rng)
    stays = rng.random((n, T - 1)) >= expit(HAZARD_LOGITS[states[:, 1:]])
    return _panel(states, 1 + stays.cumprod(axis=1).sum(axis=1), complete, rng)


SCHEMES = {"conditional": conditional_scheme, "joint": joint_scheme}
