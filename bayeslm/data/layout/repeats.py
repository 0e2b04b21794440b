"""Saying what tells apart two rows for one visit, such as ADaM's PARAMCD."""

import numpy as np
import pandas as pd

from bayeslm.data.names import loose_name
from bayeslm.errors import InputError, listing, spelt
from bayeslm.type_names.arrays import Ints

_MOST_ROWS, _MOST_VALUES, _MOST_COLUMNS = 50_000, 200, 3


class RepeatedVisit(InputError):
    """Raised where only the model's columns are known, for a caller that has the others."""


def _codes(column: pd.Series) -> Ints | None:
    """Of a column that could mark kinds of row."""
    try:
        codes, values = pd.factorize(column, use_na_sentinel=False)
    except TypeError:  # Lists cannot be compared.
        return None
    if values.dtype.kind == "f" and (values.dropna().to_numpy(float) % 1 != 0).any():
        return None
    return codes if 1 < len(values) <= _MOST_VALUES else None


def _split(groups: Ints, codes: Ints) -> Ints:
    return pd.factorize(groups * _MOST_VALUES + codes)[0]


def _separating(rows: pd.DataFrame, groups: Ints) -> list[int]:
    """The positions of columns that tell most rows apart with the fewest values."""
    candidates = {
        i: codes for i in range(rows.shape[1]) if (codes := _codes(rows.iloc[:, i])) is not None
    }
    chosen: list[int] = []

    def merit(i: int) -> tuple[float, bool]:
        gain = _split(groups, candidates[i]).max() - groups.max()
        # ADaM has PARAM, PARAMN and PARAMCD, and the last is the one that people use.
        return gain / (candidates[i].max() + 1), loose_name(rows.columns[i]).endswith(("cd", "fl"))

    while (
        candidates and len(chosen) < _MOST_COLUMNS and merit(best := max(candidates, key=merit))[0]
    ):
        chosen.append(best)
        groups = _split(groups, candidates.pop(best))
    return chosen


def advice_on_repeats(data: pd.DataFrame, keys: pd.DataFrame, responses: list[str]) -> str:
    """``keys`` has the subject and the time of each row of ``data``."""
    visits = keys.groupby(list(keys), sort=False, observed=True).ngroup().fillna(-1).to_numpy(int)
    repeated = np.flatnonzero(pd.Index(visits).duplicated(keep=False) & (visits >= 0))
    repeated = repeated[np.argsort(visits[repeated], kind="stable")][:_MOST_ROWS]
    rows, groups = data.iloc[repeated], pd.factorize(visits[repeated])[0]
    if len(rows) and len(rows.astype(str).drop_duplicates()) == groups.max() + 1:
        return "They are exact copies. Keep one row for each visit."
    rows = rows.loc[:, [loose_name(c) not in map(loose_name, responses) for c in rows.columns]]
    described, flags = [], []
    for column in (rows.iloc[:, i] for i in (_separating(rows, groups) if len(rows) else [])):
        values = [spelt(v) if pd.notna(v) else "" for v in column.unique()]
        described.append(f"{column.name} ({listing([value or 'empty' for value in values], 5)})")
        usual = "" if loose_name(column.name) == "dtype" else "Y"  # ADaM's observed or flagged rows
        flags.append(f"--where '{column.name}={usual if usual in values else values[0]}'")
    if not described:
        return "Keep one row for each visit."
    return (
        f"The rows differ in {' and '.join(described)}. Keep one row for each visit, with where "
        f"(such as {' '.join(flags)})."
    )
