"""Saying what tells apart two rows for one visit, such as ADaM's PARAMCD."""

import numpy as np
import pandas as pd

from bayeslm.data.names import loose_name
from bayeslm.errors import InputError, listing, spelt
from bayeslm.type_names.arrays import Ints

_MOST_ROWS = 50_000
_MOST_VALUES = 200
_MOST_COLUMNS = 3


class RepeatedVisit(InputError):
    """Raised where only the model's columns are known, for a caller that has the others."""


def _codes(column: pd.Series) -> Ints | None:
    """A number for each value of a column, or None if it could not mark kinds of row."""
    try:
        codes, values = pd.factorize(column, use_na_sentinel=False)
    except TypeError:  # Lists cannot be compared.
        return None
    if values.dtype.kind == "f" and (values.dropna().to_numpy(float) % 1 != 0).any():
        return None
    return codes if 1 < len(values) <= _MOST_VALUES else None


def _split(groups: Ints, codes: Ints) -> Ints:
    """The groups, each divided further by the codes."""
    return pd.factorize(groups * _MOST_VALUES + codes)[0]


def _columns_that_tell_apart(rows: pd.DataFrame, groups: Ints) -> list[int]:
    """The positions of columns that tell most rows apart with the fewest values."""
    candidates = {
        i: codes for i in range(rows.shape[1]) if (codes := _codes(rows.iloc[:, i])) is not None
    }
    chosen: list[int] = []

    def merit(i: int) -> tuple[float, bool]:
        gain = _split(groups, candidates[i]).max() - groups.max()
        # ADaM has PARAM, PARAMN and PARAMCD, and the last is the one that people use.
        return gain / (candidates[i].max() + 1), loose_name(rows.columns[i]).endswith(("cd", "fl"))

    while candidates and len(chosen) < _MOST_COLUMNS:
        best = max(candidates, key=merit)
        gain_for_each_value, _ = merit(best)
        if not gain_for_each_value:
            break
        chosen.append(best)
        groups = _split(groups, candidates.pop(best))
    return chosen


def _advice_on_averages(rows: pd.DataFrame, groups: Ints) -> str | None:
    """What to keep where ADaM has a visit's repeat readings beside their average."""
    by_name = {loose_name(name): column for name, column in rows.items()}
    if "dtype" not in by_name:
        return None
    is_average = (by_name["dtype"].astype(str).str.strip().str.upper() == "AVERAGE").to_numpy()
    if not (np.bincount(groups, is_average) == 1).all():
        return None
    advice = "Each of those visits has repeat readings and their AVERAGE. Keep the average alone"
    if "anl01fl" in by_name and (by_name["anl01fl"].isin(["Y"]).to_numpy() == is_average).all():
        return f"{advice}, with where (--where '{by_name['anl01fl'].name}=Y')."
    return f"{advice} at those visits."


def advice_on_repeats(data: pd.DataFrame, keys: pd.DataFrame, responses: list[str]) -> str:
    """How to get one row for each visit. ``keys`` has the subject and time of each row of ``data``."""
    plain_advice = "Keep one row for each visit."
    # A number for each visit, or -1 in a row that has no subject or no time.
    visits = keys.groupby(list(keys), sort=False, observed=True).ngroup().fillna(-1).to_numpy(int)
    repeated = np.flatnonzero(pd.Index(visits).duplicated(keep=False) & (visits >= 0))
    if not len(repeated):
        return plain_advice
    repeated = repeated[np.argsort(visits[repeated], kind="stable")][:_MOST_ROWS]
    rows = data.iloc[repeated]
    groups, distinct_visits = pd.factorize(visits[repeated])
    if len(rows.astype(str).drop_duplicates()) == len(distinct_visits):
        return f"They are exact copies. {plain_advice}"
    if advice := _advice_on_averages(rows, groups):
        return advice

    # The responses differ between any two readings, so they say nothing about the kind of row.
    response_names = {loose_name(name) for name in responses}
    rows = rows.loc[:, [loose_name(name) not in response_names for name in rows.columns]]
    described = []
    flags = []
    for position in _columns_that_tell_apart(rows, groups):
        column = rows.iloc[:, position]
        values = [spelt(value) if pd.notna(value) else "" for value in column.unique()]
        described.append(f"{column.name} ({listing([value or 'empty' for value in values], 5)})")
        usual = "" if loose_name(column.name) == "dtype" else "Y"  # ADaM's observed or flagged rows
        flags.append(f"--where '{column.name}={usual if usual in values else values[0]}'")
    if not described:
        return plain_advice
    return (
        f"The rows differ in {' and '.join(described)}. Keep one row for each visit, with where "
        f"(such as {' '.join(flags)})."
    )
