"""A trial as tables of subjects by visits. It needs no model of the responses."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.arms import Arms
from bayeslm.analysis.imputation.events import (
    NO_EVENTS,
    EventPlan,
    Events,
    Strategy,
    encoded_value,
)
from bayeslm.analysis.imputation.visit_grid import (
    at_every_visit,
    borrowed_exposures,
    refuse_continuous,
)
from bayeslm.assembly.response_design import family_of
from bayeslm.data.columns import as_numbers
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.model_formulas import ResponseFormula
from bayeslm.data.panel.panel import Panel
from bayeslm.data.preparation import Prepared
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, check_choice, listing, spelt
from bayeslm.families.base import Family
from bayeslm.families.categorical import Categories
from bayeslm.forecast.unseen import Drawn
from bayeslm.type_names.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class TrialData:
    """One response of a trial, with the arms, the exits and the intercurrent events.

    Tables are (subjects, visits). A *cell* is a position in such a table, counted row by row.
    """

    prepared: Prepared
    panel: Panel  # with the column of arms
    arms: Arms
    index: int  # of the response among the model's
    family: Family
    recorded: Floats  # the responses as the family numbers them, and NaN where there is none
    trials: Floats
    exposure: Floats | None
    events: Events

    @classmethod
    def of(
        cls,
        prepared: Prepared,
        by: str | None,
        response: str | None = None,
        events: EventPlan = NO_EVENTS,
    ) -> "TrialData":
        refuse_continuous(prepared.spec)
        panel = prepared.with_columns([] if by is None else [by])
        index = _response_index(prepared, response)
        formula = prepared.formulas.responses[index]
        column = panel.rows[formula.name]
        seen = column.notna().to_numpy()
        family = family_of(formula).learn(column[seen])
        if isinstance(family, Categories) and events.event is not None:
            family = family.learn(events.with_composite_levels(column[seen]))
        trials = np.ones(len(column))
        if formula.spec.trials is not None:
            trials = as_numbers(panel.rows[formula.spec.trials])
        encoded = np.full(len(column), np.nan)
        encoded[seen] = family.encode(column[seen], trials[seen])
        exposure = None
        if family.link == "log" and formula.shared.offsets:
            exposure = _typical_where_unknown(_exposure(prepared, panel, formula))
        found = Events.of(prepared, events, formula.name, family)
        trial = cls(
            prepared=prepared,
            panel=panel,
            arms=Arms.of(panel, by),
            index=index,
            family=family,
            recorded=_as_table(panel, encoded),
            trials=_typical_where_unknown(_as_table(panel, trials)),
            exposure=exposure,
            events=found,
        )
        _refuse_unclear_deaths(trial)
        return trial if formula.spec.trials is None else _with_trials_for_composites(trial)

    @property
    def response(self) -> str:
        return self.prepared.formulas.response_names[self.index]

    @property
    def visits(self) -> pd.Index:
        return self.panel.occasions

    @property
    def weights(self) -> Floats:
        return self.panel.weights

    @property
    def n_visits(self) -> int:
        return len(self.visits)

    def name_visits(self, visits: "Ints | list[int] | tuple[int, ...]") -> str:
        """Some visits in words, such as 'week 8, 12'."""
        return f"{self.panel.occasion_name} {listing(self.visits[list(visits)], 30)}"

    def name_arm(self, arm: int) -> str:
        return f"{self.arms.name} = {self.arms.levels[arm]}"

    def codes_of(self, family: Family) -> Ints:
        """The trial's number for each outcome of an imputer's family.

        An imputer never learns of a category that only comes after an event.
        """
        if isinstance(family, Categories) and isinstance(self.family, Categories):
            return np.asarray(pd.Index(self.family.levels).get_indexer(pd.Index(family.levels)))
        return np.zeros(1, np.int64)

    def responses_of(self, drawn: Drawn, shifts: Floats) -> Floats:
        """(sets, cells) imputed responses, as the trial's family numbers them."""
        responses = drawn.responses(shifts)
        if isinstance(drawn.family, Categories):
            return self.codes_of(drawn.family)[responses.astype(np.int64)].astype(float)
        return responses

    @cached_property
    def at_every_visit(self) -> tuple[Specification, pd.DataFrame]:
        """The data with a row for each cell, and the specification that reads them."""
        return at_every_visit(self.prepared, self.panel)

    @cached_property
    def periods(self) -> Floats | None:
        """How much each cell weighs in a rate: its exposure, or the usual one if that is borrowed."""
        if self.exposure is None:
            return None
        exposure = self.exposure.copy()
        for name in self.prepared.formulas.responses[self.index].shared.offset_columns:
            if name in self.panel.rows and name != self.panel.time:
                exposure[borrowed_exposures(self.panel, name) & np.isnan(self.recorded)] = np.nan
        return _typical_where_unknown(exposure)

    def from_visit(self, first: Ints) -> Bools:
        """The table that marks each subject's visits from theirs in ``first`` on."""
        return np.arange(self.n_visits) >= first[:, None]

    @cached_property
    def left(self) -> Ints:
        """Each dropout's first visit after leaving, and the number of visits for the others."""
        timeline = self.panel.timeline
        return np.where(timeline.dropped_out, timeline.stays, self.n_visits)

    @cached_property
    def departed(self) -> Ints:
        """Each subject's first visit after an event or after leaving, whichever came first."""
        return np.minimum(self.left, self.events.since)

    def after_event(self, *strategies: Strategy) -> Bools:
        """The table that marks the visits from an event on, if it has one of these strategies."""
        return self.from_visit(self.events.since) & self.events.have(*strategies)[:, None]

    @cached_property
    def replaced(self) -> Bools:
        """Where the composite strategy gives the response."""
        return self.after_event(Strategy.COMPOSITE)

    @cached_property
    def outlive_responses(self) -> Bools:
        """Who died, but by the time of their event was alive at a visit after their last response."""
        timeline = self.panel.timeline
        return timeline.ended & (self.events.reason >= 0) & (self.events.since > timeline.lifetimes)

    @cached_property
    def alive(self) -> Bools:
        """Where a response exists: before any terminal exit, or where it is replaced."""
        lifetimes = np.where(
            self.outlive_responses, self.events.since, self.panel.timeline.lifetimes
        )
        return ~self.from_visit(lifetimes) | self.replaced

    def drawn_lives(self, alive: Floats | None) -> Floats | None:
        """An imputer's chances of survival, unless a composite strategy lets the dead count too."""
        return None if self.replaced.any() and self.alive.all() else alive

    @cached_property
    def observed(self) -> Bools:
        """Where a recorded response counts: it is neither set aside nor replaced."""
        set_aside = self.after_event(Strategy.HYPOTHETICAL)
        return ~np.isnan(self.recorded) & ~set_aside & ~self.replaced

    @cached_property
    def analysed(self) -> Floats:
        """The responses that every analysis shares, and NaN where there is none."""
        responses = np.where(self.observed, self.recorded, np.nan)
        for reason, value in enumerate(self.events.values):
            if value is not None:
                theirs = self.replaced & (self.events.reason == reason)[:, None]
                responses[theirs] = encoded_value(value, self.family)
        return responses

    @cached_property
    def missing(self) -> Bools:
        """Where a response has to be imputed."""
        return np.isnan(self.analysed) & self.alive


def _with_trials_for_composites(trial: TrialData) -> TrialData:
    """A composite value is a count of successes, so its row needs that many trials, and at least 1."""
    too_few = trial.replaced & (trial.analysed > trial.trials)
    if too_few.any():
        raise InputError(
            "The composite strategy gives more successes than there are trials for subject "
            f"{listing(trial.panel.subjects[too_few.any(axis=1)], 4)}. Give their rows that many "
            "trials, or count the other outcome, so that the value is 0."
        )
    return replace(trial, trials=np.where(trial.replaced & (trial.trials == 0), 1.0, trial.trials))


def _refuse_unclear_deaths(trial: TrialData) -> None:
    """An event that is also a terminal reason either replaces the response, or has no strategy."""
    timeline = trial.panel.timeline
    if timeline.reasons is None:
        return
    events = list(map(spelt, trial.events.reasons))
    for code, label in enumerate(map(spelt, timeline.reasons.labels), start=1):
        if label not in events or not timeline.terminal[code - 1]:
            continue
        strategy = trial.events.strategies[events.index(label)]
        if strategy not in (Strategy.COMPOSITE, Strategy.TREATMENT_POLICY):
            raise InputError(
                f"'{label}' is terminal, so no response exists for its strategy, "
                f"{strategy.in_words}, to impute. Take it out of terminal, or out of the events."
            )
        unreached = (timeline.exits == code) & ~trial.alive.all(axis=1)
        if strategy == Strategy.COMPOSITE and unreached.any():
            raise InputError(
                f"Subject {listing(trial.panel.subjects[unreached], 4)} left by '{label}', but does "
                "not have that event, so its composite value would not reach them. A subject has "
                f"one event: make it '{label}'."
            )


def arms_of(prepared: Prepared, by: str | None) -> Arms:
    """The arms in any of the user's columns, whether or not the model has it."""
    return Arms.of(prepared.with_columns([] if by is None else [by]), by)


def _response_index(prepared: Prepared, response: str | None) -> int:
    names = prepared.formulas.response_names
    if response is None and len(names) > 1:
        raise InputError(
            f"The model has several responses. Choose one with response: {listing(names)}."
        )
    check_choice("response", response or names[0], names)
    return names.index(response or names[0])


def _as_table(panel: Panel, of_rows: Floats) -> Floats:
    table = np.full((len(panel.subjects), len(panel.occasions)), np.nan)
    table[panel.cells] = of_rows
    return table


def _typical_where_unknown(table: Floats) -> Floats:
    """The median of the same visit, or else of all."""
    by_visit = pd.DataFrame(table).median().fillna(np.nanmedian(table)).to_numpy()
    return np.where(np.isnan(table), by_visit, table)


def _exposure(prepared: Prepared, panel: Panel, formula: ResponseFormula) -> Floats:
    """What a count is a count in, which is the exponential of the formula's offset."""
    factors = {
        factor.expr: formula.shared.factors[factor.expr]
        for term in formula.shared.offsets
        for factor in term.factors
    }
    offsets = replace(formula.shared, terms=(), factors=factors)
    frame = at_every_visit(prepared, panel)[1][offsets.columns]
    known = frame.notna().all(axis=1).to_numpy()
    exposure = np.full(len(frame), np.nan)
    exposure[known] = np.exp(Encoder.learn(offsets, frame[known])[2])
    return exposure.reshape(len(panel.subjects), -1)
