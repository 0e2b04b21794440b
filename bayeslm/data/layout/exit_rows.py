"""The layout of multi-state data, in which an exit such as death is a row with a value of its own."""

import numpy as np
import pandas as pd

from bayeslm.data.columns import find_column, has_column, select_columns
from bayeslm.data.layout.times import place_times, rank_times
from bayeslm.data.spec import Specification
from bayeslm.data.state_records import EXIT_REASON, EXIT_TIME
from bayeslm.errors import InputError, listing, name_rows, spelt
from bayeslm.type_names.arrays import Bools, Ints


def with_exit_columns(
    data: pd.DataFrame, spec: Specification, responses: list[str]
) -> pd.DataFrame:
    """A long frame whose exits are in columns, with an empty response in the rows that gave them.

    A frame that has those columns already, as a saved or a simulated one does, is left as it is.
    """
    if spec.exit_reason != EXIT_REASON or has_column(data, EXIT_REASON):
        return data
    families = [response.family for response in spec.responses]
    name = responses[families.index("state")]
    if not has_column(data, name):
        return data.assign(**{EXIT_REASON: np.nan, EXIT_TIME: np.nan})
    rows = select_columns(data, [spec.subject, spec.time, name])
    is_exit = _has_terminal_value(rows[name], spec)
    gives_exit = _first_exits(rows, is_exit, spec, name)
    made = {
        find_column(data, name).name: rows[name].mask(is_exit).array,
        EXIT_REASON: rows[name].where(gives_exit).array,
    }
    if spec.continuous:
        made[EXIT_TIME] = rows[spec.time].where(gives_exit).array
    data = data.copy(deep=False)
    for label, column in made.items():
        data[label] = column
    return data


def _has_terminal_value(column: pd.Series, spec: Specification) -> Bools:
    """Values are compared as they are typed, since a flag gives 4 as text."""
    terminal = {spelt(value) for value in spec.terminal}
    values = [value for value in column.dropna().unique() if spelt(value) in terminal]
    return column.isin(values).to_numpy()


def _time_order(times: pd.Series, spec: Specification) -> Ints:
    """Each row's rank in time. Listed occasions need not be in the order of their names."""
    if isinstance(spec.occasions, tuple):
        return place_times(times, spec.occasions)[0]
    return rank_times(times)[0]


def _first_exits(rows: pd.DataFrame, is_exit: Bools, spec: Specification, name: str) -> Bools:
    """Each subject's first row with a terminal value. Later rows may only repeat that value."""
    if not is_exit.any():
        return is_exit
    has_time = rows[spec.time].notna().to_numpy()
    if (undated := is_exit & ~has_time).any():
        raise InputError(
            f"The exit in {name_rows(rows.index[undated])} has no time. Fill in '{spec.time}'."
        )
    subject = pd.factorize(rows[spec.subject], use_na_sentinel=False)[0]
    value = pd.factorize(rows[name])[0]
    rank = np.full(len(rows), -1)
    rank[has_time] = _time_order(rows[spec.time][has_time], spec)

    exits = np.flatnonzero(is_exit)
    exits = exits[np.argsort(rank[exits], kind="stable")]
    leavers, first = np.unique(subject[exits], return_index=True)
    exit_row = np.full(subject.max() + 1, -1)
    exit_row[leavers] = exits[first]
    own = exit_row[subject]
    if (stray := (own >= 0) & (rank > rank[own]) & (value >= 0) & (value != value[own])).any():
        raise InputError(
            f"Nothing can follow a terminal value ({listing(spec.terminal)}), but '{name}' has "
            f"another value after one in {name_rows(rows.index[stray])} (first: subject "
            f"{spelt(rows[spec.subject][stray].iloc[0])}). Correct the rows, or count it among the "
            "states."
        )
    return np.asarray(own == np.arange(len(rows)))
