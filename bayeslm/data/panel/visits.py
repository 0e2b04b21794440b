"""The clock of a grid: everybody has the same occasions, one step apart."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.timeline import AtRisk, Timeline
from bayeslm.type_names.arrays import Bools, Floats, Ints


class Skipping(NamedTuple):
    """What skipped visits mean for follow-up, at each occasion."""

    attendance: Floats  # the share who attend, among those at risk
    # Of a subject who was last seen there and did not leave: the chance that follow-up went on,
    onward: Floats
    # and that chance before it is known that they did not leave.
    exposure: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Visits(Timeline):
    """An exit follows a visit that was attended, or comes before the first visit."""

    n_occasions: int
    skipping: Skipping | None = None
    # The censored subjects whose follow-up may have gone on through visits that they skipped.
    undated: Bools | None = None
    # Those with a terminal reason who were seen at the last occasion. Only a forecast needs to know.
    die_after_the_end: Bools | None = None

    @property
    def horizon(self) -> Ints:
        return np.full(len(self.entry), self.n_occasions)

    @property
    def stays(self) -> Ints:
        if not self.early_exits:
            return self.visited
        return np.maximum(self.visited, self.first_planned)

    @property
    def lifetimes(self) -> Ints:
        if self.die_after_the_end is None:
            return super().lifetimes
        return np.where(self.die_after_the_end, self.visited, super().lifetimes)

    @property
    def first_planned(self) -> Ints:
        """With early exits: the first occasion that each subject could have failed to reach."""
        return np.where(self.entry > self.opening, self.survived_to + 1, self.opening)

    @property
    def last_exposure(self) -> Floats:
        """The chance that each subject could have been seen to leave, after ``stays``."""
        stays = self.stays
        exposure = np.where(stays < self.planned, 1.0, 0.0)
        if self.skipping is not None and self.undated is not None:
            by_occasion = np.append(self.skipping.exposure, 0.0)
            last = np.minimum(stays[self.undated] - 1, len(by_occasion) - 1)
            exposure[self.undated] = by_occasion[last]
        if not self.early_exits:
            exposure[stays == 0] = 0.0
        return exposure

    @property
    def observed_span(self) -> Ints:
        return self.stays + np.where(self.last_exposure > 0, 1, 0)

    @property
    def known_alive(self) -> Ints:
        return self.stays + np.where(self.last_exposure == 1, 1, 0)

    def at_risk(self, visits: Cells) -> AtRisk:
        span = self.observed_span
        cells = Cells(visits.subject, visits.occasion + 1)
        cells = cells.take(cells.occasion < span[cells.subject])
        if self.early_exits or self.conditions_on_entry:
            cells = self._with_early_rows(cells)
        before_entry = self.entry[cells.subject] > self.opening
        before_entry &= cells.occasion <= self.survived_to[cells.subject]
        exposure = np.ones(len(cells.subject))
        if self.skipping is not None:
            is_last = cells.occasion == self.stays[cells.subject]
            exposure[is_last] = self.last_exposure[cells.subject[is_last]]
            unseen = before_entry & (cells.occasion > self.opening)
            last_fitted = len(self.skipping.attendance) - 1
            previous = np.minimum(cells.occasion[unseen] - 1, last_fitted)
            exposure[unseen] = self.skipping.attendance[previous]
        return AtRisk(cells, exposure, before_entry)

    def _with_early_rows(self, after_visits: Cells) -> Cells:
        """With the rows of the hazard that follow no response."""
        span = self.observed_span
        every = Cells.up_to(span)
        marked = np.zeros(len(every.subject), bool)
        marked[after_visits.numbers(span)] = True
        if self.early_exits:
            marked |= every.occasion == self.first_planned[every.subject]
        if self.conditions_on_entry:
            survived = every.occasion <= self.survived_to[every.subject]
            survived &= every.occasion >= self.first_at_risk
            marked |= self.enters_late[every.subject] & survived
        return every.take(marked)

    def before_any_response(self, cells: Cells, visits: Cells) -> Bools:
        return visits.latest(Cells(cells.subject, cells.occasion - 1)) < 0

    def exposure(self, cells: Cells) -> Floats:
        return np.ones(len(cells.subject))

    def gaps(self, cells: Cells) -> None:
        return None

    def source_of_moves(self, cells: Cells) -> Cells:
        return cells

    def source_of_exits(self, cells: Cells) -> Cells:
        return Cells(cells.subject, np.maximum(cells.occasion - 1, self.opening))

    def last_visit_before(self, occasions: Ints) -> Ints:
        return np.where(occasions > self.opening, occasions - 1, -1)

    def take(self, subjects: Ints) -> Self:
        undated = None if self.undated is None else self.undated[subjects]
        die = None if self.die_after_the_end is None else self.die_after_the_end[subjects]
        return replace(super().take(subjects), undated=undated, die_after_the_end=die)


def with_occasions(timeline: Timeline, count: int) -> Timeline:
    """On a grid, the timeline with that many occasions in all. In real time each subject has their own."""
    return replace(timeline, n_occasions=count) if isinstance(timeline, Visits) else timeline
