"""The one route to a response or an exit that was not seen."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.assembly.response_rows import ResponseRows
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel, Switched
from bayeslm.data.panel.timeline import AtRisk
from bayeslm.data.panel.validation import check_settable
from bayeslm.data.panel.visits import Visits
from bayeslm.forecast.attendance import attendance
from bayeslm.forecast.exact import ExactStates
from bayeslm.forecast.histories import FOR_AVERAGES, FOR_SUBJECTS, Histories, has_gaps
from bayeslm.forecast.marginal import MarginalMeans
from bayeslm.forecast.outcome import Outcome
from bayeslm.forecast.rule_shifts import Marginal, RuleShifts
from bayeslm.forecast.rules import Switch
from bayeslm.forecast.setting import Setting
from bayeslm.forecast.times import at_times
from bayeslm.forecast.unseen import Drawn, Limits, Mixture
from bayeslm.likelihood.course import Course, running_total
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem, ranges
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import ColumnsByName, Label
from bayeslm.type_names.arrays import Array, Bools, Floats, Ints


class Among(NamedTuple):
    """Which of a larger forecast's subjects these are. They keep its random numbers, so that a
    subject's draws do not depend on who else is wanted.
    """

    lengths: Ints  # of everybody
    subjects: Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecast:
    """The responses and exits on a panel's timeline, given the data or only the covariates.

    Given the data, its *rows* are each subject's occasions up to any terminal exit: in continuous
    time, their own rows and ``times``. Given only the covariates, it describes a population: the real
    exits are ignored where the hazard explains them, and in continuous time the rows are ``times``.
    Responses are given survival, in a world where nobody leaves for any other reason.
    """

    structure: Structure
    panel: Panel
    times: Floats | None = None
    given_data: bool = True
    at: Mapping[str, Label] = field(default_factory=dict)  # set for the responses, not the states
    switch: Switch | None = None
    as_they_are: bool = (
        True  # whether the subjects have their real first states, and not those of others
    )
    goes_on: bool = True  # past each subject's last response
    all_exits: bool = False  # whether every reason for leaving operates
    filters: bool = False  # whether it will be asked for states given only the data so far
    # Where responses are covariates: the seed of the histories, and the parameters that they are drawn at.
    seed: int = 0
    centre: Floats | None = None
    size: int | None = None  # of the table of histories
    among: Among | None = None

    @classmethod
    def of(
        cls,
        structure: Structure,
        panel: Panel | None = None,
        times: Sequence[Label] = (),
        *,
        given_data: bool = True,
        seed: int = 0,
        centre: Floats | None = None,
    ) -> "Forecast":
        """Of the fitted subjects, or of another panel. ``times`` adds later occasions, or real times."""
        panel, asked = at_times(structure, panel or structure.panel, times, given_data)
        return cls(
            structure=structure,
            panel=panel,
            times=asked,
            given_data=given_data,
            seed=seed,
            centre=centre,
        )

    def take(self, subjects: Ints) -> "Forecast":
        """Some of the subjects, in ascending order."""
        among = self.among or Among(self.lengths, np.arange(len(self.lengths)))
        return replace(
            self,
            panel=self.panel.take(subjects),
            switch=None if self.switch is None else self.switch.take(subjects),
            among=Among(among.lengths, among.subjects[subjects]),
        )

    def with_values(self, values: Mapping[str, Label]) -> "Forecast":
        """With some covariates set to one value for everybody.

        Given the data, it asks what the same hidden states would then give.
        """
        covariates = self.structure.formulas.covariates
        check_settable(values, [name for name in covariates if name not in (self.panel.time, "S")])
        if not values:
            return self
        if self.given_data:
            return replace(self, at=dict(values))
        of_start = (
            self.structure.chain.initial.covariates + self.structure.chain.membership.covariates
        )
        as_they_are = self.as_they_are and values.keys().isdisjoint(of_start)
        return replace(self, panel=self.panel.with_values(values), as_they_are=as_they_are)

    def in_arm(self, by: str, arm: Label) -> "Forecast":
        """As if everybody had always been in that arm."""
        return replace(
            self, panel=self.panel.with_values({by: arm}), switch=None, as_they_are=False
        )

    def under(self, switch: Switch | None) -> "Forecast":
        """With each subject following their rule from their event on."""
        return self if switch is self.switch else replace(self, switch=switch)

    def until_last_response(self) -> "Forecast":
        """On the cells of the likelihood alone."""
        return replace(self, goes_on=False)

    def with_other_histories(self, seed: int) -> "Forecast":
        """The same forecast with fewer simulated histories, from another seed, for use in turn."""
        other = copy.copy(self)  # It keeps the designs.
        vars(other)["histories"] = Histories(self._setting, seed, size=0)
        return other

    @cached_property
    def _lifetimes(self) -> Ints:
        if not self.goes_on:
            return self.panel.lengths
        explained = not self.given_data and self.structure.hazard is not None
        return self.panel.timeline.horizon if explained else self.panel.timeline.lifetimes

    @cached_property
    def lengths(self) -> Ints:
        """How many occasions each subject's chain runs for."""
        lengths = np.maximum(self._lifetimes, self.structure.span(self.panel))
        check_limit(
            "array cells", 10 * int(lengths.sum()), "The grid of all subjects at all occasions"
        )
        return lengths

    @cached_property
    def cells(self) -> Cells:
        """Those of the rows."""
        cells = Cells.up_to(self._lifetimes)
        if self.times is None:
            return cells
        wanted = np.isin(self.panel.real_time.times_at(cells), self.times)
        if self.given_data:
            wanted |= self.panel.row_of(cells) >= 0
            wanted &= self.panel.cells.latest(cells) >= 0
        return cells.take(wanted)

    @property
    def occasions(self) -> pd.Index:
        """The columns of ``table``."""
        return self.panel.occasions if self.times is None else pd.Index(self.times)

    @property
    def occasion_name(self) -> str:
        return self.panel.occasion_name if self.times is None else self.panel.time

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.panel.subjects), len(self.occasions)

    @cached_property
    def _columns(self) -> Ints:
        if self.times is None:
            return self.cells.occasion
        return np.searchsorted(self.times, self.panel.real_time.times_at(self.cells))

    def table(self, by_row: Array) -> Array:
        """(subjects, occasions), with 0 where there is no row."""
        table = np.zeros(self.shape, by_row.dtype)
        table[self.cells.subject, self._columns] = by_row
        return table

    def tidy(self, columns: ColumnsByName) -> pd.DataFrame:
        """The rows' ids and times, and then these columns."""
        if self.panel.in_sequence and self.times is None:
            # A visit that never happened has a number, but no time.
            columns = {"occasion": self.cells.occasion + 1} | columns
        return self.panel.tidy(self.cells, columns)

    @property
    def can_end(self) -> bool:
        """Whether the model says how likely a terminal exit is."""
        return self.structure.hazard is not None and self.panel.timeline.has_terminal

    @property
    def _reasons(self) -> Bools | None:
        terminal = self.panel.timeline.terminal
        if self.all_exits:
            return np.ones(len(terminal), bool)
        return terminal if self.can_end and self.goes_on else None

    @cached_property
    def switched_panel(self) -> Panel:
        """With the reference arm's covariates wherever a rule gives them."""
        if self.switch is None:
            return self.panel
        switched = Switched(self.switch.by, self.switch.reference, self.switch.departure().since)
        return replace(self.panel, switched=switched)

    def _rows_at_risk(self, panel: Panel) -> ResponseRows:
        """The rows, and the hazard wherever a subject could leave."""
        timeline = panel.timeline
        cells = Cells.up_to(self.lengths)
        cells = cells.take(cells.occasion >= timeline.first_at_risk)
        at_risk = AtRisk(cells, timeline.exposure(cells), np.zeros(len(cells.subject), bool))
        rows = self.structure.rows_on(panel, self.lengths, self.cells, at_risk)
        hazard = rows.problem.hazard
        if not isinstance(timeline, Visits) or hazard is None:
            return rows
        chances = attendance(self.structure, hazard, cells.occasion - 1)
        if self.given_data:  # The last visit was attended, and may be evidence already.
            is_next = cells.occasion == timeline.stays[cells.subject]
            chances[is_next] = 1 - timeline.last_exposure[cells.subject[is_next]]
        return replace(rows, problem=replace(rows.problem, hazard=replace(hazard, trials=chances)))

    @cached_property
    def rows(self) -> ResponseRows:
        """The responses in every row, with a ``y`` of NaN where they were not seen."""
        if self.given_data and self.structure.node_plan is not None:
            return self._setting.asked
        return self._asked_rows

    @cached_property
    def _asked_rows(self) -> ResponseRows:
        if self.at:
            panel = self.switched_panel.with_values(self.at)
            return self.structure.rows_on(panel, self.lengths, self.cells)
        return self._own_rows

    @cached_property
    def _own_rows(self) -> ResponseRows:
        if self._reasons is not None:
            return self._rows_at_risk(self.switched_panel)
        return self.structure.rows_on(self.switched_panel, self.lengths, self.cells)

    @property
    def evidence(self) -> Problem:
        """The same chain, with rows only where something was seen."""
        return self._setting.evidence or self._seen

    @cached_property
    def _seen(self) -> Problem:
        problem = self.structure.problem_on(self.switched_panel, self.lengths)
        return replace(problem, weights=np.ones(len(self.lengths)), completions=None)

    @property
    def starts_from_data(self) -> bool:
        """Whether a population's first states are those that its subjects' own data suggest.

        Where each chain starts at a subject's own entry, survival has selected the late ones' states.
        """
        if self.given_data or self.structure.hazard is None or self.structure.spec.edition < 3:
            return False
        if not self.panel.continuous or not self.as_they_are:
            return False
        return bool(np.ptp(self.structure.panel.real_time.start_times) > 0)

    @cached_property
    def _setting(self) -> Setting:
        if not self.given_data:
            setting = replace(Setting.without_data(self.rows), reasons=self._reasons)
            if self.starts_from_data:
                fitted = self.structure.problem.covering()
                fitted = replace(fitted, weights=np.ones(len(fitted.weights)))
                own = fitted if self.among is None else fitted.take(self.among.subjects)
                setting = replace(setting, start=FusedLikelihood(own, with_terms=False))
            return setting
        known = self.structure.span(self.panel)
        if self._reasons is not None:
            known = np.maximum(self.panel.timeline.known_alive, 1)
        setting = Setting(
            rows=self._own_rows,
            asked=self._asked_rows,
            reasons=self._reasons,
            evidence=self._seen,
            known=known,
            visited=self.panel.lengths,
        )
        return self._on_own_nodes(setting)

    def _on_own_nodes(self, setting: Setting) -> Setting:
        """The setting, on nodes that suit each subject's random effects given their data."""
        structure = self.structure
        if structure.node_plan is None:
            return setting
        # After a gap there are data that the evidence leaves out, and so could not place nodes by.
        feeds = structure.formulas.responses_feed_responses
        if self.filters or (feeds and has_gaps(setting)):
            return setting.with_nodes_of(structure.resolved(self._seen))
        shifted = setting.shifted_evidence(self._shifts(structure.node_plan.anchors[0]))
        return setting.with_nodes_of(structure.placed(shifted or self._seen, to_forecast=True))

    @cached_property
    def exact(self) -> ExactStates:
        return ExactStates(self._setting)

    @cached_property
    def histories(self) -> Histories:
        size = self.size or (FOR_SUBJECTS if self.given_data else FOR_AVERAGES)
        return Histories(self._setting, self.seed, size, self.centre)

    @cached_property
    def has_gaps(self) -> bool:
        """Whether a response that was seen depends on one that was not."""
        feeds = self.structure.formulas.responses_feed_responses
        return self.given_data and feeds and has_gaps(self._setting)

    def _back_end(self, responses: Sequence[int] = ()) -> ExactStates | Histories:
        """The one that these responses, and the states and the exits, need."""
        formulas = self.structure.formulas
        exits_need_responses = self._reasons is not None and bool(formulas.responses_in_hazard)
        depends = any(formulas.sources_of(formulas.responses[index]) for index in responses)
        return self.histories if depends or exits_need_responses or self.has_gaps else self.exact

    def _marginal(self, rows: ResponseRows) -> Marginal:
        setting = Setting.without_data(rows)
        if self.structure.formulas.responses_feed_responses:
            return Histories(setting, self.seed, FOR_AVERAGES)
        return MarginalMeans(setting)

    @cached_property
    def _rule_shifts(self) -> RuleShifts | None:
        switch = self.switch
        if switch is None or np.isnan(switch.departure().lead).all():
            return None
        structure = self.structure
        in_reference = self.panel.with_values({switch.by: switch.reference})
        directed = [
            i for i, d in enumerate(structure.outcomes) if len(d.family.predictor_labels) == 1
        ]
        before = self.panel.timeline.last_visit_before(switch.since)
        anchors = self.cells.position_of(Cells.one_each(np.maximum(before, 0)))
        return RuleShifts(
            switch=switch,
            in_own_arm=self._marginal(structure.rows_on(self.panel, self.lengths, self.cells)),
            in_reference=self._marginal(structure.rows_on(in_reference, self.lengths, self.cells)),
            switched=self._marginal(self._own_rows),
            outcomes={index: Outcome.ordered(structure, index) for index in directed},
            anchors=np.where(before >= 0, anchors, -1),
        )

    def _shifts(self, values: Floats) -> Floats | None:
        return None if self._rule_shifts is None else self._rule_shifts(values)

    def mixture(self, values: Floats, response: int) -> Mixture:
        """The distribution of a response in each row given survival, and the chance of survival."""
        return self._back_end([response]).mixture(values, response, self._shifts(values))

    def first_states(self, values: Floats) -> Floats:
        """(subjects, extended states) the chance of starting in each."""
        return self._setting.first_states(values)

    def course(self, values: Floats) -> Course:
        """For each cell of the chain, the chance of each state, and of each exit that operates."""
        return self._back_end().course(values, self._shifts(values))

    def states(self, values: Floats) -> Floats:
        """(extended states, cells of the chain) the chance of being alive and in each."""
        return self.course(values).living

    @cached_property
    def _competing(self) -> "Forecast":
        return replace(self, all_exits=True)

    def incidence(self, values: Floats, cells: Ints | None = None) -> Floats:
        """The chance of having left for each reason, with all of them competing.

        It has a line for each of these cells of the chain, or else for each row.
        """
        competing = self._competing
        exits = competing._back_end().course(values).exits
        totals = running_total(competing.rows.problem, exits)
        return totals[competing.rows.numbers if cells is None else cells]

    def survival_to_entry(self, values: Floats) -> Floats:
        """(subjects,) the chance that each had of living until their late entry, or 1."""
        late = self.panel.timeline.enters_late
        if not self.can_end or not late.any():
            return np.ones(len(late))
        entries = Cells.one_each(self.panel.timeline.survived_to.clip(0)).numbers(self.lengths)
        return np.where(late, self.states(values)[:, entries].sum(axis=0), 1.0)

    def draw(
        self, values: Floats, rng: np.random.Generator, bounds: Sequence[Limits] = ()
    ) -> list[Drawn]:
        """One joint trajectory for each subject, given their data: for each response, every row."""
        count = len(self.structure.outcomes)
        bounds = bounds or [None for _ in range(count)]
        lengths, subjects = self.among or Among(self.lengths, np.arange(len(self.lengths)))
        uniforms = rng.random((1 + count, lengths.sum()))
        lifespans = rng.random(len(lengths))[subjects]
        back_end = self._back_end(range(count))
        if isinstance(back_end, Histories):
            return back_end.draw(values, rng, lifespans, bounds, self._shifts(values))
        own = ranges((np.cumsum(lengths) - lengths)[subjects], self.lengths)
        return back_end.draw(values, uniforms[:, own], lifespans, bounds, self._shifts(values))
