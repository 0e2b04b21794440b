"""The wide layout, with a row for each subject and columns such as y1 to y5."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.data.columns import find_column, has_column
from bayeslm.data.layout.waves import (
    ADVICE,
    in_first_edition,
    numbered_waves,
    other_waves,
    wave_times,
)
from bayeslm.data.names import loose_name, without_wave
from bayeslm.data.spec import Specification
from bayeslm.errors import Caution, InputError, listing, spelt, unknown
from bayeslm.type_names.aliases import Label

Layout = dict[str, dict[Label, str]]  # for each variable, its column at each time, in time order
_STACKED = "The data are wide: {} were stacked, with {} as {}."


class Long(NamedTuple):
    """A frame in the long layout, and how it was made from a wide one, if it was."""

    frame: pd.DataFrame
    stacked: dict[str, list[str]]  # each variable's wide columns
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    by_position: bool = False  # whether nothing gave the waves' times


def _is_listed(frame: pd.DataFrame, spec: Specification, responses: Sequence[str]) -> bool:
    """Whether the frame is to be stacked by the columns that ``wide`` lists.

    A saved result and new subjects may be long, although the fitted data were wide.
    """
    is_long = has_column(frame, spec.time) and (
        all(has_column(frame, name) for name in responses)
        or not any(has_column(frame, name) for name in spec.wide)
    )
    return bool(spec.wide) and not (is_long and not all(has_column(frame, n) for n in spec.wide))


def _no_response(frame: pd.DataFrame, name: str, time: str) -> InputError:
    """The error for data that have neither the response nor the time, and so may be wide."""
    timed, others = other_waves(frame.columns, name)
    if like := [w.label for w in numbered_waves(frame.columns, name)] + timed + others:
        return InputError(
            f"There is no column '{name}' or '{time}'. If the data are wide, the names "
            f"{listing(like)} do not say in which order. {ADVICE}"
        )
    stems = Counter(map(without_wave, frame.columns))
    names = [without_wave(c) if stems[without_wave(c)] > 1 else c for c in frame.columns]
    return InputError(
        f"{unknown('column', name, dict.fromkeys(names))} There is no column '{time}' either, so "
        f"the data may be wide. {ADVICE}"
    )


def check_layout(frame: pd.DataFrame, spec: Specification, responses: Sequence[str]) -> None:
    """Name the cause when the data look wide but cannot be stacked."""
    time = spec.time
    if spec.wide and not has_column(frame, time):
        return
    for name in responses:
        numbered = [wave.label for wave in numbered_waves(frame.columns, name)]
        if _is_listed(frame, spec, responses):
            raise InputError(
                f"With wide, time must be a new name, and '{time}' is a column already."
            )
        if has_column(frame, name):
            stem = without_wave(name)
            if has_column(frame, time):
                continue
            if stem != name and len(numbered_waves(frame.columns, stem)) > 1:
                raise InputError(
                    f"{unknown('column', time, frame.columns)} If the data are wide, write the "
                    f"response without its number: '{stem}'."
                )
            if len(numbered) > 1:
                raise InputError(
                    f"There is no column '{time}'. If the data are wide, '{name}' may or may not be "
                    f"a wave beside {listing(numbered)}. {ADVICE}"
                )
        elif len(numbered) < 2:
            if not has_column(frame, time):
                raise _no_response(frame, name, time)
        elif has_column(frame, time):
            raise InputError(
                f"There is no column '{name}'. {listing(numbered)} can be stacked, but "
                f"time must then be a new name, and '{time}' is a column already."
            )


def _plain_numbers(times: Sequence[float]) -> list[float]:
    return [int(time) for time in times] if all(time % 1 == 0 for time in times) else list(times)


def _wave_warnings(
    frame: pd.DataFrame, responses: Sequence[str], used: Sequence[str], stacked: list[str]
) -> list[str]:
    """Warnings of columns that may be waves and are not stacked, or are stacked and may not be."""
    names = {loose_name(name) for name in used}
    warnings: list[str] = []
    unused = [c for c in frame.columns if c not in stacked and loose_name(c) not in names]
    for name in responses:
        timed, others = other_waves(unused, name)
        if timed:
            raise InputError(
                f"The data are wide, and {listing(timed)} may be among the waves of '{name}', "
                f"but no number says where. {ADVICE} Those not listed are left out."
            )
        if others:
            warnings.append(
                Caution(
                    "wide_columns_left_out",
                    f"The data are wide, and {listing(others)} did not count among the waves of "
                    f"'{name}'. To say which do, list them in time order in wide (--wide A,B,C).",
                )
            )
        if both := [w.label for w in numbered_waves(stacked, name) if loose_name(w.label) in names]:
            warnings.append(
                Caution(
                    "wave_is_covariate",
                    f"{listing(both)} is both a covariate and a wave of '{name}'. To keep it out of the "
                    "waves, list the others in wide (--wide A,B,C).",
                )
            )
    return warnings


def _by_number(
    frame: pd.DataFrame, spec: Specification, variables: Sequence[str]
) -> tuple[Layout, list[str]]:
    """The layout that the numbers in the columns' names give, and a warning if it assumed anything."""
    waves = {name: numbered_waves(frame.columns, name) for name in variables}
    if spec.edition == 1:
        waves = {name: in_first_edition(own, name) or own for name, own in waves.items()}
    waves = {name: own for name, own in waves.items() if own}
    times = {wave.label: wave.number for own in waves.values() for wave in own}
    assumed = ""
    if spec.edition > 1:
        times, assumed = wave_times(list(waves.values()))
    times = dict(zip(times, _plain_numbers(list(times.values())), strict=True))
    layout: Layout = {name: {} for name in waves}
    for name, own in waves.items():
        for wave in own:
            if (at := times[wave.label]) in layout[name]:
                raise InputError(
                    f"Both '{layout[name][at]}' and '{wave.label}' could be {name} at time "
                    f"{spelt(at)}. {ADVICE}"
                )
            layout[name][at] = wave.label
    return layout, [assumed] if assumed else []


def _listed_times(spec: Specification, name: str, labels: list[str]) -> tuple[list[Label], str]:
    """The times of the listed waves, and where they come from."""
    if isinstance(spec.occasions, tuple) and len(spec.occasions) == len(labels):
        numbers = pd.to_numeric(pd.Series(spec.occasions, dtype=object), errors="coerce")
        times = _plain_numbers(numbers.tolist()) if numbers.notna().all() else list(spec.occasions)
        return times, "the occasions"
    waves = numbered_waves(labels, name)
    try:
        by_label, assumed = wave_times([waves])
    except InputError:
        by_label = {}
        assumed = ""
    times = list(by_label.values())
    if len(times) == len(labels) and (np.diff(times) > 0).all() and not assumed:
        return _plain_numbers(times), "their numbers"
    return list(range(1, len(labels) + 1)), "their positions"


def _matching_waves(
    frame: pd.DataFrame, name: str, response: str, own: dict[Label, str]
) -> dict[Label, str]:
    """Another variable's columns, by the names of the response's: x_pre beside y_pre."""
    stem = re.escape(loose_name(response))
    found = {}
    for at, label in own.items():
        for form in (f"^{stem}", f"{stem}$"):
            other = re.sub(form, lambda _: loose_name(name), loose_name(label))
            if other != loose_name(label) and has_column(frame, other):
                found[at] = other
    return found


def _as_listed(
    frame: pd.DataFrame, spec: Specification, variables: Sequence[str]
) -> tuple[Layout, str]:
    """The layout of the columns that ``wide`` lists, and where their times come from."""
    response = variables[0]
    for label in spec.wide:
        find_column(frame, label)
    times, source = _listed_times(spec, response, list(spec.wide))
    layout = {response: dict(zip(times, spec.wide, strict=True))}
    for name in variables[1:]:
        if found := _matching_waves(frame, name, response, layout[response]):
            layout[name] = found
    return layout, source


def _stack(
    frame: pd.DataFrame, time: str, times: list[Label], layout: Layout, others: Sequence[str]
) -> pd.DataFrame:
    """One wave under another. The columns in ``others`` are repeated in each."""
    constant = {name: find_column(frame, name) for name in others}
    constant |= {"S": frame["S"]} if "S" in frame else {}
    waves = [
        pd.DataFrame(
            constant | {n: find_column(frame, own[at]) for n, own in layout.items() if at in own}
        ).assign(**{time: at})
        for at in times
    ]
    long = pd.concat(waves)
    for name in layout:  # One wave with a stray word is text; let that be the only complaint.
        if long[name].dtype == object and any(isinstance(value, str) for value in long[name]):
            long[name] = long[name].map(spelt, na_action="ignore").astype("string")
    return long


def lengthen(
    frame: pd.DataFrame, spec: Specification, responses: Sequence[str], others: Sequence[str]
) -> Long:
    """The long layout, if there is no time column and the responses are listed or numbered."""
    time = spec.time
    if has_column(frame, time):
        return Long(frame, {})
    others = [name for name in others if name != time]
    variables = [*responses, *(name for name in others if not has_column(frame, name))]
    if spec.wide:
        layout, source = _as_listed(frame, spec, variables)
        times = list(layout[responses[0]])
        warnings: list[str] = []
    elif any(has_column(frame, n) or len(numbered_waves(frame.columns, n)) < 2 for n in responses):
        return Long(frame, {})
    else:
        layout, warnings = _by_number(frame, spec, variables)
        source = "their numbers"
        times = sorted({at for name in responses for at in layout[name]})
    stacked = [own[at] for own in layout.values() for at in own if at in times]
    if not spec.wide and spec.edition > 1:
        warnings += _wave_warnings(frame, responses, others, stacked)
    layout = {name: own for name, own in layout.items() if set(own) & set(times)}
    long = _stack(frame, time, times, layout, [name for name in others if name not in layout])
    note = _STACKED.format(listing(stacked), source, time)
    columns = {name: list(own.values()) for name, own in layout.items()}
    return Long(
        frame=long,
        stacked=columns,
        notes=[note],
        warnings=warnings,
        by_position=source == "their positions",
    )


def misread_waves(notes: Sequence[str], response: str) -> list[str]:
    """The columns that a saved result's notes list, if their numbers are not today's times."""
    for note in notes:
        if match := re.match(
            _STACKED.format("(.*?)( and [\\d,]+ more)?", "their numbers", ""), note
        ):
            waves = numbered_waves(match[1].split(", "), response)
            try:
                if not wave_times([waves])[1]:
                    return []
            except InputError:
                pass
            return [wave.label for wave in waves]
    return []
