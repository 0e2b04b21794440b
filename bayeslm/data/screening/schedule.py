"""Occasions that the data suggest were not planned, or were planned and have no rows. Both change S."""

import numpy as np
import pandas as pd

from bayeslm.data.layout.times import date_readings, numbered_labels
from bayeslm.data.panel.panel import Panel
from bayeslm.errors import Caution, counted, listing, spelt
from bayeslm.type_names.arrays import Bools, Floats, Ints


def holes(times: Floats) -> Floats:
    """The few times that would make sorted times evenly spaced. 0, 1, 3, 6 is a design of its own."""
    steps = np.diff(times)
    none = times[:0]
    if len(steps) < 2 or steps.min() <= 0:
        return none
    if steps.min() != 1 and steps[-1] > 1.5 * steps.min():
        return none  # So is 0, 3, 6, 12, where the last visit is a follow-up.
    positions = (times - times[0]) / steps.min()
    n_lacking = round(positions[-1]) + 1 - len(times)
    if not np.allclose(positions, positions.round()) or n_lacking > max(1, len(times) // 4):
        return none
    return times[0] + steps.min() * np.setdiff1d(np.arange(round(positions[-1])), positions.round())


def _sparsely_attended(panel: Panel, counts: Ints) -> Bools:
    """Occasions that few of those still in the study attended, and stragglers after the end."""
    still_in = np.bincount(panel.lengths - 1, minlength=len(counts))[::-1].cumsum()[::-1]
    thin = counts <= 0.2 * still_in
    regular = np.flatnonzero(~thin)
    most_later = np.maximum.accumulate(counts[regular][::-1])[::-1][1:]
    ends = (most_later <= 0.25 * counts[regular[:-1]]) & (most_later <= 0.1 * still_in[0])
    if ends.any():
        thin[regular[ends.argmax()] + 1 :] = True
    return thin


def _as_dates(times: pd.Index) -> pd.Index:
    """Dates that came as text, as dates if they have one reading. Other times stay as they are."""
    if times.dtype.kind not in "OU":
        return times
    texts = [str(time).strip() for time in times]
    readings = [] if numbered_labels(texts) else date_readings(texts)
    is_plain = readings and readings[0].equals(readings[-1]) and readings[0].is_monotonic_increasing
    return readings[0] if is_plain else times


def _skipped_dates(dates: pd.Index, column: pd.Series, came_as_text: bool) -> list[str]:
    days = np.asarray((dates - dates[0]) / pd.Timedelta(days=1))
    absent = dates[0] + pd.to_timedelta(holes(days), "D").round("ms")
    if not len(absent):
        return []
    in_data = pd.Index(column.dropna().unique())
    if came_as_text:
        readings = date_readings([str(time).strip() for time in in_data])
        in_data = readings[0] if readings else dates
    return list(absent[~absent.isin(in_data)].astype(str))


def _skipped_numbers(times: Floats, column: pd.Series) -> list[str]:
    absent = holes(times)
    if not len(absent):
        return []
    in_data = np.asarray(column.dropna().unique(), float)
    return [spelt(float(time)) for time in absent if not np.isclose(in_data, time).any()]


def _skipped_labels(labels: list[str], column: pd.Series) -> list[str]:
    """Week 3, between Week 2 and Week 4."""
    numerals = numbered_labels(labels)
    if not numerals:
        return []
    absent = holes(np.array([float(numeral.replace(",", ".")) for numeral in numerals]))
    names = [labels[-1].replace(numerals[-1], spelt(float(time))) for time in absent]
    return [name for name in names if not (column == name).any()]


def _skipped(regular: pd.Index, column: pd.Series) -> list[str]:
    """The times that the ``regular`` occasions suggest were planned, and that no row has."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        unused = column.cat.categories.difference(column.dropna().unique(), sort=False)
        if len(unused):
            return [spelt(level) for level in unused]
    dates = _as_dates(regular)
    if dates.dtype.kind == "M":
        return _skipped_dates(dates, column, came_as_text=regular.dtype.kind != "M")
    if regular.dtype.kind in "iuf":
        return _skipped_numbers(regular.to_numpy(float), column)
    return _skipped_labels([str(label) for label in regular], column)


def _near_twins(panel: Panel) -> list[str]:
    """Neighbours such as 0.33 and 0.333, far closer than any subject's visits are to each other."""
    occasions = panel.occasions
    subject, occasion = panel.cells
    scale = _as_dates(occasions)
    if scale.dtype.kind not in "fM" or len(scale) < 3:
        return []
    times = scale.asi8 if scale.dtype.kind == "M" else scale.to_numpy(float)
    if np.diff(times).min() > 0.05 * (times[-1] - times[0]):
        return []
    steps = np.diff(times[occasion])[np.diff(subject) == 0]
    near = np.flatnonzero(np.diff(times) <= 0.05 * (steps.min() if len(steps) else 0))
    return [f"{spelt(occasions[t])} and {spelt(occasions[t + 1])}" for t in near]


def flag_list(times: pd.Index) -> str:
    """Times as a flag takes them, or a stand-in if they are too many to print."""
    return ",".join(map(spelt, times)) if len(times) <= 12 else "A,B,C"


def schedule_warnings(panel: Panel, column: pd.Series) -> list[str]:
    """Warnings about occasions that were taken from the data. ``column`` has the time of every row."""
    occasions = panel.occasions
    time = panel.time
    warnings: list[str] = []
    counts = np.bincount(panel.cells.occasion[panel.observed], minlength=len(occasions))
    thin = _sparsely_attended(panel, counts)
    if thin.any():
        named = [
            f"{spelt(occasions[t])} ({counted(int(counts[t]), 'response')})"
            for t in np.flatnonzero(thin)
        ]
        late = ", and makes dropouts of all who lack the last" if thin[-1] else ""
        kept = f"{time}={flag_list(occasions[~thin])}"
        warnings.append(
            Caution(
                "thin_occasion",
                f"Few of the {len(panel.subjects):,} subjects have a response at {time} "
                f"{listing(named)}, yet each counts as an occasion for everybody. That changes S{late}. "
                f"If those visits were unscheduled, remove their rows (--where '{kept}'); if they were "
                "planned, list all the times in occasions (--occasions).",
            )
        )
    if twins := _near_twins(panel):
        warnings.append(
            Caution(
                "nearly_equal_times",
                f"Column '{time}' has times that are nearly the same ({listing(twins, 4)}), and that no "
                "subject has both of. Each counts as an occasion, which changes S. If they are one "
                "visit, round the column; if not, list all the times in occasions (--occasions).",
            )
        )
    if skipped := _skipped(occasions[~thin], column):
        warnings.append(
            Caution(
                "skipped_occasion",
                f"No row has {time} {listing(skipped)}, so that is not an occasion, and the visits on "
                "either side of it are one step apart. If it was planned, list it with the others in "
                "occasions (--occasions); if not, list the others alone.",
            )
        )
    return warnings
