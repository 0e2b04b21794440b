"""What a chain in continuous time implies: intensities, stays, and the matrix of any interval."""

import math
from itertools import compress
from numbers import Real

import numpy as np
import pandas as pd

from bayeslm.assembly.rates import Rates
from bayeslm.assembly.structure import Structure
from bayeslm.errors import InputError
from bayeslm.likelihood.course import over_time
from bayeslm.results.intervals import IntervalOf


def check_continuous(structure: Structure, what: str) -> None:
    if not structure.spec.continuous:
        raise InputError(f"{what} is not supported without occasions='continuous'.")


def intensity_table(rates: Rates, interval: IntervalOf, level: float) -> pd.DataFrame:
    keys = rates.keys(from_state=rates.states, to_state=rates.targets)
    found = interval(lambda values: rates(values)[:, rates.possible].ravel(), level, "log")
    return (
        keys[np.tile(rates.possible.ravel(), len(rates.labels))]
        .reset_index(drop=True)
        .assign(**found._asdict())
    )


def stay_table(rates: Rates, interval: IntervalOf, level: float) -> pd.DataFrame:
    """A state that cannot be left has no row."""
    left = rates.possible.sum(axis=1) > 0
    with np.errstate(divide="ignore"):
        found = interval(
            lambda values: 1 / rates(values)[:, left].sum(axis=2).ravel(), level, "log"
        )
    return rates.keys(state=[*compress(rates.states, left)]).assign(**found._asdict())


def matrix_table(rates: Rates, interval: IntervalOf, level: float, time: float) -> pd.DataFrame:
    if not isinstance(time, Real) or not 0 <= time < math.inf:
        raise InputError(f"interval must be a length of time, 0 or more, not {time!r}.")
    found = interval(
        lambda values: over_time(rates(values), np.array(time)).ravel(), level, "logit"
    )
    return rates.keys(from_state=rates.states, to_state=rates.targets).assign(**found._asdict())


def ratio_table(structure: Structure, interval: IntervalOf, level: float) -> pd.DataFrame:
    """The exponentials of the slopes of the moves and of the exits."""
    parameters = structure.parameters
    blocks, labels = (
        parameters.block_of[parameters.free],
        pd.Index(parameters.labels, name="parameter"),
    )
    slopes = np.isin(blocks, ["transition_coef", "hazard_coef", "hazard_random_loading"])
    slopes &= ~labels.str.endswith(":Intercept")
    found = interval(lambda values: np.exp(parameters.theta(values)[slopes]), level, "log")
    return pd.DataFrame(found._asdict(), labels[slopes])
