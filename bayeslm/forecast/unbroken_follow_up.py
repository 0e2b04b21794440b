"""Each subject's visits and censoring had they not left, which a joint model is simulated on."""

from dataclasses import replace

import numpy as np

from bayeslm.assembly.hazard_rows import hazard_frame
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.further_times import mean_gap, steps_between, until, with_times
from bayeslm.data.panel.panel import Panel
from bayeslm.data.panel.real_time import RealTime
from bayeslm.data.panel.timeline import AtRisk
from bayeslm.data.panel.visits import Visits
from bayeslm.forecast.attendance import attendance
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.arrays import Array, Bools, Floats, Ints

_GOLDEN_SHARE = (5**0.5 - 1) / 2  # Its multiples are evenly spread, with no seed.


def _stand_ins(panel: Panel, lasted: Array) -> Ints:
    """For each subject, one whose follow-up stands for theirs had they not left: a quantile of
    the Kaplan-Meier estimate of censoring, beyond how long they ``lasted``.
    """
    left = panel.timeline.dropped_out
    order = np.lexsort((~left, lasted))
    weights = panel.weights[order]
    censored = np.where(left[order], 0.0, weights)
    uncensored = np.cumprod(1 - censored / weights[::-1].cumsum()[::-1])
    shares = (np.arange(1, len(lasted) + 1) * _GOLDEN_SHARE) % 1
    later = np.minimum(np.searchsorted(-uncensored, -uncensored * shares), len(lasted) - 1)
    return order[later][order.argsort()]


def _attends(structure: Structure, planned: Ints) -> Bools:
    """For each planned cell, whether a subject who was still in the study would have come."""
    assert structure.hazard is not None
    cells = Cells.up_to(planned)
    moves = cells.take(cells.occasion > 0)
    count = len(moves.subject)
    at_risk = AtRisk(moves, exposure=np.ones(count), before_entry=np.zeros(count, bool))
    formula = structure.hazard.formula
    frame = hazard_frame(formula, structure.formulas, structure.panel, at_risk, is_real=False)
    hazard = structure.hazard.arrays(frame, moves.numbers(planned))
    chances = attendance(structure, hazard, moves.occasion - 1)
    attends = np.ones(len(cells.subject), bool)
    attends[hazard.cells - 1] = stream(0, Stream.ATTENDANCE).random(count) < chances
    return attends


def _on_grid(structure: Structure, timeline: Visits) -> tuple[Panel, Cells]:
    panel = structure.panel
    left = timeline.dropped_out
    others = np.where(left, _stand_ins(panel, timeline.visited + left), np.arange(len(left)))
    planned = np.where(
        left, np.maximum(timeline.planned[others], timeline.stays + 1), timeline.planned
    )
    cells = Cells.up_to(planned)
    later = cells.take(timeline.after_leaving(cells) & _attends(structure, planned))
    timeline = replace(
        timeline,
        planned=planned,
        visited=np.maximum(timeline.visited, later.ends(len(left))),
        exits=np.zeros_like(timeline.exits),
        undated=None if timeline.undated is None else timeline.undated[others],
    )
    return replace(panel, timeline=timeline), later


def _starts_of_follow_up(timeline: RealTime) -> Floats:
    """What censoring is counted from: each one's entry, or one time for all if the study closed."""
    entry = timeline.entry_times
    censored = ~timeline.dropped_out
    ends = timeline.end_times[censored]
    if len(ends) > 1 and ends.std() < (ends - entry[censored]).std():
        return np.full(len(entry), entry.min())
    return entry


def _in_real_time(panel: Panel) -> tuple[Panel, Cells]:
    """A leaver's visits go on at the usual gap for as long as those of their stand-in, whose exits
    may have been followed for longer.
    """
    timeline = panel.real_time
    left = timeline.dropped_out
    entry = _starts_of_follow_up(timeline)
    last = timeline.last_visit_times
    lasted = timeline.end_times - entry
    others = _stand_ins(panel, lasted)
    gap = mean_gap(panel)
    ends = np.where(
        left, np.maximum(entry + lasted[others], timeline.end_times), timeline.end_times
    )
    visiting_until = np.minimum(ends, entry + (last - entry)[others] + gap / 2).clip(max=last.max())
    subjects, times = steps_between(last, np.where(left, visiting_until, last), gap)
    panel = replace(panel, timeline=replace(timeline, exits=np.zeros_like(timeline.exits)))
    panel = until(with_times(panel, subjects, times), ends)
    timeline = panel.real_time
    # Complex numbers let one comparison take both the subject and the time.
    is_added = np.isin(timeline.cells.subject + 1j * timeline.times, subjects + 1j * times)
    return panel, timeline.cells.take(is_added)


def had_nobody_left(structure: Structure) -> tuple[Panel, Cells]:
    """The panel with no exits, and the visits that leaving hid."""
    timeline = structure.panel.timeline
    if isinstance(timeline, Visits):
        return _on_grid(structure, timeline)
    return _in_real_time(structure.panel)
