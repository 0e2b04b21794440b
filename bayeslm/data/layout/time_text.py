"""Times written as text: spellings with one order that their digits hide, and those with two."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslm.data.layout.times import date_readings, numbered_labels, rank_times, with_century
from bayeslm.data.names import loose_name
from bayeslm.data.numerals import other_order
from bayeslm.data.units import DURATIONS, across_a_century
from bayeslm.errors import Caution, InputError, listing
from bayeslm.type_names.arrays import Ints

LIST_THEM = "list every time in order in occasions (--occasions A,B,C)"
_GROUPED = re.compile(r"\D*[1-9]\d{0,2}(,\d{3})+\D*")
_COUNTDOWNS = {"d", "day", "days", "j", "t"}  # D-7 is a week before; Visit-7 is the seventh.


def respelt(labels: Sequence[str]) -> list[str]:
    """Hour .5 as Hour 0.5, Day 1,000 as Day 1000, and a typeset minus as a plain one."""
    plain = [re.sub(r"(?<!\S)[−–](?=\.?\d)", "-", label) for label in labels]
    plain = [re.sub(r"(?<!\S)(-?)\.(?=\d)", r"\g<1>0.", label) for label in plain]
    if all(_GROUPED.fullmatch(label) for label in plain if re.search(r"\d,\d", label)):
        return [re.sub(r"(?<=\d),(?=\d)", "", label) for label in plain]
    return plain


def text_ranks(labels: Sequence[str]) -> Ints | None:
    """Each label's position in time, if the text gives one."""
    try:
        return rank_times(pd.Series(respelt(labels), dtype=object))[0]
    except InputError:
        return None


def _orders_differ(first: pd.Index, second: pd.Index) -> bool:
    return bool((first.argsort() != second.argsort()).any())


def _doubt_of_numbers(labels: list[str], numbers: list[str]) -> str | None:
    """Why labels such as Day 1 and Day 7 may not run in the order of their numbers, if they may not."""
    first = loose_name(labels[0])
    words = set(re.findall(r"[^\W\d_]+", first))
    values = [float(number.replace(",", ".")) for number in numbers]
    if words & {"before", "prior", "ago", "minus"}:
        return "they may count backwards"
    if dashed := re.search(r"([^\W\d_]+)([-–−])\d", first):
        falling = len(values) > 2 and values == sorted(values, reverse=True)
        counts_down = dashed[1] in _COUNTDOWNS and values != sorted(values)
        if dashed[2] == "−" or counts_down or (falling and dashed[1] in DURATIONS):
            return "the dash may be a minus"
    could_be_years = all(DURATIONS.get(word, "year") == "year" for word in words)
    if could_be_years and set(map(len, numbers)) == {2} and across_a_century(values):
        return "they may be years on both sides of 2000"
    if order := other_order(list(dict.fromkeys(numbers))):
        return f"as dates or counters, their numbers run {listing(order, 5)}"
    return None


def _could_be_year_first(labels: list[str], dates: pd.DatetimeIndex) -> bool:
    """Whether dates such as 10/03/12 have a likely reading with the year first, in another order.

    Days that are taken for years scatter a schedule over decades, which rules that reading out.
    """
    matches = [re.fullmatch(r"(\d\d)[./-](\d\d?)[./-](\d\d)( .*)?", label) for label in labels]
    if not all(matches):
        return False
    turned = [with_century(m.expand(r"\3/\2/\1\4")) for m in matches if m]
    iso = [re.sub(r"^(\d+)/(\d+)/(\d+)", r"\3-\2-\1", text) for text in turned]
    other = pd.to_datetime(iso, format="ISO8601", errors="coerce")
    if other.hasnans or not _orders_differ(dates, other):
        return False
    return bool((other.max() - other.min()).days <= 4 * (dates.max() - dates.min()).days)


def _could_be_days(labels: list[str], dates: pd.DatetimeIndex) -> bool:
    """Whether labels such as Dec-17 may be days, not months of 2017, and then in another order."""
    days = pd.to_datetime([f"{text}-2000" for text in labels], format="%b-%d-%Y", errors="coerce")
    if days.hasnans:
        return False
    longest = np.diff(np.sort(dates.year * 12 + dates.month)).max()
    if longest <= 6 or (longest <= 60 and dates.month.has_duplicates):
        return False  # A likely schedule of months.
    known = np.sort(days.day_of_year)
    start = known[np.diff(known, prepend=known[-1] - 366).argmax()]
    return _orders_differ(dates, (days.day_of_year - start) % 366)


def doubt_of_order(labels: Sequence[str]) -> str | None:
    """Why the order that the text suggests may be wrong. ``labels`` are as first met."""
    texts = [label.strip() for label in respelt(labels)]
    if len(texts) < 2:
        return None
    if numbers := numbered_labels(texts):
        return _doubt_of_numbers(texts, numbers)
    # Only these short dates have a part that could be either a year or a day.
    if not re.fullmatch(r"(\d\d[./-]\d\d?[./-]|[A-Za-z]{3}-)\d\d( .*)?", texts[0]):
        return None
    for dates in date_readings(texts):
        if _could_be_year_first(texts, dates):
            return "the year may come first or last"
        if _could_be_days(texts, dates):
            return "their numbers may be years or days"
    return None


def _dash_as_hyphen(name: object, labels: list[str]) -> list[str]:
    """A warning for labels such as Day-1 and Day-2, whose rows are in that order."""
    if len(labels) < 2 or not numbered_labels(labels):
        return []
    dashed = re.search(r"([^\W\d_]+)[-–]\d", loose_name(labels[0]))
    if not dashed or dashed[1] not in _COUNTDOWNS:
        return []
    sentence = (
        f"In column '{name}' ({listing(labels, 4)}), the dash was taken as a hyphen and not as a "
        f"minus. To settle that, {LIST_THEM}."
    )
    return [Caution("order_of_times", sentence)]


def settle_text(column: pd.Series) -> tuple[pd.Series, list[str]]:
    """Text times, as an ordered factor where their digits would mislead, and warnings about that.

    Labels that have two likely orders are refused.
    """
    labels = [str(label) for label in column.dropna().unique()]
    if why := doubt_of_order(labels):
        raise InputError(
            f"The order of the times in column '{column.name}' ({listing(labels, 5)}) is unclear: "
            f"{why}. To settle it, {LIST_THEM}."
        )
    plain = respelt(labels)
    if plain == labels or (ranks := text_ranks(labels)) is None:
        return column, _dash_as_hyphen(column.name, labels)
    levels = [labels[i] for i in np.unique(ranks, return_index=True)[1]]
    codes = np.append(ranks, -1)[pd.factorize(column)[0]]
    ordered = pd.Categorical.from_codes(codes, levels, ordered=True)
    warnings: list[str] = []
    grouped = [label for label in labels if _GROUPED.fullmatch(label) and label not in plain]
    # Beside Day 750, Day 1,000 is plain. Beside Hour 2, Hour 1,250 is not.
    if grouped and not any(re.search(r"(?<![.,\d])\d{3}", label) for label in labels):
        as_decimals = text_ranks([label.replace(",", ".") for label in labels])
        if as_decimals is not None and (as_decimals != ranks).any():
            warnings.append(
                Caution(
                    "order_of_times",
                    f"In column '{column.name}', the comma in {grouped[0]!r} was taken to group "
                    "thousands, which decides the order of the occasions. To settle that, write the "
                    "times with no comma, or with a decimal point.",
                )
            )
    return pd.Series(ordered, column.index, name=column.name), warnings
