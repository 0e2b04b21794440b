"""Occasions that the data suggest were not planned, or were planned and have no rows. Both change S."""

import numpy as np
import pandas as pd

from bayeslm.data.layout.times import date_readings, numbered_labels
from bayeslm.data.panel.panel import Panel
from bayeslm.errors import counted, listing, spelt
from bayeslm.type_names.arrays import Bools, Floats, Ints


def holes(times: Floats) -> Floats:
    """The few times that would make sorted times evenly spaced. 0, 1, 3, 6 is a design of its own."""
    steps = np.diff(times)
    if len(steps) > 1 and steps.min() != 1 and steps[-1] > 1.5 * steps.min():
        return times[:0]  # So is 0, 3, 6, 12, where the last visit is a follow-up.
    if len(steps) < 2 or steps.min() <= 0:
        return times[:0]
    positions = (times - times[0]) / steps.min()
    lacking = round(positions[-1]) + 1 - len(times)
    if not np.allclose(positions, positions.round()) or lacking > max(1, len(times) // 4):
        return times[:0]
    return times[0] + steps.min() * np.setdiff1d(np.arange(round(positions[-1])), positions.round())


def _thin(panel: Panel, counts: Ints) -> Bools:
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


def _skipped(regular: pd.Index, column: pd.Series) -> list[str]:
    """Planned times between the first and the last that no row has."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        unused = column.cat.categories.difference(column.dropna().unique(), sort=False)
        if len(unused):
            return list(map(spelt, unused))
    if (dates := _as_dates(regular)).dtype.kind == "M":
        days = np.asarray((dates - dates[0]) / pd.Timedelta(days=1))
        absent = dates[0] + pd.to_timedelta(holes(days), "D").round("ms")
        had = pd.Index(column.dropna().unique() if len(absent) else [])
        if len(had) and regular.dtype.kind != "M":
            had = next(iter(date_readings([str(time).strip() for time in had])), dates)
        return list(absent[~absent.isin(had)].astype(str))
    if regular.dtype.kind in "iuf":
        lacking = holes(regular.to_numpy(float))
        seen = np.asarray(column.dropna().unique(), float) if len(lacking) else lacking
        return [spelt(float(time)) for time in lacking if not np.isclose(seen, time).any()]
    labels = list(map(str, regular))
    numbers = [float(digits.replace(",", ".")) for digits in numbered_labels(labels) or []]
    last = (numbered_labels(labels[-1:]) or [""])[0]
    names = [labels[-1].replace(last, spelt(float(time))) for time in holes(np.array(numbers))]
    return [name for name in names if not (column == name).any()]


def _near_twins(panel: Panel) -> list[str]:
    """Neighbours such as 0.33 and 0.333, far closer than any subject's visits are to each other."""
    occasions, (subject, occasion) = panel.occasions, panel.cells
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
    return ",".join(map(spelt, times)) if len(times) <= 12 else "A,B,C"


def schedule_warnings(panel: Panel, column: pd.Series) -> list[str]:
    """For occasions that were taken from the data. ``column`` has the time of every row."""
    occasions, time, warnings = panel.occasions, panel.time, []
    counts = np.bincount(panel.cells.occasion[panel.observed], minlength=len(occasions))
    thin = _thin(panel, counts)
    if thin.any():
        named = [
            f"{spelt(occasions[t])} ({counted(int(counts[t]), 'response')})"
            for t in np.flatnonzero(thin)
        ]
        late = ", and makes dropouts of all who lack the last" if thin[-1] else ""
        kept = f"{time}={flag_list(occasions[~thin])}"
        warnings.append(
            f"Few of the {len(panel.subjects):,} subjects have a response at {time} "
            f"{listing(named)}, yet each counts as an occasion for everybody. That changes S{late}. "
            f"If those visits were unscheduled, remove their rows (--where '{kept}'); if they were "
            "planned, list all the times in occasions (--occasions)."
        )
    if twins := _near_twins(panel):
        warnings.append(
            f"Column '{time}' has times that are nearly the same ({listing(twins, 4)}), and that no "
            "subject has both of. Each counts as an occasion, which changes S. If they are one "
            "visit, round the column; if not, list all the times in occasions (--occasions)."
        )
    if skipped := _skipped(occasions[~thin], column):
        warnings.append(
            f"No row has {time} {listing(skipped)}, so that is not an occasion, and the visits on "
            "either side of it are one step apart. If it was planned, list it with the others in "
            "occasions (--occasions); if not, list the others alone."
        )
    return warnings
