"""Who is followed, and when: each subject's entry, visits, and exit or censoring.

A response is something that may be observed on a timeline. A subject with none still has one.
``Visits`` and ``RealTime`` are the two clocks that a timeline can run on.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bayeslm.data.panel.cells import Cells
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Floats, Ints


class ExitReasons(NamedTuple):
    """The reasons for which subjects left."""

    labels: list[Label]
    terminal: Bools  # whether no response exists after each


class AtRisk(NamedTuple):
    """The rows of a hazard. Each belongs to the cell that the subject would have reached next."""

    cells: Cells
    exposure: Floats  # on a grid, the chance that an exit was possible; otherwise, the time
    before_entry: Bools  # only survival is known there, and it is conditioned on


@dataclass(frozen=True, eq=False, kw_only=True)
class Timeline(ABC):
    """Each array has one entry for each subject, and counts that subject's occasions."""

    entry: Ints  # the occasions before the subject was followed
    visited: Ints  # those up to the last response; 0 with no response
    planned: Ints  # those up to the end of follow-up
    exits: Ints  # 0 for a subject who did not leave, or else their reason's number from 1
    reasons: ExitReasons | None = None  # without them, there is one reason, which is not terminal
    # Whether the chain runs before a late entry, so that only survivors can have entered.
    conditions_on_entry: bool = False
    # These three differ from their defaults only on a grid.
    opening: int = 0  # the first occasion at which anybody has a response
    # Whether the data hold subjects who left before any response. Then the others were at risk of
    # that too, from their first row.
    early_exits: bool = False
    # Whether late entrants too could leave on the way to their first visit, which is their entry.
    risks_entry: bool = False

    @property
    @abstractmethod
    def horizon(self) -> Ints:
        """How many occasions each subject has, before and after leaving."""

    @property
    @abstractmethod
    def stays(self) -> Ints:
        """How many occasions come before leaving, which can be later than the last response."""

    @property
    @abstractmethod
    def observed_span(self) -> Ints:
        """How many occasions the data speak of, if leaving or staying counts as data."""

    @property
    def known_alive(self) -> Ints:
        """How many of those a subject certainly survived, if they had no terminal exit."""
        return self.observed_span

    @property
    def first_at_risk(self) -> int:
        """The first occasion that an exit can keep a subject from reaching."""
        return self.opening if self.early_exits else self.opening + 1

    @property
    def enters_late(self) -> Bools:
        """The subjects whose survival until their entry is conditioned on."""
        return (self.entry > self.opening) & self.conditions_on_entry

    @property
    def survived_to(self) -> Ints:
        """The last occasion that a late entrant had to survive, to be in the data."""
        return self.entry - 1 if self.risks_entry else self.entry

    @abstractmethod
    def at_risk(self, visits: Cells) -> AtRisk:
        """Where the subjects were at risk of leaving. ``visits`` have a response."""

    @abstractmethod
    def exposure(self, cells: Cells) -> Floats:
        """The exposure of a hazard's row at any cells, with every visit attended."""

    @abstractmethod
    def gaps(self, cells: Cells) -> Floats | None:
        """The time since the occasion before, on a clock that measures it."""

    @abstractmethod
    def source_of_moves(self, cells: Cells) -> Cells:
        """The cells whose covariates govern the moves into these."""

    def source_of_exits(self, cells: Cells) -> Cells:
        """The cells whose covariates govern leaving on the way to these."""
        return cells.before()

    @abstractmethod
    def last_visit_before(self, occasions: Ints) -> Ints:
        """Each subject's last planned or real visit before that occasion, or -1."""

    def before_any_response(self, cells: Cells, visits: Cells) -> Bools:
        """Which rows of a hazard come before the subject's first response."""
        return np.zeros(len(cells.subject), bool)

    def take(self, subjects: Ints) -> Self:
        return replace(
            self,
            entry=self.entry[subjects],
            visited=self.visited[subjects],
            planned=self.planned[subjects],
            exits=self.exits[subjects],
        )

    @property
    def dropped_out(self) -> Bools:
        """Who left before their follow-up would have ended."""
        return self.exits > 0

    @property
    def terminal(self) -> Bools:
        """Which of the reasons are terminal."""
        return np.zeros(1, bool) if self.reasons is None else self.reasons.terminal

    @property
    def has_terminal(self) -> bool:
        return bool(self.terminal.any())

    @property
    def ended(self) -> Bools:
        """Who left for a terminal reason."""
        return np.append(False, self.terminal)[self.exits]

    @property
    def lifetimes(self) -> Ints:
        """How many occasions come before a terminal exit."""
        return np.where(self.ended, self.stays, self.horizon)

    def alive(self, cells: Cells) -> Bools:
        """Which cells do not follow a terminal exit that the data record."""
        return cells.occasion < self.lifetimes[cells.subject]

    def after_leaving(self, cells: Cells) -> Bools:
        return self.dropped_out[cells.subject] & (cells.occasion >= self.stays[cells.subject])

    def exit_at(self, cells: Cells) -> Ints:
        """For each row of a hazard, the number of the reason for leaving there, or 0."""
        is_last = cells.occasion == self.observed_span[cells.subject] - 1
        return np.where(is_last, self.exits[cells.subject], 0)
