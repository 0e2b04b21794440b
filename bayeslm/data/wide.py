"""The wide layout, with a row for each subject and columns such as y1 to y5."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslm.data.columns import find_column, has_column
from bayeslm.data.names import loose_name
from bayeslm.errors import InputError, listing


def _by_time(frame: pd.DataFrame, name: str) -> dict[int, str]:
    form = re.compile(
        rf"{re.escape(loose_name(name))}(?:[ _.]?|[ _.](?:t|time|w|wave|v|visit|week|month|year)[ _.]?)(\d+)"
    )
    found: dict[int, str] = {}
    for label in frame.columns:
        if match := form.fullmatch(loose_name(label)):
            if int(match[1]) in found:
                raise InputError(
                    f"Both '{found[int(match[1])]}' and '{label}' could be {name} at time "
                    f"{match[1]}."
                )
            found[int(match[1])] = label
    return found


def lengthen(
    frame: pd.DataFrame, time: str, responses: Sequence[str], others: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The long layout and a note, if there is no time column and the responses are numbered by time."""
    if has_column(frame, time) or any(
        has_column(frame, name) or len(_by_time(frame, name)) < 2 for name in responses
    ):
        return frame, []
    repeated = {
        name: _by_time(frame, name)
        for name in (*responses, *others)
        if name != time and not has_column(frame, name)
    }
    repeated = {name: columns for name, columns in repeated.items() if columns}
    times = sorted({at for name in responses for at in repeated[name]})
    constant = {
        name: find_column(frame, name) for name in others if name != time and name not in repeated
    }
    constant |= {"S": frame["S"]} if "S" in frame else {}
    waves = [
        pd.DataFrame(
            constant
            | {name: frame[columns[at]] for name, columns in repeated.items() if at in columns}
        ).assign(**{time: at})
        for at in times
    ]
    long = pd.concat(waves)
    for name in repeated:  # One wave with a stray word is text; let that be the only complaint.
        if (
            long[name].dtype == object
            and long[name].map(lambda value: isinstance(value, str)).any()
        ):
            long[name] = (
                long[name]
                .map(
                    lambda v: (
                        str(int(v)) if isinstance(v, float) and np.isfinite(v) and v % 1 == 0 else v
                    )
                )
                .astype("string")
            )
    used = [label for columns in repeated.values() for label in columns.values()]
    return long, [f"The data are wide: {listing(used)} were stacked, with their numbers as {time}."]
