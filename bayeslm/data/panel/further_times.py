"""In continuous time: a panel with occasions at times that have no row."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.limits import check_limit
from bayeslm.type_names.arrays import Floats, Ints


def laid_out(panel: Panel, subjects: Ints, times: Floats, marked: bool) -> Panel:
    """With the panel's marked occasions, and one at each of these times."""
    old = panel.real_time
    n_subjects = len(old.sizes)
    kept = np.flatnonzero(old.marked)
    all_subjects = np.append(old.cells.subject[kept], subjects)
    all_times = np.append(old.times[kept], times)
    order = np.lexsort((all_times, all_subjects))  # Stable, so a marked occasion leads its equals.
    is_distinct = np.ones(len(order), bool)
    is_distinct[1:] = (np.diff(all_subjects[order]) != 0) | (np.diff(all_times[order]) != 0)
    order = order[is_distinct]
    sizes = np.bincount(all_subjects[order], minlength=n_subjects)
    is_old = order < len(kept)
    new_occasions = np.zeros(len(old.times), np.int32)
    new_occasions[kept[order[is_old]]] = Cells.up_to(sizes).occasion[is_old]

    def moved(occasions: Ints) -> Ints:
        return new_occasions[Cells.one_each(occasions).numbers(old.sizes)].astype(np.int64)

    timeline = replace(
        old,
        sizes=sizes,
        times=all_times[order],
        marked=is_old | marked,
        move_times=None,
        entry=moved(old.entry),
        visited=np.where(old.visited > 0, moved(np.maximum(old.visited - 1, 0)) + 1, 0),
        planned=moved(old.planned - 1) + 1,
    )
    return replace(
        panel,
        timeline=timeline,
        occasions=pd.RangeIndex(1, max(sizes.max(), len(panel.occasions)) + 1),
        cells=Cells(panel.cells.subject, new_occasions[panel.cells.numbers(old.sizes)]),
    )


def with_times(panel: Panel, subjects: Ints, times: Floats) -> Panel:
    """With an occasion at each of these times, unless the subject's chain has not begun."""
    begun = times > panel.real_time.start_times[subjects]
    panel = laid_out(panel, subjects[begun], times[begun], marked=True)
    return panel if panel.pace is None else panel.pace.followed(panel)


def until(panel: Panel, ends: Floats) -> Panel:
    """With each subject followed up to that time."""
    panel = laid_out(panel, np.arange(len(ends)), ends, marked=True)
    timeline = replace(panel.real_time, planned=panel.real_time.count_until(ends))
    panel = replace(panel, timeline=timeline)
    return panel if panel.pace is None else panel.pace.followed(panel)


def steps_between(starts: Floats, ends: Floats, step: float) -> tuple[Ints, Floats]:
    """The subject and the time of every step between each subject's two times."""
    counts = (np.maximum(ends - starts, 0) // step).astype(np.int64)
    check_limit("array cells", 10 * int(counts.sum()), "The table of times after the last visits")
    added = Cells.up_to(counts)
    return added.subject, starts[added.subject] + step * (added.occasion + 1)


def mean_gap(panel: Panel) -> float:
    """The mean time between visits. Infinite if nobody has two."""
    visits = panel.visits
    gaps = np.diff(panel.real_time.times_at(visits))[np.diff(visits.subject) == 0]
    return float(gaps.mean()) if len(gaps) else np.inf


def with_ticks(panel: Panel, starts: Floats, end: float, step: float) -> Panel:
    """The forecasts of edition 2: from each subject's start, the time as a covariate goes on in steps."""
    panel = with_times(panel, *steps_between(starts, np.full(len(starts), end), step))
    timeline = panel.real_time
    before = timeline.cells.before()
    held = np.asarray(panel.covariates.held(panel.time, before), float)
    start = starts[before.subject]
    ticked = start + step * np.floor((timeline.times_at(before) - start) / step + 1e-9)
    move_times = np.where(ticked >= start, np.maximum(held, ticked), held)
    return replace(panel, timeline=replace(timeline, move_times=move_times))
