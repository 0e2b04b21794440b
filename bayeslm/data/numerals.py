"""Numbers that may be dates or counters in disguise, and would then run in another order."""

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

from bayeslm.errors import Caution, listing

MOST_NUMERALS = 400  # More distinct values than this are measurements, not a schedule.
_DATE_FORMS = {
    "%m%Y": r"\d{5,6}",
    "%m.%Y": r"\d\d?\.\d{4}",
    "%d%m%Y": r"\d{7,8}",
    "%m%d%Y": r"\d{7,8}",
    "%m%y": r"\d{4}",
    "%d%m%y": r"\d{6}",
    "%m%d%y": r"\d{6}",
}


def _as_counters(texts: Sequence[str]) -> list[str] | None:
    """The texts in order as major.minor counters, if they look like those: 2019.9 before 2019.10."""
    if not all(re.fullmatch(r"\d+(\.(0|[1-9]\d?))?", text) for text in texts):
        return None
    parts = {text: tuple(int(part) for part in text.split(".")) for text in texts}
    minors = {part[1] for part in parts.values() if len(part) > 1}
    if not minors & set(range(1, 10)) or max(minors) > 53:  # A year has at most 53 weeks.
        return None
    # Nobody writes the decimals 0.9 and 0.10 side by side.
    has_trailing_zero = any(minor >= 10 and minor % 10 == 0 for minor in minors)
    are_months = max(minors) <= 12 and all(1900 <= part[0] <= 2100 for part in parts.values())
    counts_past_ten = bool(minors & {11, 12}) and (are_months or 9 in minors)
    if not has_trailing_zero and not counts_past_ten:
        return None
    if not has_trailing_zero:  # As a number, .10 has lost its zero, unless .2 follows it.
        with_a_second = {part[0] for part in parts.values() if part[1:] == (2,)}
        for text, part in parts.items():
            if part[1:] == (1,) and part[0] not in with_a_second:
                parts[text] = (part[0], 10)
    return sorted(texts, key=lambda text: parts[text])


def _as_dates(texts: Sequence[str], form: str) -> list[str] | None:
    """The texts in order as dates of this form, if they can all be read so."""
    if not all(re.fullmatch(_DATE_FORMS[form], text) for text in texts):
        return None
    is_short = form.endswith("y")
    if is_short and not any(text.startswith("0") for text in texts):
        return None  # With two digits for the year, only a leading zero gives a date away.
    width = len(datetime(2000, 1, 1).strftime(form))
    try:
        dates = {text: datetime.strptime(text.zfill(width), form) for text in texts}
    except ValueError:
        return None
    years = [date.year for date in dates.values()]
    if min(years) < 1900 or max(years) > 2100 or (is_short and max(years) - min(years) > 12):
        return None
    return sorted(texts, key=dates.__getitem__)


def other_order(texts: Sequence[str]) -> list[str] | None:
    """Distinct numerals in their order as dates or counters, if their values do not give it."""
    if not 1 < len(texts) <= MOST_NUMERALS:
        return None
    for order in [_as_counters(texts), *(_as_dates(texts, form) for form in _DATE_FORMS)]:
        if order and any(float(earlier) >= float(later) for earlier, later in pairwise(order)):
            return order
    return None


def doubt_about_order(name: object, order: Sequence[str]) -> str:
    """The warning for a time column of numerals for which ``other_order`` found this order."""
    if len(set(map(float, order))) < len(order):
        return Caution(
            "times_may_be_dates",
            f"Column '{name}' was read as numbers, so times such as 1.1 and 1.10 became one of the "
            "occasions. If they are two, write them as 1.01 and 1.10.",
        )
    return Caution(
        "times_may_be_dates",
        f"The times in column '{name}' were ordered as numbers "
        f"({listing(sorted(order, key=float))}), but as dates or counters they run "
        f"{listing(order)}. To settle that, list every time in order in occasions "
        f"(--occasions {','.join(order) if len(order) <= 12 else 'A,B,C'}).",
    )
