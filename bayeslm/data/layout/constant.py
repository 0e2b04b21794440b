"""Values that a file gives once for each subject, as REDCap does."""

import numpy as np
import pandas as pd

from bayeslm.errors import InputError, name_rows, spelt
from bayeslm.type_names.arrays import Ints


def _source_rows(column: pd.Series, subjects: Ints) -> tuple[Ints, Ints]:
    """For each row, one of the same subject's that has a value, or -1; and the rows that differ."""
    codes = pd.factorize(column)[0]
    known = np.flatnonzero((codes >= 0) & (subjects >= 0))
    example = np.full(subjects.max() + 2, -1)  # The last is for rows without an id.
    example[subjects[known[::-1]]] = known[::-1]
    return example[subjects], known[codes[known] != codes[example[subjects[known]]]]


def spread(
    frame: pd.DataFrame, subject: str, names: tuple[str, ...], why: str = "is listed in constant"
) -> pd.DataFrame:
    """The frame with each subject's one value of some columns in all their rows.

    If the subject column is among them, an id is carried down to the next one. ``why`` says, for
    the error, why a column must not change.
    """
    if subject in names:
        frame = frame.assign(**{subject: frame[subject].ffill()})
    subjects = pd.factorize(frame[subject])[0]
    for name in (name for name in names if name != subject and name in frame):
        source, differing = _source_rows(frame[name], subjects)
        if len(differing):
            row = differing[0]
            values = " and ".join(spelt(frame[name].iloc[i]) for i in (source[row], row))
            raise InputError(
                f"Column '{name}' {why}, but it changes within subjects, in "
                f"{name_rows(frame.index[differing])} (first: subject "
                f"{spelt(frame[subject].iloc[row])} has {values})."
            )
        frame = frame.assign(**{name: frame[name].array.take(source, allow_fill=True)})
    return frame


def is_given_once(frame: pd.DataFrame, subject: str, name: str, lacking: pd.Series) -> bool:
    """Whether ``constant`` would fill most of a column's gaps. ``lacking`` has their subjects."""
    source, differing = _source_rows(frame[name], pd.factorize(frame[subject])[0])
    return not len(differing) and lacking.isin(frame[subject][source >= 0]).mean() > 0.5
