"""The wait for a first response, in which nobody can die if the data hold only those who had one."""

import re

import numpy as np

from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.data.spec import Specification
from bayeslm.errors import Caution
from bayeslm.type_names.arrays import Ints

_TOO_MANY_TO_MISS = 7  # expected exits, of which to see none has a chance of 1 in 1,000
_FAR_FEWER = 5  # expected exits for each that is seen


def first_responses(panel: Panel) -> Ints:
    """The occasion of each subject's first response, or of their first row if they have none."""
    visits = panel.visits
    first = visits.first_of_each(len(panel.subjects))
    occasions = panel.cells.occasion[panel.first_rows].astype(np.int64)
    occasions[first >= 0] = visits.occasion[first[first >= 0]]
    return occasions


def _expected_before_responding(panel: Panel) -> float:
    """How many would have died before their first response, at the rate of those who had one."""
    timeline = panel.real_time
    first = timeline.times_at(Cells.one_each(first_responses(panel)))
    responding = np.where(timeline.visited > 0, first, timeline.end_times)
    waiting = panel.weights @ (responding - timeline.start_times)
    followed = panel.weights @ (timeline.end_times - responding)
    deaths = panel.weights @ (timeline.ended & (timeline.visited > 0))
    return float(waiting * deaths / followed) if followed > 0 else 0.0


def only_responders_were_kept(panel: Panel, spec: Specification) -> bool:
    """Whether nobody left before their first response, although many should have.

    If a few did, that may be a low early risk, so it gets only a warning.
    """
    timeline = panel.real_time
    expected = _expected_before_responding(panel)
    is_early = timeline.visited == 0
    if not (is_early & timeline.dropped_out).any():
        return expected > _TOO_MANY_TO_MISS
    died = panel.weights @ (is_early & timeline.ended)
    has_time = re.search(rf"(?<!\w){re.escape(panel.time)}(?!\w)", str(spec.hazard))
    if expected > _TOO_MANY_TO_MISS + _FAR_FEWER * died and not has_time:
        sentence = (
            f"Of the terminal exits, {died:.0f} came before a first response, where about "
            f"{expected:.0f} should have. If most such subjects are not in the data, the hazard is "
            "too low: remove the others too, and all rows before a first response. If the early "
            f"risk really was low, put '{panel.time}' in hazard."
        )
        panel.warnings.append(Caution("few_early_exits", sentence))
    return False
