"""The words that times are written with, and putting several units on one scale."""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

_SPELLINGS = {
    "hour": "h hr hrs hour hours",
    "day": "d day days",
    "week": "w wk wks week weeks",
    "month": "m mo mon mos mth month months",
    "year": "y yr yrs year years",
}
DURATIONS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
COUNTERS = ("t", "tp", "time", "wave", "v", "vis", "visit", "r", "round", "fu", "period", "session")


class _Length(NamedTuple):
    """How many days a protocol can mean by a unit."""

    least: float
    mean: float
    most: float


_DAYS = {
    "hour": _Length(1 / 24, 1 / 24, 1 / 24),
    "day": _Length(1, 1, 1),
    "week": _Length(7, 7, 7),
    "month": _Length(28, 365.25 / 12, 31),
    "year": _Length(360, 365.25, 366),
}
_LATEST_YEAR = 2035  # So that weeks 12, 36 and 96 are not taken for years.

Time = tuple[float, str]  # a number, and the word beside it


def _days(number: float, unit: str) -> tuple[float, float]:
    """The earliest and the latest day that a time could mean."""
    days = [number * _DAYS[unit].least, number * _DAYS[unit].most]
    return min(days), max(days)


def _could_coincide(first: Time, second: Time) -> bool:
    """Whether two times in different units could be one visit, as week 12 and month 3 could."""
    first_number, first_unit = first
    second_number, second_unit = second
    if {first_unit, second_unit} == {"month", "year"}:
        return first_number * _DAYS[first_unit].mean == second_number * _DAYS[second_unit].mean
    first_from, first_to = _days(*first)
    second_from, second_to = _days(*second)
    return first_unit != second_unit and first_from <= second_to and second_from <= first_to


def in_one_unit(times: Sequence[Time]) -> tuple[list[float], str] | None:
    """The times in the shortest of their units, or None if their order is in doubt.

    Week 12 and month 3 may be one visit or two, and a lone m may be months or minutes.
    """
    if any(n and (word not in DURATIONS or len(word) == 1) for n, word in times):
        return None
    named = {(n, DURATIONS[word]) for n, word in times if n}
    if not named or any(_could_coincide(*pair) for pair in combinations(named, 2)):
        return None
    shortest = min((unit for _, unit in named), key=lambda unit: _DAYS[unit].mean)
    scaled = []
    for number, word in times:
        if number:  # Time 0 needs no unit.
            number = round(number * _DAYS[DURATIONS[word]].mean / _DAYS[shortest].mean, 2)
        scaled.append(number)
    return scaled, shortest


def across_a_century(numbers: Sequence[float]) -> list[float] | None:
    """The full years, if these lie closer together as two-digit years either side of 2000."""
    known = sorted(set(numbers))
    if len(known) < 2 or any(n % 1 or not 0 <= n < 100 for n in known):
        return None
    before, after = max(pairwise(known), key=lambda pair: pair[1] - pair[0])
    if after - before <= 50 or before > _LATEST_YEAR % 100:
        return None
    return [n + (1900 if n >= after else 2000) for n in numbers]
