"""How each subject's follow-up ended, and rows for times at which there was no visit."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.data.columns import as_numbers, is_text, refuse_near_duplicate_levels, sorted_levels
from bayeslm.data.panel.panel import Cells, Exits, Panel
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, check_choice, counted, listing, spelt, unknown
from bayeslm.limits import check_limit
from bayeslm.type_names.arrays import Bools, Floats, Ints

_NO_EXIT = r"0|false|no|none|alive|censor(ed|ing)?|complet(ed?|er)|ongoing"
_MANY_SKIPPED = 0.1


def with_times(panel: Panel, subjects: Ints, times: Floats) -> Panel:
    """In continuous time, with an empty row at each of these times that has none.

    A time before a subject's first row gets none: their chain has not begun.
    """
    keep, n_rows = times > panel.times[panel.first_rows[subjects]], len(panel.rows)
    subject, time = (
        np.append(panel.cells.subject, subjects[keep]),
        np.append(panel.times, times[keep]),
    )
    order = np.lexsort((time, subject))
    order = order[np.append(True, (np.diff(subject[order]) != 0) | (np.diff(time[order]) != 0))]
    if len(order) == n_rows:
        return panel
    is_new, time = order >= n_rows, time[order]
    source, cells = np.cumsum(~is_new) - 1, Cells.up_to(np.bincount(subject[order]))
    rows = panel.rows.iloc[source]
    whole = panel.rows[panel.time].dtype.kind in "iu" and (time % 1 == 0).all()
    position = cells.occasion[~is_new].astype(np.int64)

    def renumbered(counts: Ints) -> Ints:
        return np.where(counts > 0, position[panel.first_rows + np.maximum(counts - 1, 0)] + 1, 0)

    return replace(
        panel,
        occasions=pd.RangeIndex(1, max(cells.occasion.max() + 1, len(panel.occasions)) + 1),
        rows=rows.assign(
            **{
                name: rows[name].array.take(
                    np.where(is_new, -1, np.arange(len(rows))), allow_fill=True
                )
                for name in panel.responses
            }
        ).assign(**{panel.time: time.astype(np.int64) if whole else time}),
        cells=cells,
        observed=panel.observed[source] & ~is_new,
        lengths=renumbered(panel.lengths),
        follow_up=renumbered(panel.follow_up),
        inserted=is_new if panel.inserted is None else is_new | panel.inserted[source],
    )


def mean_gap(panel: Panel) -> float:
    """Between visits. Infinite if nobody has two."""
    visits = panel.cells.take(panel.observed)
    gaps = np.diff(panel.times_at(visits))[np.diff(visits.subject) == 0]
    return float(gaps.mean()) if len(gaps) else np.inf


def with_steps(panel: Panel, starts: Floats, ends: Floats, step: float) -> Panel:
    """With a row at every step between each subject's two times."""
    counts = (np.maximum(ends - starts, 0) // step).astype(np.int64)
    check_limit("array cells", 10 * int(counts.sum()), "The table of times after the last visits")
    added = Cells.up_to(counts)
    return with_times(panel, added.subject, starts[added.subject] + step * (added.occasion + 1))


def until(panel: Panel, ends: Floats) -> Panel:
    """With each subject followed up to that time."""
    panel = with_times(panel, np.arange(len(ends)), ends)
    within = panel.cells.subject[panel.times <= ends[panel.cells.subject]]
    return replace(panel, follow_up=np.bincount(within, minlength=len(ends)))


def _ends(panel: Panel, name: str | None) -> Floats:
    last = panel.times[panel.first_rows + np.maximum(panel.lengths - 1, 0)]
    if name not in panel.rows:
        return last
    column = panel.rows[name].iloc[panel.first_rows]
    ends = as_numbers(column)
    if (bad := (ends < last) | np.isinf(ends)).any():
        first = bad.argmax()
        raise InputError(
            f"The exit time in column '{name}' is infinite or before the last visit for subject "
            f"{listing(panel.subjects[bad], 4)} (first: {spelt(ends[first])}, with a visit at "
            f"{spelt(last[first])}). It must be on the scale of '{panel.time}'."
        )
    return np.where(np.isnan(ends), last, ends)


def _learn_reasons(given: pd.Series, left: Bools, spec: Specification, panel: Panel) -> Exits:
    reasons, known = sorted_levels(given[left]), list(map(spelt, sorted_levels(given)))
    check_limit("response categories", len(reasons), f"Column '{given.name}'", "Group the reasons.")
    for reason in spec.terminal:
        check_choice(f"terminal reason, in column '{given.name}':", spelt(reason), known)
    if doubtful := [r for r in reasons if re.fullmatch(_NO_EXIT, spelt(r), re.IGNORECASE)]:
        panel.warnings.append(
            f"In column '{given.name}', {listing(doubtful)} is taken as a reason for leaving. If it "
            f"means that follow-up just ended, leave it empty (--na-values='{given.name}={doubtful[0]}')."
        )
    if late := int((given.notna().to_numpy() & ~left).sum()):
        panel.notes.append(
            f"The exit reason of {counted(late, 'subject')} seen at the last occasion plays no part."
        )
    terminal = [spelt(reason) in map(spelt, spec.terminal) for reason in reasons]
    return Exits(reasons, np.array(terminal, bool), np.zeros(0, np.int64))


def _undated_censoring(panel: Panel, left: Bools, spec: Specification) -> list[str]:
    """Every exit is known, but those who stayed and skipped their last visits seem to end early."""
    visits = panel.cells.take(panel.observed)
    steps = np.diff(visits.occasion)[np.diff(visits.subject) == 0]
    skipped = 1 - len(steps) / steps.sum() if len(steps) else 0.0
    if skipped < _MANY_SKIPPED or not (~left & (panel.lengths < panel.follow_up)).any():
        return []
    return [
        f"{skipped:.0%} of visits were skipped, and an empty '{spec.exit_reason}' ends follow-up at "
        "the last visit. If it went on for longer, that overstates the hazards. Give each "
        "subject's exit_time, with occasions='continuous'."
    ]


def with_exits(panel: Panel, spec: Specification, fitted: Exits | None = None) -> Panel:
    """With why each subject left, and when their follow-up ended. An empty reason is censoring."""
    if panel.continuous:
        panel = until(panel, _ends(panel, spec.exit_time))
    if spec.exit_reason is None:
        return panel
    given = pd.Series(np.nan, panel.subjects)
    if spec.exit_reason in panel.rows:
        given = panel.rows[spec.exit_reason].iloc[panel.first_rows]
    left = given.notna().to_numpy() & ((panel.lengths < panel.follow_up) | panel.continuous)
    if fitted is None and is_text(given):
        refuse_near_duplicate_levels(given)
    exits = fitted or _learn_reasons(given, left, spec, panel)
    codes = (pd.Index(exits.reasons, dtype=object).get_indexer(given.astype(object)) + 1) * left
    if (unseen := left & (codes == 0)).any():
        raise unknown("exit reason", given[unseen].iloc[0], exits.reasons)
    if panel.continuous and fitted is None and left.any():
        timed = (
            panel.rows[spec.exit_time].iloc[panel.first_rows].notna() if spec.exit_time else False
        )
        if untimed := int((left & ~np.asarray(timed)).sum()):
            panel.warnings.append(
                f"With no exit_time, {counted(untimed, 'subject')} who left did so at the moment of "
                "their last visit. If they left later, that overstates the hazard: give the times."
            )
    if fitted is None and spec.hazard and not panel.continuous:
        panel.warnings.extend(_undated_censoring(panel, left, spec))
    follow_up = (
        panel.follow_up if panel.continuous else np.where(left, panel.follow_up, panel.lengths)
    )
    return replace(panel, exits=exits._replace(codes=codes), follow_up=follow_up)
