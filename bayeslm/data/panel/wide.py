"""The wide layout, with a row for each subject and columns such as y1 to y5."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslm.data.columns import find_column, has_column
from bayeslm.data.names import WAVE, loose_name, without_wave
from bayeslm.errors import InputError, listing, unknown


def _by_time(frame: pd.DataFrame, name: str) -> dict[int, str]:
    form = re.compile(re.escape(loose_name(name)) + WAVE)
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


def check_layout(frame: pd.DataFrame, time: str, responses: Sequence[str]) -> None:
    """Name the cause when the data look wide but cannot be stacked."""
    for name in responses:
        if has_column(frame, name):
            stem = without_wave(name)
            if stem != name and not has_column(frame, time) and len(_by_time(frame, stem)) > 1:
                raise InputError(
                    f"{unknown('column', time, frame.columns)} If the data are wide, write the "
                    f"response without its number: '{stem}'."
                )
        elif len(numbered := _by_time(frame, name)) < 2:
            if not has_column(frame, time):
                raise unknown("column", name, dict.fromkeys(map(without_wave, frame.columns)))
        elif has_column(frame, time):
            raise InputError(
                f"There is no column '{name}'. {listing(numbered.values())} can be stacked, but "
                f"time must then be a new name, and '{time}' is a column already."
            )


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
