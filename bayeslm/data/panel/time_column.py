"""Settling what a time column means, before its values are put in order."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslm.aliases import Label
from bayeslm.arrays import Floats, Ints
from bayeslm.data.columns import is_ordered
from bayeslm.data.names import loose_name
from bayeslm.data.panel.schedule import holes
from bayeslm.data.panel.times import numbered_labels, rank_times
from bayeslm.data.spec import Specification
from bayeslm.data.units import DURATIONS, across_a_century
from bayeslm.errors import InputError, listing, spelt

# As a share of the shortest step between visits. Single precision, as in Stata, errs by a tenth of it.
_ROUNDING = 1e-4
_LIST_THEM = "list every time in order in occasions (--occasions A,B,C)"

Settled = tuple[pd.Series, list[str]]  # the column, and warnings


def _shortest_decimal(low: float, high: float) -> float:
    slack, middle = high - low, (low + high) / 2
    rounded = (round(middle, digits) for digits in range(17))
    return next((x + 0.0 for x in rounded if low - slack <= x <= high + slack), middle)


def _shortest_step(times: Floats, subjects: Ints, span: float) -> float:
    order = np.lexsort((times, subjects))
    steps = np.diff(times[order])[np.diff(subjects[order]) == 0]
    return float(steps[steps > 1e-12 * span].min(initial=span))


def _merged(column: pd.Series, subjects: pd.Series) -> Settled:
    """Ages at visits less ages at entry differ in their last digits."""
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
    return pd.Series(np.where(np.isnan(merged), times, merged), column.index, name=column.name), [
        f"Times in column '{column.name}' that differ only by rounding error count as one occasion "
        f"(at {listing(list(map(spelt, targets)))}). To confirm that, {_LIST_THEM}."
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
    """As ordered labels, with a level for any period that an even schedule skips."""
    seen = pd.PeriodIndex(column.dropna().unique()).sort_values()
    ordinals = np.union1d(seen.asi8, holes(seen.asi8.astype(float))).astype(np.int64)
    levels = pd.PeriodIndex.from_ordinals(ordinals, freq=seen.freq)
    labels = pd.Categorical.from_codes(levels.get_indexer(column), levels.astype(str), ordered=True)
    return pd.Series(labels, column.index, name=column.name)


def _check_text(column: pd.Series) -> None:
    """Refuse labels whose numbers may not run with time."""
    labels = [str(label) for label in column.dropna().unique()]
    if len(parts := numbered_labels(labels) or []) < 2:
        return
    words = set(re.findall(r"[^\W\d_]+", loose_name(labels[0])))
    could_be_years = all(DURATIONS.get(word, "year") == "year" for word in words)
    if words & {"before", "prior", "ago"}:
        why = "they may count backwards"
    elif could_be_years and set(map(len, parts)) == {2} and across_a_century([*map(float, parts)]):
        why = "they may be years on both sides of 2000"
    else:
        return
    raise InputError(
        f"The order of the times in column '{column.name}' ({listing(labels, 5)}) is unclear: "
        f"{why}. To settle it, {_LIST_THEM}."
    )


def _factor(column: pd.Series, subjects: pd.Series) -> Settled:
    """A factor's own order holds, unless a library chose it: alphabetical, or as first met."""
    known = column.dropna()
    levels = [str(level) for level in known.cat.remove_unused_categories().cat.categories]
    if levels in (sorted(levels), sorted(levels, key=str.casefold)):
        _check_text(column)
        return column, []
    try:
        by_text = list(rank_times(pd.Series(levels))[1])
    except InputError:
        by_text = []
    if by_text == levels:
        return column, []
    codes = pd.Series(column.cat.codes.to_numpy())[column.notna().to_numpy()]
    steps = codes.groupby(pd.factorize(subjects)[0][codes.index]).diff()
    by_chance = [str(level) for level in known.unique()] == levels and (steps < 0).any()
    if by_chance:
        _check_text(column)
    used, other = (by_text, levels) if by_chance else (levels, by_text)
    warnings = [
        f"The times in column '{column.name}' were put in the order of "
        f"{'their numbers' if by_chance else 'its levels'} ({listing(used)}), although "
        f"{'its levels' if by_chance else 'their numbers'} suggest {listing(other)}. To settle "
        f"that, {_LIST_THEM}."
    ]
    return column if by_chance else column.cat.as_ordered(), warnings if by_text else []


def _two_digit_years(column: pd.Series) -> list[str]:
    values = column.dropna().unique()[:101].tolist()
    years = across_a_century(values)
    named_so = re.search("year|yr", loose_name(column.name))
    if years is None or not (named_so or (years == sorted(years) and len(years) > 2)):
        return []
    return [
        f"The times in column '{column.name}' were ordered as numbers "
        f"({listing(list(map(spelt, sorted(values))))}). If they are years on both sides of 2000, "
        f"write them with four digits; if not, {_LIST_THEM}."
    ]


def settle_times(frame: pd.DataFrame, spec: Specification) -> Settled:
    """The time column in a form whose order is plain, and warnings of what that assumed."""
    column, subjects = frame[spec.time], frame[spec.subject]
    if isinstance(column.dtype, pd.PeriodDtype):
        return _periods(column), []
    if isinstance(spec.occasions, tuple):
        return _snapped(column, spec.occasions) if column.dtype.kind == "f" else column, []
    if column.dtype.kind in "iuf":
        merges = column.dtype.kind == "f" and spec.occasions is None
        column, warnings = _merged(column, subjects) if merges else (column, [])
        return column, warnings + _two_digit_years(column)
    if is_ordered(column):
        return column, []
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _factor(column, subjects)
    _check_text(column)
    return column, []
