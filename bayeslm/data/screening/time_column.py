"""Settling what a time column means, before its values are put in order."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslm.data.columns import is_ordered, is_text, natural_key
from bayeslm.data.layout.time_text import (
    LIST_THEM,
    doubt_of_order,
    respelt,
    settle_text,
    text_ranks,
)
from bayeslm.data.names import loose_name
from bayeslm.data.numerals import MOST_NUMERALS, doubt_about_order, other_order
from bayeslm.data.remarks import Remarks
from bayeslm.data.screening.schedule import flag_list, holes
from bayeslm.data.spec import Specification
from bayeslm.data.units import across_a_century
from bayeslm.errors import Caution, listing, spelt
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Floats, Ints

# As a share of the shortest step between visits. Single precision, as in Stata, errs by a tenth of it.
_ROUNDING = 1e-4
_AT_THE_START = re.compile(r"pre|before|base|screen|enrol")

Settled = tuple[pd.Series, list[str]]  # the column, and warnings


def _shortest_decimal(low: float, high: float) -> float:
    """The number with the fewest decimals in or just beside an interval."""
    slack = high - low
    middle = (low + high) / 2
    rounded = (round(middle, digits) for digits in range(17))
    return next((x + 0.0 for x in rounded if low - slack <= x <= high + slack), middle)


def _shortest_step(times: Floats, subjects: Ints, span: float) -> float:
    """The shortest time between two visits of one subject, apart from rounding error."""
    order = np.lexsort((times, subjects))
    steps = np.diff(times[order])[np.diff(subjects[order]) == 0]
    return float(steps[steps > 1e-12 * span].min(initial=span))


def _merged(column: pd.Series, subjects: pd.Series) -> Settled:
    """The times, with those that differ only by rounding error made equal, as ages less ages do."""
    times = column.to_numpy(float, na_value=np.nan)
    values = np.sort(pd.unique(times))
    values = values[np.isfinite(values)]
    gaps = np.diff(values)
    if not len(gaps) or gaps.min() > _ROUNDING * gaps.sum() or (values % 1 == 0).all():
        return column, []
    same = gaps <= _ROUNDING * _shortest_step(times, pd.factorize(subjects)[0], gaps.sum())
    groups = [g for g in np.split(values, np.flatnonzero(~same) + 1) if len(g) > 1]
    # Among thousands of exact times, a few are close by chance.
    if not groups or 100 * len(groups) < len(values) - same.sum():
        return column, []
    targets = [_shortest_decimal(float(g[0]), float(g[-1])) for g in groups]
    moved = pd.Series(np.repeat(targets, list(map(len, groups))), np.concatenate(groups))
    merged = moved.reindex(times).to_numpy()
    settled = pd.Series(np.where(np.isnan(merged), times, merged), column.index, name=column.name)
    return settled, [
        Caution(
            "rounded_times",
            f"Times in column '{column.name}' that differ only by rounding error count as one occasion "
            f"(at {listing(list(map(spelt, targets)))}). To confirm that, {LIST_THEM}.",
        )
    ]


def _snapped(column: pd.Series, occasions: Sequence[Label]) -> pd.Series:
    """Times within rounding error of a listed occasion, as that occasion."""
    grid = pd.to_numeric(pd.Series(occasions, dtype=object), errors="coerce").to_numpy(float)
    times = column.to_numpy(float, na_value=np.nan)
    if len(grid) < 2 or not (np.diff(grid) > 0).all():
        return column
    nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, times)]
    off = (times != nearest) & (np.abs(times - nearest) <= _ROUNDING * np.diff(grid).min())
    return column.astype(float).mask(off, nearest) if off.any() else column


def _periods(column: pd.Series) -> pd.Series:
    """Periods as ordered labels, with a level for any period that an even schedule skips."""
    seen = pd.PeriodIndex(column.dropna().unique()).sort_values()
    ordinals = np.union1d(seen.asi8, holes(seen.asi8.astype(float))).astype(np.int64)
    levels = pd.PeriodIndex.from_ordinals(ordinals, freq=seen.freq)
    labels = pd.Categorical.from_codes(levels.get_indexer(column), levels.astype(str), ordered=True)
    return pd.Series(labels, column.index, name=column.name)


def _in_text_order(levels: list[str]) -> list[str]:
    """The levels in the order that their text gives, or nothing if it gives none."""
    ranks = text_ranks(levels)
    return [] if ranks is None else [levels[i] for i in np.argsort(ranks, kind="stable")]


def _rival_order(name: object, levels: list[str], by_text: list[str], *, levels_won: bool) -> str:
    """The warning for a factor whose levels are in one order, and whose numbers in another."""
    of_levels = f"its levels ({listing(levels)}), although their numbers suggest {listing(by_text)}"
    of_numbers = (
        f"their numbers ({listing(by_text)}), although its levels suggest {listing(levels)}"
    )
    used = of_levels if levels_won else of_numbers
    sentence = f"The times in column '{name}' were put in the order of {used}. To settle that, {LIST_THEM}."
    return Caution("order_of_times", sentence)


def _alphabetical(column: pd.Series, levels: list[str]) -> Settled:
    """An ordered factor whose levels are alphabetical, with a warning if that looks unintended.

    The declared order holds, but R's ordered() and pandas sort as text unless they are told another.
    """
    by_text = _in_text_order(levels)
    why = doubt_of_order(levels)
    if by_text and by_text != levels:
        return column, [_rival_order(column.name, levels, by_text, levels_won=True)]
    if not by_text:
        is_baseline = [bool(_AT_THE_START.match(loose_name(level))) for level in levels]
        baseline_comes_late = is_baseline != sorted(is_baseline, reverse=True)  # post, pre
        numbers_are_misplaced = levels != sorted(levels, key=natural_key)  # visit 10, visit 2
        if baseline_comes_late or numbers_are_misplaced:
            why = "their words suggest another"
    if why is None:
        return column, []
    return column, [
        Caution(
            "order_of_times",
            f"The times in column '{column.name}' were put in the order of its levels "
            f"({listing(levels)}), but that is alphabetical, and {why}. To settle that, {LIST_THEM}.",
        )
    ]


def _factor(column: pd.Series, subjects: pd.Series) -> Settled:
    """A factor in its own order, unless a library chose that: alphabetical, or as first met."""
    known = column.dropna()
    levels = [str(level) for level in known.cat.remove_unused_categories().cat.categories]
    if levels in (sorted(levels), sorted(levels, key=str.casefold)):
        return _alphabetical(column, levels) if column.cat.ordered else settle_text(column)
    if column.cat.ordered:
        return column, []
    by_text = _in_text_order(levels)
    if by_text == levels:
        if respelt(levels) != levels:
            column = column.cat.as_ordered()
        return column, []
    codes = pd.Series(column.cat.codes.to_numpy())[column.notna().to_numpy()]
    steps = codes.groupby(pd.factorize(subjects)[0][codes.index]).diff()
    is_as_first_met = [str(level) for level in known.unique()] == levels
    levels_won = not (is_as_first_met and (steps < 0).any())
    warnings = []
    if by_text:
        warnings.append(_rival_order(column.name, levels, by_text, levels_won=levels_won))
    if levels_won:
        return column.cat.as_ordered(), warnings
    column, about_text = settle_text(column)
    return column, warnings + about_text


def _two_digit_years(column: pd.Series) -> list[str]:
    """A warning if the numbers may be years on both sides of 2000, such as 98, 99 and 1."""
    values = column.dropna().unique()[:101].tolist()
    years = across_a_century(values)
    named_so = re.search("year|yr", loose_name(column.name))
    if years is None or not (named_so or (years == sorted(years) and len(years) > 2)):
        return []
    return [
        Caution(
            "order_of_times",
            f"The times in column '{column.name}' were ordered as numbers "
            f"({listing(list(map(spelt, sorted(values))))}). If they are years on both sides of 2000, "
            f"write them with four digits; if not, {LIST_THEM}.",
        )
    ]


def _against_labels(column: pd.Series, labels: dict[float, str]) -> list[str]:
    """A warning if the codes' labels run in another order, as when a visit was added late."""
    codes = sorted(set(labels) & set(column.dropna().unique())) if labels else []
    numbered = [code for code in codes if re.search(r"\d", labels[code])]
    timed = [code for code in codes if code in numbered or loose_name(labels[code]) == "baseline"]
    for some in (codes, timed, numbered):
        texts = [labels[code] for code in some]
        if len(some) < 2 or (ranks := text_ranks(texts)) is None:
            continue
        if doubt_of_order(texts) or (np.diff(ranks) >= 0).all():
            return []
        order = pd.Index(some)[np.argsort(ranks, kind="stable")]
        flag = flag_list(order) if len(order) == column.nunique() else "A,B,C"
        return [
            Caution(
                "order_of_times",
                f"The times in column '{column.name}' were put in the order of their codes, although "
                f"their labels suggest {listing([f'{spelt(c)} ({labels[c]})' for c in order])}. To "
                f"settle that, list every code in order in occasions (--occasions {flag}).",
            )
        ]
    return []


def _disguised(column: pd.Series, remarks: Remarks) -> list[str]:
    """A warning if the numbers may be dates or counters, such as 2019.10 and 012020."""
    # The reader saw their zeros. A frame has only the values.
    if seen := remarks.about("time", [str(column.name)]):
        return seen
    values = column.dropna().unique()[: MOST_NUMERALS + 1].tolist()
    as_typed = [spelt(value) for value in values]
    as_month_and_year = [f"{value:.4f}" for value in values]  # 1.202 was 1.2020.
    order = other_order(as_typed) or other_order(as_month_and_year)
    return [doubt_about_order(column.name, order)] if order else []


def _as_codes(column: pd.Series, occasions: Sequence[Label]) -> pd.Series | None:
    """Numbers that are listed against their own order, as the labels that they then are."""
    grid = pd.Index(pd.to_numeric(pd.Series(occasions, dtype=object), errors="coerce"))
    if grid.hasnans or grid.has_duplicates or grid.is_monotonic_increasing:
        return None
    codes, values = pd.factorize(column)
    listed = list(pd.Index(list(occasions)).astype(str))
    places = grid.astype(values.dtype if values.dtype == np.float32 else float).get_indexer(values)
    others = [spelt(value) for value in values[places < 0].tolist()]
    places[places < 0] = len(listed) + np.arange(len(others))
    labels = pd.Categorical.from_codes(np.append(places, -1)[codes], listed + others, ordered=True)
    return pd.Series(labels, column.index, name=column.name)


def settle_times(
    frame: pd.DataFrame, spec: Specification, remarks: Remarks, is_new: bool = False
) -> Settled:
    """The time column in a form whose order is plain, and warnings of what that assumed.

    For new subjects, the occasions are those of a fit, and their order is beyond doubt.
    """
    column = frame[spec.time]
    subjects = frame[spec.subject]
    labels = dict(remarks.labels.get(loose_name(spec.time), []))
    if isinstance(column.dtype, pd.PeriodDtype):
        return _periods(column), []
    if isinstance(spec.occasions, tuple):
        if column.dtype.kind in "iuf":
            codes = _as_codes(column, spec.occasions)
            if codes is not None and (is_new or labels or _disguised(column, remarks)):
                return codes, []
        if column.dtype.kind == "f":
            column = _snapped(column, spec.occasions)
        return column, []
    if column.dtype.kind in "iuf":
        warnings: list[str] = []
        if column.dtype.kind == "f" and spec.occasions is None:
            column, warnings = _merged(column, subjects)
        warnings += _two_digit_years(column) + _against_labels(column, labels)
        return column, warnings + _disguised(column, remarks)
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    if is_ordered(column) and not (is_factor and is_text(column.cat.categories.to_series())):
        return column, []
    return _factor(column, subjects) if is_factor else settle_text(column)
