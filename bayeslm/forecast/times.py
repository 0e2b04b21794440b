"""The occasions, or the real times, that a forecast is asked about."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.assembly.structure import Structure
from bayeslm.data.layout.times import place_times, rank_times
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.further_times import mean_gap, with_ticks, with_times
from bayeslm.data.panel.panel import Panel
from bayeslm.data.panel.visits import with_occasions
from bayeslm.errors import InputError, as_list, listing
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Floats, Ints


def _in_order(labels: pd.Index) -> bool | None:
    """Whether text times ascend. None where the text does not say."""
    try:
        return bool((np.diff(rank_times(pd.Series(labels.astype(str)))[0]) > 0).all())
    except InputError:
        return None


def extended_occasions(structure: Structure, times: Sequence[Label]) -> pd.Index:
    """The fitted occasions, then later ones. An even grid carries on, so that no step is skipped."""
    fitted = structure.panel.occasions
    if structure.spec.continuous:
        return fitted
    column = pd.Series(fitted, name=structure.panel.time)
    later = [time for time in as_list(times) if (place_times(column, [time])[0] < 0).all()]
    if not later:
        return fitted
    listed = place_times(column, [*fitted, *later])[1]
    if listed.dtype.kind == "O" and _in_order(fitted) and _in_order(listed) is False:
        raise InputError(f"times must come after the last occasion, {fitted[-1]}, and in order.")
    if listed.dtype.kind not in "iuf" or len(fitted) < 2:
        return listed
    step = listed[1] - listed[0]
    steps = np.asarray((listed - listed[0]) / step)
    if not np.allclose(steps[: len(fitted)], np.arange(len(fitted))):
        return listed
    if not np.allclose(steps, steps.round()):
        raise InputError(
            f"The occasions are {step:g} apart, and times must carry on in such steps."
        )
    check_limit("occasions", round(steps[-1]) + 1, "The forecast")
    filled = listed[0] + step * np.arange(round(steps[-1]) + 1)
    filled[steps.round().astype(np.int64)] = listed
    return pd.Index(filled)


def _real_times(times: Sequence[Label]) -> Floats:
    given = pd.Series(as_list(times), dtype=object)
    numbers = pd.to_numeric(given, errors="coerce").to_numpy(float)
    if not np.isfinite(numbers).all():
        raise InputError(f"times must be finite numbers, not {listing(as_list(times))}.")
    return np.unique(numbers)


def clock_of_cells(panel: Panel, lengths: Ints) -> Floats:
    """The time of each cell of chains with these lengths. On a grid it counts occasions from 0."""
    cells = Cells.up_to(lengths)
    return panel.real_time.times_at(cells) if panel.continuous else cells.occasion.astype(float)


def on_the_clock(panel: Panel, times: Sequence[Label]) -> Floats:
    """Real times or occasions, in their order, on the scale of ``clock_of_cells``."""
    if panel.continuous:
        return np.array([_real_times([time])[0] for time in times])
    occasions = pd.Series(panel.occasions, name=panel.time)
    return np.array([np.argmax(place_times(occasions, [time])[0] >= 0) for time in times], float)


def usual_times(panel: Panel) -> Floats:
    """In continuous time: round numbers over the visits, from when half of the subjects have entered."""
    low = np.median(panel.real_time.entry_times)
    high = panel.real_time.last_visit_times.max()
    if low == high:
        return np.array([low])
    power = 10.0 ** np.floor(np.log10((high - low) / 8))
    step = next(k * power for k in (1, 2, 2.5, 5, 10) if 10 * k * power > high - low)
    return np.round(step * np.arange(np.ceil(low / step), np.floor(high / step) + 1), 12)


def _with_earlier_clock(structure: Structure, panel: Panel, end: float, given_data: bool) -> Panel:
    """Edition 2 held the time between rows, and let it go on in steps after the last."""
    known = structure.span(panel) if given_data else np.maximum(panel.lengths, 1)
    starts = panel.real_time.times_at(Cells.one_each(known - 1))
    step = min(mean_gap(structure.panel), structure.chain.typical_time)
    return with_ticks(panel, starts, end, step)


def at_times(
    structure: Structure, panel: Panel, times: Sequence[Label], given_data: bool
) -> tuple[Panel, Floats | None]:
    """The panel with an occasion at each of the times. In continuous time, also those times."""
    if not panel.continuous:
        occasions = max(extended_occasions(structure, times), panel.occasions, key=len)
        if panel is structure.panel:
            return structure.prepared.extended(occasions), None
        timeline = with_occasions(panel.timeline, len(occasions))
        return replace(panel, occasions=occasions, timeline=timeline), None
    asked = _real_times(times)
    if not len(asked):
        if given_data:
            return panel, asked
        asked = usual_times(panel)
    count = len(panel.subjects)
    check_limit("array cells", 10 * count * len(asked), "The grid of all subjects at all times")
    panel = with_times(panel, np.arange(count).repeat(len(asked)), np.tile(asked, count))
    uses_time = any(panel.time in terms.columns for terms in structure.formulas.intensities)
    if uses_time and structure.spec.edition < 3:
        panel = _with_earlier_clock(structure, panel, asked[-1], given_data)
    return panel, asked
