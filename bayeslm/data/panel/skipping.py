"""On a grid: how often visits are attended, and how far follow-up went on through skipped ones.

A subject who was last seen early and did not leave may have been censored there, or may have been
followed to the end and have skipped the later visits. The gaps of other subjects show how many did
the second.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.visits import Skipping, Visits
from bayeslm.type_names.arrays import Bools, Floats

_LONGEST_RUN = 50  # of skipped visits at the end of follow-up that is allowed for


class Opportunities(NamedTuple):
    """The visits that subjects could have attended, and have left after."""

    cells: Cells
    attended: Bools
    weights: Floats


def _between_visits(timeline: Visits, visits: Cells) -> Cells:
    """Each subject's occasions up to their last response, from the first that they could attend."""
    first = visits.occasion[visits.first_of_each(len(timeline.entry))]
    if timeline.early_exits:
        first = np.minimum(first, timeline.first_planned)
    cells = Cells.up_to(timeline.visited)
    return cells.take(cells.occasion >= first[cells.subject])


def _attendance_in_gaps(timeline: Visits, visits: Cells, weights: Floats) -> Floats:
    """At each occasion, the share who attend among those who are seen both earlier and later."""
    size = timeline.n_occasions
    cells = _between_visits(timeline, visits)
    has_earlier = np.diff(cells.subject, prepend=-1) == 0
    cells = cells.take(has_earlier & (cells.occasion < timeline.visited[cells.subject] - 1))
    attended = visits.position_of(cells) >= 0
    if attended.all():
        return np.ones(size)
    possible = np.bincount(cells.occasion, weights[cells.subject], size)
    seen = np.bincount(cells.occasion[attended], weights[cells.subject[attended]], size)
    # One subject's worth of the overall share steadies an occasion with few subjects.
    shares = (seen + max(seen.sum() / possible.sum(), 0.01)) / (possible + 1)
    shares[-1] = shares[-2]  # Nobody is seen after the last occasion.
    return shares


def _onward(timeline: Visits, visits: Cells, weights: Floats) -> tuple[Floats, Floats]:
    """``Skipping.onward`` and ``Skipping.exposure``."""
    size = timeline.n_occasions
    attending = _attendance_in_gaps(timeline, visits, weights)
    seen = timeline.visited > 0

    def last_seen(who: Bools) -> Floats:
        return np.bincount(timeline.visited[who & seen] - 1, weights[who & seen], size).astype(
            float
        )

    stayers = last_seen(~timeline.dropped_out)
    # Those last seen at the next occasion stand for the ones who were followed there and skipped it.
    skippers = np.zeros(size)
    skippers[:-1] = attending[:-1] * stayers[1:] * (1 - attending[1:]) / attending[1:]
    onward = np.minimum(skippers / np.maximum(stayers, 1e-300), 1.0)
    leavers = last_seen(timeline.dropped_out)
    exposed = np.bincount(visits.occasion, weights[visits.subject], size) - (1 - onward) * stayers
    hazard = np.minimum(leavers / np.maximum(exposed, 1e-300), 0.99)
    exposure = np.where(onward == 1, 1.0, onward / (1 - hazard + onward * hazard))
    return onward, exposure


def opportunities(timeline: Visits, visits: Cells, weights: Floats) -> Opportunities:
    """The visits after which an exit would have been seen, with the chance of that as a weight."""
    cells = _between_visits(timeline, visits)
    certain = cells.occasion + 1 < np.maximum(timeline.visited, timeline.planned)[cells.subject]
    parts = [(cells.take(certain), np.ones(int(certain.sum())))]
    # The censored are followed past their last visit until a known date, or with some chance.
    who = np.flatnonzero(~timeline.dropped_out & (timeline.visited > 0))
    occasion = timeline.visited[who] - 1
    chance = np.ones(len(who))
    for run in range(_LONGEST_RUN):
        goes_on = np.where(occasion + 1 < timeline.planned[who], 1.0, 0.0)
        if timeline.skipping is not None and timeline.undated is not None:
            goes_on = np.where(timeline.undated[who], timeline.skipping.onward[occasion], goes_on)
        chance = chance * goes_on
        is_new = (chance > 0) & ((run > 0) | (occasion + 1 >= timeline.planned[who]))
        parts.append((Cells(who[is_new], occasion[is_new]), chance[is_new]))
        followed = chance > 0
        if not followed.any():
            break
        who = who[followed]
        occasion = occasion[followed] + 1
        chance = chance[followed]
    cells = Cells(*np.concatenate([np.array(part) for part, _ in parts], axis=1))
    chances = np.concatenate([chances for _, chances in parts])
    return Opportunities(cells, visits.position_of(cells) >= 0, chances * weights[cells.subject])


def estimate_skipping(timeline: Visits, visits: Cells, weights: Floats) -> Skipping | None:
    """None if nobody skips a visit between two others."""
    if len(_between_visits(timeline, visits).subject) == len(visits.subject):
        return None
    size = timeline.n_occasions
    onward, exposure = _onward(timeline, visits, weights)
    provisional = Skipping(np.ones(size), onward, exposure)
    chances = opportunities(replace(timeline, skipping=provisional), visits, weights)
    possible = np.bincount(chances.cells.occasion, chances.weights, size)
    seen = np.bincount(chances.cells.occasion, chances.weights * chances.attended, size)
    attendance = np.divide(seen, possible, out=np.ones(size), where=possible > 0)
    return provisional._replace(attendance=attendance)
