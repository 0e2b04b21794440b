"""Numbers that may be dates or counters in disguise, and would then run in another order."""

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

from bayeslm.errors import listing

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
    """2019.9 before 2019.10. Nobody writes the decimals 0.9 and 0.10 side by side."""
    if not all(re.fullmatch(r"\d+(\.(0|[1-9]\d?))?", text) for text in texts):
        return None
    keys = {text: tuple(map(int, text.split("."))) for text in texts}
    minors = {key[1] for key in keys.values() if len(key) > 1}
    padded = any(minor >= 10 and minor % 10 == 0 for minor in minors)
    is_calendar = all(1900 <= key[0] <= 2100 for key in keys.values())
    counts_on = bool(minors & {11, 12}) and (max(minors) <= 12 and is_calendar or 9 in minors)
    if not (padded or counts_on) or max(minors) > 53 or not minors & set(range(1, 10)):
        return None
    if not padded and 1 in minors:  # As a number, .10 has lost its zero.
        later = {key[0] for key in keys.values() if key[1:] == (2,)}
        keys = {
            t: (k[0], 10) if k[1:] == (1,) and k[0] not in later else k for t, k in keys.items()
        }
    return sorted(texts, key=keys.__getitem__)


def _as_dates(texts: Sequence[str], form: str) -> list[str] | None:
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
    orders = filter(None, [_as_counters(texts), *(_as_dates(texts, f) for f in _DATE_FORMS)])
    return next((o for o in orders if any(float(a) >= float(b) for a, b in pairwise(o))), None)


def doubt_about_order(name: object, order: Sequence[str]) -> str:
    if len(set(map(float, order))) < len(order):
        return (
            f"Column '{name}' was read as numbers, so times such as 1.1 and 1.10 became one of the "
            "occasions. If they are two, write them as 1.01 and 1.10."
        )
    return (
        f"The times in column '{name}' were ordered as numbers "
        f"({listing(sorted(order, key=float))}), but as dates or counters they run "
        f"{listing(order)}. To settle that, list every time in order in occasions "
        f"(--occasions {','.join(order) if len(order) <= 12 else 'A,B,C'})."
    )
