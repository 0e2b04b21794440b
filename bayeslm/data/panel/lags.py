"""Responses at the occasion before, as columns of a panel."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.data.names import quoted
from bayeslm.data.panel.panel import Panel

_ROWS_COMPARED = 5000


def _previous(panel: Panel, name: str) -> pd.Series:
    column, cells = panel.rows[name], panel.cells
    adjacent = np.append(False, (np.diff(cells.subject) == 0) & (np.diff(cells.occasion) == 1))
    if column.dtype.kind in "biuf":
        column = column.astype("Float64").astype(float)
    return column.shift().where(adjacent)


def with_lags(panel: Panel, lags: Mapping[str, str]) -> Panel:
    """A lag is empty at the first occasion, and after a missing response."""
    columns = {column: _previous(panel, name).array for column, name in lags.items()}
    return replace(panel, rows=panel.rows.assign(**columns)) if lags else panel


def lags_made_by_hand(panel: Panel, responses: list[str], covariates: list[str]) -> list[str]:
    head = replace(
        panel, rows=panel.rows[:_ROWS_COMPARED], cells=panel.cells.take(slice(_ROWS_COMPARED))
    )
    warnings = []
    for name in responses:
        previous = _previous(head, name)
        known = previous.notna().to_numpy()
        values = previous.to_numpy(object)[known]
        if known.sum() < 20 or previous.nunique() < 2:
            continue
        warnings += [
            f"Column '{column}' is the previous value of '{name}'. As a covariate it is held fixed "
            "in simulations, the bootstrap, checks, forecasts and imputations, which makes them "
            f"wrong. Write lag({quoted(name)}) in its place."
            for column in covariates
            if column != "S"
            and np.array_equal(head.rows[column].to_numpy(object, na_value=None)[known], values)
        ]
    return warnings
