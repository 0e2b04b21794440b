"""What a reference-based rule adds to the linear predictors, to give the means that it asks for."""

from dataclasses import dataclass

import numpy as np

from bayeslm.forecast.histories import Histories
from bayeslm.forecast.marginal import MarginalMeans
from bayeslm.forecast.outcome import Outcome
from bayeslm.forecast.rules import Rule, Switch, shift_to
from bayeslm.forecast.unseen import Mixture
from bayeslm.type_names.arrays import Floats, Ints

Marginal = MarginalMeans | Histories


@dataclass(frozen=True, eq=False, kw_only=True)
class RuleShifts:
    """Call it with ``values`` for an array (outcomes, rows).

    The three courses have the same rows, and are given the covariates alone.
    """

    switch: Switch
    in_own_arm: Marginal
    in_reference: Marginal
    switched: Marginal  # in their own arm until the event, and in the reference from then
    outcomes: dict[int, Outcome]  # by number, of the responses that have a direction
    anchors: Ints  # each subject's row at the visit before their event, or -1

    def _table(self) -> Floats:
        rows = self.switched.setting.rows
        return np.zeros((len(rows.parts), len(rows.numbers)))

    def _reference_means(self, values: Floats) -> Floats:
        means = self._table()

        def record(index: int, rows: Ints, mixture: Mixture) -> Floats:
            if index in self.outcomes:
                means[index, rows] = mixture.mean(self.outcomes[index])
            return np.zeros(len(rows))

        self.in_reference.walk(values, record)
        return means

    def _leads(self, values: Floats, targets: Floats) -> Floats:
        """(outcomes, subjects) how far each one's arm was from the reference before their event."""
        leads = np.zeros((len(targets), len(self.anchors)))
        subjects = self.switched.setting.rows.cells.subject

        def record(index: int, rows: Ints, mixture: Mixture) -> Floats:
            own = self.anchors[subjects[rows]] == rows
            if index in self.outcomes and own.any():
                back = shift_to(targets[index, rows[own]], mixture.take(own), self.outcomes[index])
                leads[index, subjects[rows[own]]] = -back
            return np.zeros(len(rows))

        if (self.switch.rules == Rule.COPY_INCREMENTS).any():
            self.in_own_arm.walk(values, record)
        return leads

    def __call__(self, values: Floats) -> Floats:
        targets = self._reference_means(values)
        leads = [self.switch.departure(lead).lead for lead in self._leads(values, targets)]
        subjects, occasions = self.switched.setting.rows.cells
        shifts = self._table()

        def match(index: int, rows: Ints, mixture: Mixture) -> Floats:
            lead = leads[index][subjects[rows]]
            own = (occasions[rows] >= self.switch.since[subjects[rows]]) & ~np.isnan(lead)
            if index in self.outcomes and own.any():
                level = shift_to(targets[index, rows[own]], mixture.take(own), self.outcomes[index])
                shifts[index, rows[own]] = level + lead[own]
            return shifts[index, rows]

        self.switched.walk(values, match)
        return shifts
