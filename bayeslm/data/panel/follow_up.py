"""Completing a panel's timeline: when each subject entered, and how their follow-up ended."""

from dataclasses import replace

import numpy as np

from bayeslm.data.panel.exits import (
    exit_numbers,
    exit_times,
    given_reasons,
    is_marked,
    learn_reasons,
    unit_warnings,
)
from bayeslm.data.panel.further_times import laid_out, until
from bayeslm.data.panel.immortal_time import first_responses, only_responders_were_kept
from bayeslm.data.panel.panel import Panel
from bayeslm.data.panel.skipping import estimate_skipping
from bayeslm.data.panel.timeline import ExitReasons
from bayeslm.data.panel.visits import Visits
from bayeslm.data.spec import Specification
from bayeslm.errors import Caution, InputError, counted, listing, spelt
from bayeslm.type_names.arrays import Bools, Ints

_MANY = 0.1  # as a share of the subjects
_SOME = 0.03


def _exits(
    panel: Panel, spec: Specification, could_leave: Bools, fitted: Panel | None
) -> tuple[Ints, ExitReasons | None]:
    """``Timeline.exits`` and ``Timeline.reasons``."""
    if spec.exit_reason is None:
        left = could_leave
        if spec.censored is not None and spec.censored in panel.rows:
            left = left & ~is_marked(panel, spec.censored)
        return left.astype(np.int64), None
    given = given_reasons(panel, spec)
    left = given.notna().to_numpy() & could_leave
    reasons = None if fitted is None else fitted.timeline.reasons
    if reasons is None:
        reasons = learn_reasons(given, left, spec)
    idle = int(np.count_nonzero(given.notna().to_numpy() & ~left))
    if idle:
        panel.notes.append(
            f"The exit reason of {counted(idle, 'subject')} seen at the last occasion plays no "
            "part in the fit."
        )
    return exit_numbers(given, left, reasons), reasons


def _dated_censoring(panel: Panel, spec: Specification, timeline: Visits) -> Visits:
    """With the end of follow-up that ``exit_time`` gives for those who did not leave."""
    if panel.in_sequence or panel.occasions.dtype.kind not in "iuf":
        raise InputError(
            f"exit_time needs times that are numbers, but the occasions are {listing(panel.occasions)}."
        )
    grid = panel.occasions.to_numpy(float)
    ends = exit_times(panel, spec, np.append(-np.inf, grid)[timeline.visited])
    dated = ~np.isnan(ends) & ~timeline.dropped_out
    reached = np.minimum(np.searchsorted(grid, ends, side="right"), timeline.n_occasions)
    panel.notes.append(
        f"On a grid, an exit falls just after the last visit, so '{spec.exit_time}' is used only "
        "for the end of follow-up of those who did not leave."
    )
    return replace(
        timeline,
        planned=np.where(dated, np.maximum(reached, timeline.visited), timeline.planned),
        undated=None if timeline.undated is None else timeline.undated & ~dated,
    )


def _grid_warnings(panel: Panel, spec: Specification, timeline: Visits) -> list[str]:
    warnings: list[str] = []
    count = len(timeline.entry)
    if timeline.skipping is not None and timeline.undated is not None:
        followed_on = timeline.skipping.onward[timeline.visited[timeline.undated] - 1].sum()
        if followed_on > _MANY * count:
            advice = "To settle it, give each one's end of follow-up as exit_time"
            sentence = (
                f"{counted(int(timeline.undated.sum()), 'subject')} who did not leave were last "
                f"seen early. Going by the visits that others skipped, about {followed_on:.0f} of "
                f"them are taken to have been followed for longer. {advice}, with exit_reason."
            )
            warnings.append(Caution("undated_censoring", sentence))
    waiting = int(np.count_nonzero(first_responses(panel) > timeline.entry + 1))
    if timeline.early_exits and timeline.has_terminal and waiting > _MANY * count:
        sentence = (
            f"Some subjects left before any response, so everybody is followed from their first "
            f"row, although for {counted(waiting, 'subject')} two or more empty rows come first. "
            "If those entered late, remove their rows before entry."
        )
        warnings.append(Caution("unclear_entry", sentence))
    is_late = timeline.entry > timeline.opening
    only_on_time = timeline.early_exits and not is_late[timeline.visited == 0].any()
    if only_on_time and is_late.sum() > _SOME * count:
        sentence = (
            f"{counted(int(is_late.sum()), 'subject')} have no row at the first occasion, so they "
            "are taken to have entered late, and not to have shared the risk of leaving before it. "
            "If they only skipped it, give each an empty row there."
        )
        warnings.append(Caution("late_or_skipped", sentence))
    late = int(np.count_nonzero(timeline.entry > timeline.opening + 1))
    if timeline.has_terminal and not timeline.conditions_on_entry and late > _MANY * count:
        sentence = (
            f"{counted(late, 'subject')} entered late. Their survival until then depends on "
            "responses that were never seen, so it is not conditioned on, which flatters survival. "
            f"Leave the response out of hazard='{spec.hazard}'."
        )
        warnings.append(Caution("late_entry", sentence))
    return warnings


def _first_rows(panel: Panel, timeline: Visits, opening: int) -> Ints:
    """The occasion of each subject's first row, or the opening if that row shows no entry."""
    entry = panel.cells.occasion[panel.first_rows].astype(np.int64)
    is_silent = timeline.visited == 0
    # A row at the very end, or late rows of hardly anybody else, only record that they had left.
    entry[is_silent & (entry >= len((panel.fitted or panel).occasions) - 1)] = opening
    if panel.fitted is None:
        is_late = entry > opening
        can_be_late = np.count_nonzero(is_late & is_silent) <= np.count_nonzero(
            is_late & ~is_silent
        )
    else:
        fitted = panel.fitted.timeline
        can_be_late = (fitted.entry[fitted.visited == 0] > opening).any()
    if not can_be_late:
        entry[is_silent] = opening
    return entry


def _first_rows_are_visits(panel: Panel, entry: Ints, opening: int) -> bool:
    """Whether some late entrants have no response, and the others mostly respond in their first row.

    Then a lone empty row is a first visit that was never reached, and not a record of enrolment.
    """
    is_late = entry > opening
    responders = is_late & (panel.lengths > 0)
    if not (is_late & ~responders).any() or not responders.any():
        return False
    return bool(np.mean(first_responses(panel)[responders] == entry[responders]) > 0.5)


def _die_after_the_end(panel: Panel, spec: Specification, seen_at_the_end: Bools) -> Bools | None:
    if spec.exit_reason is None:
        return None
    reasons = given_reasons(panel, spec).astype(object).map(spelt, na_action="ignore")
    return seen_at_the_end & reasons.isin(list(map(spelt, spec.terminal))).to_numpy()


def _on_grid(
    panel: Panel, spec: Specification, fitted: Panel | None, hazard_uses_response: bool
) -> Panel:
    planned = len((fitted or panel).occasions)
    visited = panel.lengths
    exits, reasons = _exits(panel, spec, visited < planned, fitted)
    censored = (exits == 0) & (visited < planned)
    timeline = Visits(
        entry=first_responses(panel),
        visited=visited,
        planned=np.where(censored, visited, planned),
        exits=exits,
        reasons=reasons,
        n_occasions=len(panel.occasions),
        die_after_the_end=_die_after_the_end(panel, spec, visited >= planned),
    )
    if spec.edition < 3 or spec.hazard is None:
        return replace(panel, timeline=timeline)

    learnt = None if fitted is None else fitted.timeline
    if isinstance(learnt, Visits):
        opening = learnt.opening
        early_exits = learnt.early_exits
    else:
        opening = int(panel.visits.occasion.min())
        early_exits = bool((timeline.dropped_out & (visited == 0)).any())
    entry = _first_rows(panel, timeline, opening) if early_exits else timeline.entry
    entry[(visited == 0) & ~(early_exits & timeline.dropped_out)] = opening
    risks_entry = learnt.risks_entry if learnt else _first_rows_are_visits(panel, entry, opening)
    timeline = replace(
        timeline,
        entry=entry,
        opening=opening,
        early_exits=early_exits,
        risks_entry=risks_entry,
        conditions_on_entry=timeline.has_terminal and not hazard_uses_response,
        undated=censored & (visited > 0),
    )
    if spec.exit_time is not None:
        timeline = _dated_censoring(panel, spec, timeline)
    if isinstance(learnt, Visits):
        return replace(panel, timeline=replace(timeline, skipping=learnt.skipping))
    timeline = replace(timeline, skipping=estimate_skipping(timeline, panel.visits, panel.weights))
    panel.warnings.extend(_grid_warnings(panel, spec, timeline))
    return replace(panel, timeline=timeline)


def _origin(panel: Panel, spec: Specification, fitted: Panel | None) -> float | None:
    """When everybody's chain starts. None if each one's starts at their own entry."""
    if isinstance(spec.origin, int | float):
        return float(spec.origin)
    # Survival selects a lasting intercept, so late entrants cannot have that of everybody else.
    if spec.origin is None and spec.random and spec.hazard and panel.timeline.has_terminal:
        return float((fitted or panel).real_time.start_times.min())
    return None


def _from_origin(panel: Panel, origin: float, spec: Specification) -> Panel:
    early = panel.real_time.start_times < origin
    if early.any():
        raise InputError(
            f"The chain starts at {spec.time} {spelt(origin)} (origin), but subject "
            f"{listing(panel.subjects[early], 4)} has an earlier row."
        )
    count = len(panel.subjects)
    panel = laid_out(panel, np.arange(count), np.full(count, origin), marked=True)
    return replace(panel, timeline=replace(panel.real_time, conditions_on_entry=True))


def _in_real_time(panel: Panel, spec: Specification, fitted: Panel | None) -> Panel:
    last_visits = panel.real_time.last_visit_times
    ends = exit_times(panel, spec, last_visits)
    exits, reasons = _exits(panel, spec, np.ones(len(ends), bool), fitted)
    panel = replace(panel, timeline=replace(panel.timeline, exits=exits, reasons=reasons))
    panel = until(panel, np.where(np.isnan(ends), last_visits, ends))
    untimed = int(np.count_nonzero((exits > 0) & np.isnan(ends)))
    if fitted is None and reasons is not None and untimed:
        sentence = (
            f"With no exit_time, {counted(untimed, 'subject')} who left did so at the moment of "
            "their last visit. If they left later, that overstates the hazard: give the times."
        )
        panel.warnings.append(Caution("exit_without_time", sentence))
    if spec.edition < 3:
        return panel

    if fitted is None:
        start = float(panel.real_time.start_times.min())
        panel.warnings.extend(unit_warnings(ends, last_visits, start, spec))
        from_response = spec.hazard is not None and only_responders_were_kept(panel, spec)
    else:
        from_response = fitted.real_time.enters_at_response
    if from_response:
        entry = first_responses(panel)
        if fitted is None:  # Those with no response are there only because they lived.
            entry = np.where(panel.lengths > 0, entry, panel.real_time.planned - 1)
        timeline = replace(
            panel.real_time, entry=entry, conditions_on_entry=True, enters_at_response=True
        )
        panel = replace(panel, timeline=timeline)
    if from_response and fitted is None:
        sentence = (
            "Nobody in the data left before their first response, although many should have. So "
            "they are taken to have been kept for having one, and are at risk only from then. To "
            "count the time before, add the subjects who left in it."
        )
        panel.warnings.append(Caution("immortal_time", sentence))
    origin = _origin(panel, spec, fitted)
    return panel if origin is None else _from_origin(panel, origin, spec)


def with_follow_up(
    panel: Panel, spec: Specification, fitted: Panel | None, hazard_uses_response: bool
) -> Panel:
    """With the whole timeline. Other subjects are read by what the ``fitted`` panel taught."""
    if panel.continuous:
        return _in_real_time(panel, spec, fitted)
    return _on_grid(panel, spec, fitted, hazard_uses_response)
