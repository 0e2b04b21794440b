"""Responses at the occasion before, as columns of a panel."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.data.names import quoted
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.errors import Caution
from bayeslm.type_names.arrays import Bools

_ROWS_COMPARED = 5000
_FEWEST_COMPARED = 20


def follows_on(cells: Cells) -> Bools:
    """Which of these sorted cells come one occasion after the one before them."""
    return np.append(False, (np.diff(cells.subject) == 0) & (np.diff(cells.occasion) == 1))


def as_covariate(column: pd.Series) -> pd.Series:
    """A response in the form in which a formula takes it: yes and no as numbers."""
    if column.dtype.kind in "biuf":
        return column.astype("Float64").astype(float)
    return column


def _previous(column: pd.Series, cells: Cells) -> pd.Series:
    return as_covariate(column).shift().where(follows_on(cells))


def with_lags(panel: Panel, lags: Mapping[str, str]) -> Panel:
    """With a column for each lag. It is empty at the first occasion, and after a missing response."""
    if not lags:
        return panel
    columns = {lag: _previous(panel.rows[name], panel.cells).array for lag, name in lags.items()}
    return replace(panel, rows=panel.rows.assign(**columns))


def lags_made_by_hand(panel: Panel, responses: list[str], covariates: list[str]) -> list[str]:
    """Warnings of covariates that are a response's previous value."""
    rows = panel.rows[:_ROWS_COMPARED]
    warnings: list[str] = []
    for name in responses:
        previous = _previous(rows[name], panel.cells.take(slice(_ROWS_COMPARED)))
        known = previous.notna().to_numpy()
        if known.sum() < _FEWEST_COMPARED or previous.nunique() < 2:
            continue
        # With one later visit for each subject, that is just a baseline.
        if np.bincount(panel.cells.subject[:_ROWS_COMPARED][known]).max() == 1:
            continue
        for column in covariates:
            if column == "S":
                continue
            theirs = rows[column].to_numpy(object, na_value=None)[known]
            if np.array_equal(theirs, previous.to_numpy(object)[known]):
                sentence = (
                    f"Column '{column}' is the previous value of '{name}'. As a covariate it is "
                    "held fixed in simulations, the bootstrap, checks, forecasts and imputations, "
                    f"which makes them wrong. Write lag({quoted(name)}) in its place."
                )
                warnings.append(Caution("lag_by_hand", sentence))
    return warnings
