"""What the chain implies at mean covariates: intensities, stays, and the matrix of any interval."""

import math
from itertools import compress
from numbers import Real

import numpy as np
import pandas as pd

from bayeslm.assembly.rates import Rates
from bayeslm.errors import InputError
from bayeslm.results.intervals import IntervalOf
from bayeslm.type_names.arrays import Floats


def intensity_table(rates: Rates, interval: IntervalOf, level: float) -> pd.DataFrame:
    """A row for each move and exit that can happen."""
    keys = rates.keys(from_state=rates.states, to_state=rates.targets)
    keys = keys[np.tile(rates.possible.ravel(), len(rates.dropout_times))].reset_index(drop=True)
    found = interval(lambda values: rates(values)[:, rates.possible].ravel(), level, "log")
    return keys.assign(**found._asdict())


def stay_table(rates: Rates, interval: IntervalOf, level: float) -> pd.DataFrame:
    """The mean stay in each state that can be left."""
    can_be_left = np.asarray(rates.possible.any(axis=1))
    # On a grid a stay lasts at least one occasion, so the interval is made for the rest of it.
    shortest = 0.0 if rates.continuous else 1.0

    def beyond_shortest(values: Floats) -> Floats:
        leaving = np.sum(rates(values), axis=2, where=rates.possible)
        return np.ravel(1 / leaving[:, can_be_left] - shortest)

    with np.errstate(divide="ignore", invalid="ignore"):
        found = interval(beyond_shortest, level, "log")
    return rates.keys(state=[*compress(rates.states, can_be_left)]).assign(
        estimate=found.estimate + shortest,
        se=found.se,
        lower=found.lower + shortest,
        upper=found.upper + shortest,
    )


def matrix_table(rates: Rates, interval: IntervalOf, level: float, time: float) -> pd.DataFrame:
    """From each state, the chance of each state and exit after that time."""
    if not isinstance(time, Real) or not 0 <= time < math.inf:
        raise InputError(f"interval must be a length of time, 0 or more, not {time!r}.")
    if not rates.continuous and time != int(time):
        raise InputError(f"On a grid, interval is a whole number of steps, not {time!r}.")
    found = interval(lambda values: rates.after(values, time).ravel(), level, "logit")
    return rates.keys(from_state=rates.states, to_state=rates.targets).assign(**found._asdict())
