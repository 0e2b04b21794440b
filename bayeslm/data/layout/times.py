"""Putting times in order, whether they are numbers, dates or text such as 'Week 10'."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.data.columns import is_ordered
from bayeslm.data.names import loose_name
from bayeslm.data.units import DURATIONS, in_one_unit
from bayeslm.errors import InputError, listing, name_rows
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Ints

_LABELLED_NUMBER = re.compile(r"(\D*?)((?:(?<![^\s])-)?\d+(?:[.,]\d+)?)(\D*)")
_NUMERIC_DATE = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})((?: .*)?)")
_NAMED_MONTH_FORMATS = (
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y"),
    *("%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y", "%b-%y"),
)


def rank_times(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Each row's position among the sorted distinct times, and those times."""
    if is_ordered(column):
        codes, values = pd.factorize(column, sort=True)
        if values.dtype.kind == "f" and np.isinf(values.to_numpy(float)).any():
            rows = name_rows(column.index[np.isinf(column.to_numpy(float))])
            raise InputError(f"The time column '{column.name}' is infinite in {rows}.")
        return codes, pd.Index(np.asarray(values)) if values.dtype == "category" else values
    codes, labels = pd.factorize(column.astype(str))
    _, first, ranks = np.unique(_sort_keys(labels, column), return_index=True, return_inverse=True)
    return ranks[codes], labels[first]


def _numbers_and_words(labels: Sequence[str]) -> tuple[list[str], list[tuple[str, str] | None]]:
    """Each label's number, and the words before and after it."""
    matches = [_LABELLED_NUMBER.fullmatch(loose_name(label)) for label in labels]
    shapes = [(m[1].strip(), m[3].strip().rstrip("s")) if m else None for m in matches]
    return [match[2] if match else "" for match in matches], shapes


def numbered_labels(labels: Sequence[str]) -> list[str] | None:
    """The number in each label, if they all have the same words round it."""
    numbers, shapes = _numbers_and_words(labels)
    return numbers if all(shapes) and len(set(shapes)) == 1 else None


def _durations(labels: Sequence[str]) -> list[float] | None:
    """Baseline, Week 2 and Month 6 on one scale, if that leaves no doubt of their order."""
    later = [label for label in labels if loose_name(label) != "baseline"]
    times = [
        (float(number.replace(",", ".")), "".join(shape))
        for number, shape in zip(*_numbers_and_words(later), strict=True)
        if shape and "".join(shape) in DURATIONS
    ]
    if len(times) < len(later) or (len(later) < len(labels) and any(n <= 0 for n, _ in times)):
        return None
    scaled = in_one_unit(times)
    if scaled is None:
        return None
    numbers, _unit = scaled
    by_label = dict(zip(later, numbers, strict=True))
    return [by_label.get(label, 0.0) for label in labels]  # The baseline is time 0.


def _sort_keys(labels: pd.Index, column: pd.Series) -> ArrayLike:
    """A number or a date for each label, which gives its place in time."""
    texts = [label.strip() for label in labels]
    if numbers := numbered_labels(texts):
        return [float(number.replace(",", ".")) for number in numbers]
    if durations := _durations(texts):
        return durations
    dates = _as_dates(texts, str(column.name))
    if dates is not None:
        return dates.to_numpy("datetime64[us]")
    if len(texts) == 1:
        return [0]
    shapes = _numbers_and_words(texts)[1]
    usual = max(set(shapes), key=shapes.count)
    odd = [
        label for label, shape in zip(labels, shapes, strict=True) if shape != usual or not usual
    ]
    raise InputError(
        f"The order of the times in column '{column.name}' is unclear: it has "
        f"{listing([repr(label) for label in odd], 5)} in "
        f"{name_rows(column.index[column.astype(str).isin(odd)])}. Correct them, or list every "
        "time in order in occasions (--occasions A,B,C)."
    )


def date_readings(texts: list[str]) -> list[pd.DatetimeIndex]:
    """The texts as dates: twice if either the day or the month could come first."""
    for form in ("ISO8601", *_NAMED_MONTH_FORMATS):
        dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
        if dates.notna().all():
            return [dates.tz_localize(None)]
    if not all(_NUMERIC_DATE.fullmatch(text) for text in texts):
        return []
    readings = []
    for template in (r"\3-\2-\1\4", r"\3-\1-\2\4"):
        reordered = [_NUMERIC_DATE.sub(template, with_century(text)) for text in texts]
        dates = pd.to_datetime(reordered, format="ISO8601", errors="coerce")
        if dates.notna().all():
            readings.append(dates)
    return readings


def _as_dates(texts: list[str], name: str) -> pd.DatetimeIndex | None:
    """The texts as dates, or None if they are none. Dates with two orders are refused."""
    readings = date_readings(texts)
    # Only the order matters, so two readings that agree on it are no ambiguity.
    if len(readings) == 2 and (readings[0].argsort() != readings[1].argsort()).any():
        raise InputError(
            f"The dates in column '{name}' ({listing(texts, 3)}) could have the day or the month "
            "first, and their order depends on which. Write them as YYYY-MM-DD, or list them in "
            "order in occasions (--occasions A,B,C)."
        )
    return readings[0] if readings else None


def with_century(text: str) -> str:
    """A date with its two-digit year written in full, by the POSIX rule: 69 to 99 are in the 1900s."""
    return re.sub(
        r"^(\d+[./-]\d+[./-])(\d\d)(?!\d)",
        lambda match: f"{match[1]}{19 if int(match[2]) >= 69 else 20}{match[2]}",
        text,
    )


def place_times(column: pd.Series, occasions: Sequence[Label]) -> tuple[Ints, pd.Index]:
    """Each row's position in a list of occasions, or -1, and that list in the column's type."""
    grid = pd.Index(list(occasions))
    try:
        if column.dtype.kind == "M":
            grid = pd.to_datetime(grid)
        elif column.dtype.kind == "m":
            grid = pd.to_timedelta(grid)
        elif column.dtype.kind in "iuf":
            grid = pd.Index(pd.to_numeric(grid))
        else:
            column = column.astype(str)
            grid = grid.astype(str)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"occasions ({listing(grid)}) are not times like those in column '{column.name}'."
        ) from error
    if grid.has_duplicates:
        raise InputError(f"occasions lists {listing(grid[grid.duplicated()])} twice.")
    if grid.dtype.kind in "iufMm" and not grid.is_monotonic_increasing:
        raise InputError(f"occasions must be in increasing order, not {listing(grid)}.")
    return grid.get_indexer(pd.Index(column)), grid
