"""Visits that are no outcomes: the baseline, and any screening before it.

The response at such a visit has no residual given the baseline, so it would leave the MMRM no
covariance, and would distort the hidden states.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslm.errors import Caution, listing
from bayeslm.type_names.arrays import Floats

_FEWEST_SEEN = 3
_NEXT_TO_NOTHING = 0.02  # of the sd at the last visit: what rounding leaves of a change of 0


def _differ_by_rounding(first: Floats, second: Floats) -> bool:
    """Whether two columns are equal, or one is the other with fewer decimals."""
    if np.allclose(first, second, rtol=1e-7, atol=0):
        return True
    unit = 10.0 ** np.ceil(np.log10(2 * np.abs(first - second).max()) - 1e-6)
    is_rounded = any(np.allclose(x / unit, np.round(x / unit), atol=1e-4) for x in (first, second))
    return is_rounded and bool(unit < first.std())


def _repeats(response: pd.Series, covariate: pd.Series) -> bool:
    if {response.dtype.kind, covariate.dtype.kind} <= set("biuf"):
        return _differ_by_rounding(response.to_numpy(float), covariate.to_numpy(float))
    return bool((response.astype(str) == covariate.astype(str)).all())


def _is_no_change(response: pd.Series, at_last_visit: pd.Series, is_first: bool) -> bool:
    if response.dtype.kind not in "iuf":
        return False
    if is_first and response.nunique() == 1:
        return True
    return bool(response.abs().max() <= _NEXT_TO_NOTHING * np.nan_to_num(at_last_visit.std()))


def count_opening_visits(
    frame: pd.DataFrame, n_visits: int, response: str, baseline: Sequence[str], is_discrete: bool
) -> int:
    """How many visits there are up to the baseline, or 0 if the first is an outcome.

    At the baseline the response repeats one of the ``baseline`` columns, or is a change of 0.
    ``frame`` has a row for each subject and visit.
    """
    at_last_visit = frame[response].iloc[n_visits - 1 :: n_visits]
    for visit in range(n_visits - 1):
        rows = frame.iloc[visit::n_visits].dropna(subset=[response])
        if len(rows) < _FEWEST_SEEN:
            continue
        if not is_discrete and _is_no_change(rows[response], at_last_visit, visit == 0):
            return visit + 1
        varies = rows[response].nunique() > 1
        if varies and any(_repeats(rows[response], rows[name]) for name in baseline):
            return visit + 1
    return 0


def opening_caution(time: str, visits: pd.Index) -> Caution:
    """The warning that these visits are left out, the last of which is the baseline."""
    sentence = (
        f"At {time} {visits[-1]} the response is constant, or equals a covariate in adjust, so "
        "those rows are taken as the baseline and not as outcomes."
    )
    if len(visits) > 1:
        sentence += f" Nor are the rows before it, at {time} {listing(visits[:-1])}."
    return Caution("baseline_visit", sentence)
