"""The clock of continuous time: each subject has occasions of their own, at any times."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.timeline import AtRisk, Timeline
from bayeslm.type_names.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class RealTime(Timeline):
    """A subject's occasions are their rows, the end of their follow-up, any times that are asked
    about, and the times at which a term in time changes. ``planned`` runs to the exit or censoring.
    """

    sizes: Ints  # how many occasions each subject has
    # These have one entry for each occasion, one subject after another.
    times: Floats
    marked: Bools  # whether it stands for its own sake, and not only to follow a term in time
    # The value of the time as a covariate of the move into it. None holds it from row to row.
    move_times: Floats | None = None
    enters_at_response: bool = False  # if only those who lived to have one are in the data

    @property
    def horizon(self) -> Ints:
        return self.sizes

    @property
    def stays(self) -> Ints:
        return np.maximum(self.planned - 1, self.visited)

    @property
    def observed_span(self) -> Ints:
        return self.planned

    @cached_property
    def cells(self) -> Cells:
        """All the occasions."""
        return Cells.up_to(self.sizes)

    def times_at(self, cells: Cells) -> Floats:
        return self.times[cells.numbers(self.sizes)]

    @property
    def start_times(self) -> Floats:
        """When each subject's chain starts."""
        return self.times_at(Cells.one_each(np.zeros_like(self.entry)))

    @property
    def entry_times(self) -> Floats:
        return self.times_at(Cells.one_each(self.entry))

    @property
    def last_visit_times(self) -> Floats:
        """That of a subject with no response is their entry."""
        return self.times_at(Cells.one_each(np.maximum(self.visited - 1, self.entry)))

    @property
    def end_times(self) -> Floats:
        """Of the exit or the censoring."""
        return self.times_at(Cells.one_each(self.planned - 1))

    def count_until(self, times: Floats) -> Ints:
        """How many of each subject's occasions are not later than their own time here."""
        within = self.times <= times[self.cells.subject]
        return np.bincount(self.cells.subject[within], minlength=len(times))

    def at_risk(self, visits: Cells) -> AtRisk:
        cells = Cells.up_to(self.planned)
        leaves_at_once = (self.planned == 1) & self.dropped_out
        cells = cells.take((cells.occasion > 0) | leaves_at_once[cells.subject])
        before_entry = (cells.occasion > 0) & (cells.occasion <= self.entry[cells.subject])
        return AtRisk(cells, self.gaps(cells), before_entry)

    def exposure(self, cells: Cells) -> Floats:
        return self.gaps(cells)

    def gaps(self, cells: Cells) -> Floats:
        return self.times_at(cells) - self.times_at(cells.before())

    def source_of_moves(self, cells: Cells) -> Cells:
        return cells.before()

    def last_visit_before(self, occasions: Ints) -> Ints:
        return np.minimum(occasions, self.visited) - 1

    def take(self, subjects: Ints) -> Self:
        sizes = self.sizes[subjects]
        own = Cells.up_to(sizes)
        places = Cells(subjects[own.subject], own.occasion).numbers(self.sizes)
        return replace(
            super().take(subjects),
            sizes=sizes,
            times=self.times[places],
            marked=self.marked[places],
            move_times=None if self.move_times is None else self.move_times[places],
        )
