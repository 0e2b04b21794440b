"""The paper's two simulation schemes, written from its text and sharing no code with the likelihood."""

import numpy as np
import pandas as pd
from scipy.special import expit

from bayeslm.errors import check_count
from bayeslm.help_text import documented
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
    """Covariates and responses for these states, as a long frame."""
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
    if complete:
        return frame.assign(y=frame["y"].where(seen), y_complete=y)
    return frame[seen].reset_index(drop=True)


def conditional_scheme(
    n: int, T: int, seed: Seed = None, *, complete: bool = False
) -> pd.DataFrame:
    """Data from the paper's first design: S is uniform on 1..T, and the chain depends on it.

    Parameters
    ----------
    n : int
        The number of subjects.
    T : int
        The number of planned occasions.
    seed : int or numpy.random.Generator, optional
        Makes the data repeatable.
    complete : bool, default False
        Whether to keep the rows after dropout, with an empty ``y`` and the unseen one in ``y_complete``.

    Returns
    -------
    DataFrame
        A row for each visit, with ``id``, ``time``, the covariate ``x``, the binary response ``y``,
        and the true ``state`` in the paper's order.

    Examples
    --------
    >>> import bayeslm as blm
    >>> blm.paper.conditional_scheme(100, 5, seed=1).head()
    """
    check_count("n", n)
    check_count("T", T)
    rng = stream(seed)
    S = rng.integers(1, T + 1, n)
    starts_in_first = expit(2 - 0.5 * S)
    moves_to_first = expit(5 - np.outer(S, [1.5, 0.75]))
    states = _states(starts_in_first, moves_to_first, T, rng)
    return _panel(states, S, complete, rng)


@documented(conditional_scheme)
def joint_scheme(n: int, T: int, seed: Seed = None, *, complete: bool = False) -> pd.DataFrame:
    """Data from the paper's second design: from occasion 2, the state decides who has left.

    Parameters
    ----------
    {n}
    {T}
    {seed}
    {complete}

    Returns
    -------
    DataFrame
        With the columns that ``conditional_scheme`` gives.

    Examples
    --------
    >>> import bayeslm as blm
    >>> len(blm.paper.joint_scheme(100, 5, seed=1, complete=True))
    500
    """
    check_count("n", n)
    check_count("T", T)
    rng = stream(seed)
    states = _states(np.full(n, 0.6), np.tile([0.8, 0.2], (n, 1)), T, rng)
    stays = rng.random((n, T - 1)) >= expit(HAZARD_LOGITS[states[:, 1:]])
    dropout_time = 1 + np.logical_and.accumulate(stays, axis=1).sum(axis=1)
    return _panel(states, dropout_time, complete, rng)


SCHEMES = {"conditional": conditional_scheme, "joint": joint_scheme}
