"""The words that times are written with, and putting several units on one scale."""

from collections.abc import Sequence
from itertools import combinations, pairwise

_SPELLINGS = {
    "hour": "h hr hrs hour hours",
    "day": "d day days",
    "week": "w wk wks week weeks",
    "month": "m mo mon mos mth month months",
    "year": "y yr yrs year years",
}
DURATIONS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
COUNTERS = ("t", "tp", "time", "wave", "v", "vis", "visit", "r", "round", "fu", "period", "session")
# The least, the mean and the most days that a protocol means by each.
_DAYS = {
    "hour": (1 / 24, 1 / 24, 1 / 24),
    "day": (1, 1, 1),
    "week": (7, 7, 7),
    "month": (28, 365.25 / 12, 31),
    "year": (360, 365.25, 366),
}
_LATEST_YEAR = 2035  # So that weeks 12, 36 and 96 are not taken for years.

Time = tuple[float, str]  # a number, and the word beside it


def _could_coincide(first: Time, second: Time) -> bool:
    (a, unit_a), (b, unit_b) = first, second
    if {unit_a, unit_b} == {"month", "year"}:
        return a * _DAYS[unit_a][1] == b * _DAYS[unit_b][1]
    ends = [sorted(n * days for days in _DAYS[unit]) for n, unit in (first, second)]
    return unit_a != unit_b and ends[0][0] <= ends[1][-1] and ends[1][0] <= ends[0][-1]


def in_one_unit(times: Sequence[Time]) -> tuple[list[float], str] | None:
    """The times in the shortest of their units, or None if their order is in doubt.

    Week 12 and month 3 may be one visit or two, and a lone m may be months or minutes.
    """
    if any(n and (word not in DURATIONS or len(word) == 1) for n, word in times):
        return None
    named = {(n, DURATIONS[word]) for n, word in times if n}
    if not named or any(_could_coincide(*pair) for pair in combinations(named, 2)):
        return None
    unit = min((unit for _, unit in named), key=_DAYS.__getitem__)
    scaled = [n and round(n * _DAYS[DURATIONS[word]][1] / _DAYS[unit][1], 2) for n, word in times]
    return scaled, unit


def across_a_century(numbers: Sequence[float]) -> list[float] | None:
    """The full years, if these lie closer together as two-digit years either side of 2000."""
    known = sorted(set(numbers))
    if len(known) < 2 or any(n % 1 or not 0 <= n < 100 for n in known):
        return None
    before, after = max(pairwise(known), key=lambda pair: pair[1] - pair[0])
    if after - before <= 50 or before > _LATEST_YEAR % 100:
        return None
    return [n + (1900 if n >= after else 2000) for n in numbers]
