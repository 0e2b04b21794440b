"""The columns of a completed data set that are not responses."""

import numpy as np

from bayeslm.forecast.forecast import Forecast
from bayeslm.type_names.aliases import ColumnsByName


def other_columns(forecast: Forecast) -> ColumnsByName:
    """The user's columns in each of the forecast's rows. A row that was observed stays as it was.

    Elsewhere a column is filled in if it is constant, within subjects or within occasions. One that
    is blank in some observed rows, like a flag, is taken to mean something by that.
    """
    prepared = forecast.structure.prepared
    formulas = prepared.formulas
    panel = prepared.with_columns(prepared.other_columns, forecast.panel)
    written = prepared.given(prepared.other_columns, keep_blanks=True)
    rows = panel.row_of(forecast.cells)
    is_observed = (rows >= 0) & panel.observed[rows]
    columns = {}
    for name, column in panel.rows.items():
        if name in (panel.subject, panel.time, *formulas.response_names, *formulas.feedback):
            continue
        blank = column.isna().to_numpy()[panel.observed]
        is_ever_given = np.bincount(panel.cells.subject, column.notna())[panel.visits.subject] > 0
        if (blank & is_ever_given).any():
            values = column.array.take(rows, allow_fill=True)
        else:
            values = panel.covariates.given(name, forecast.cells)
        if name in written and blank.any():  # Empty text is given back as empty text.
            values[is_observed] = written[name].array.take(panel.sources[rows[is_observed]])
        columns[name] = values
    return columns
