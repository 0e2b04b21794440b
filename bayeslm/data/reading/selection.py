"""Keeping some of a file's rows."""

import numpy as np
import pandas as pd

from bayeslm.data.columns import YES_NO, find_column, has_column
from bayeslm.data.names import loose_name
from bayeslm.data.reading.hints import Hints, numbers_among
from bayeslm.errors import Caution, InputError, counted, listing, spelt
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools


def _is_empty(value: Label) -> bool:
    return pd.isna(value) is True or not str(value).strip()


def _equal(values: pd.Index, wanted: Label, labels: list[tuple[float, str]]) -> Bools:
    """Which of a column's distinct values are the wanted one, which may have come as text."""
    text = str(wanted).strip()
    if values.dtype.kind == "b":
        return np.asarray(values == YES_NO.get(text.lower()))
    if values.dtype.kind in "iu" and text.lstrip("-").isdecimal():
        return np.asarray(values == int(text))  # Long ids do not survive a float.
    if values.dtype.kind in "iuf":
        numbers = numbers_among([wanted]) or [code for code, label in labels if label == text]
        # Stata keeps 2.1 in single precision.
        return np.isin(values.to_numpy(float), [*numbers, *np.array(numbers, np.float32)])
    if values.dtype.kind == "M":
        return np.asarray(values.tz_localize(None) == pd.to_datetime(text, errors="coerce"))
    return np.array([spelt(value).strip() in (text, spelt(wanted)) for value in values], bool)


def _matching(column: pd.Series, wanted: list[Label], hints: Hints) -> Bools:
    """The rows in which a column has any of the wanted values. Each must be in some row."""
    codes, found = pd.factorize(column)
    values = pd.Index(found.tolist())
    labels = hints.remarks.labels.get(loose_name(column.name), [])
    empty = np.array([*map(_is_empty, values), True])  # The last is for the code of a missing cell.
    kept = np.zeros_like(empty)
    for entry in wanted:
        is_list = isinstance(entry, str) and not _equal(values, entry, labels).any()
        for value in entry.split(",") if is_list else [entry]:
            equal = empty if _is_empty(value) else np.append(_equal(values, value, labels), False)
            if not equal.any():
                raise InputError(
                    f"No row of {hints.source} has {column.name}={spelt(value)}. That column has "
                    f"{listing([spelt(v) or 'empty cells' for v in values], 20) or 'no values'}."
                )
            kept |= equal
    return kept[codes]


def _meeting(frame: pd.DataFrame, name: str, hints: Hints) -> Bools:
    """The rows that meet one condition. With 'A|B', either column may have the value."""
    names = [name] if has_column(frame, name) else name.split("|")
    each = [_matching(find_column(frame, own), hints.where[name], hints) for own in names]
    return np.logical_or.reduce(each)


def _warn_of_lost_baselines(frame: pd.DataFrame, met: dict[str, Bools], hints: Hints) -> None:
    """Warn if ADaM's analysis flag removes whole subjects, who left after their baseline."""
    flags = [name for name in met if loose_name(name) == "anl01fl"]
    subject = hints.subject or "USUBJID"
    if not (flags and has_column(frame, "ABLFL") and has_column(frame, subject)):
        return
    others = [rows for name, rows in met.items() if name not in flags]
    is_baseline = (find_column(frame, "ABLFL").astype(str).str.strip() == "Y").to_numpy()
    subjects = find_column(frame, subject)
    kept = np.logical_and.reduce(list(met.values()))
    lost = set(subjects[np.logical_and.reduce([is_baseline, *others])]) - set(subjects[kept])
    if lost:
        sentence = (
            f"The condition on {flags[0]} removes {counted(len(lost), 'subject')} with only a "
            "baseline record, which hides the earliest dropouts. Keep the baselines too "
            f"(--where '{flags[0]}|ABLFL=Y')."
        )
        hints.remarks.add("warning", Caution("baselines_removed", sentence))


def rows_where(frame: pd.DataFrame, hints: Hints) -> Bools:
    """The rows that meet every condition."""
    met = {name: _meeting(frame, name, hints) for name in hints.where}
    kept = np.logical_and.reduce(list(met.values()))
    _warn_of_lost_baselines(frame, met, hints)
    conditions = " and ".join(
        f"{name} is {' or '.join('empty' if _is_empty(v) else spelt(v) for v in wanted)}"
        for name, wanted in hints.where.items()
    )
    if not kept.any():
        raise InputError(f"{hints.source} has no row in which {conditions}.")
    hints.remarks.add(
        "note", f"Kept the {kept.sum():,} of {len(kept):,} rows in which {conditions}."
    )
    return kept
