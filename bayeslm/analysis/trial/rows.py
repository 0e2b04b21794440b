"""The rows of a sensitivity analysis: one estimate for each assumption about the missing responses."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayeslm.analysis.dropout_models import CHAINS
from bayeslm.analysis.imputation.after_dropout import AfterDropout, refuse_without_direction
from bayeslm.analysis.imputation.assumption import Assumption, Training
from bayeslm.analysis.imputation.deltas import Delta, Growth
from bayeslm.analysis.imputation.events import REFERENCE_BASED
from bayeslm.analysis.imputation.mixed_model import (
    IMPUTERS,
    LATENT_MARKOV,
    MixedModel,
    MixedModelPlan,
)
from bayeslm.analysis.trial import trust
from bayeslm.analysis.trial.estimator import Effect, Effects, Estimator
from bayeslm.analysis.trial.imputation_model import ImputationModels
from bayeslm.analysis.trial.imputed import Imputed
from bayeslm.analysis.trial.row_names import (
    AT_RANDOM_ROWS,
    NEEDS,
    PATTERN_ROWS,
    RULE_ROWS,
)
from bayeslm.analysis.trial.sources import MMRMSource, StateSource, imputed_where_possible
from bayeslm.analysis.trial.state_search import Searching, StateSearch
from bayeslm.analysis.trial.study import Study
from bayeslm.analysis.trial.variance import Variance
from bayeslm.bayes.priors import Priors
from bayeslm.errors import InputError, check_choice, check_kind, code_of
from bayeslm.results.base import Result
from bayeslm.type_names.arrays import Floats

# These are about coefficients that nobody reads, or about maxima that the imputations range over.
_NOT_ABOUT_IMPUTATIONS = ("prior_pull", "rival_maximum", "lone_maximum")


@dataclass(frozen=True, kw_only=True)
class RowPlan:
    """What the rows are made from, beside the study."""

    imputer: str = LATENT_MARKOV
    mmrm: MixedModelPlan = field(default_factory=MixedModelPlan)
    after_dropout: AfterDropout | None = None
    delta: Delta | None = None
    growth: Growth | None = None
    primary: str = "ignorable"
    priors: Priors | None = None

    def __post_init__(self) -> None:
        check_choice("imputer", self.imputer, IMPUTERS)


class Row(NamedTuple):
    """One row's effects, its warnings, and how it was imputed."""

    effects: Effects
    cautions: list[str]
    imputer: str = ""
    at_random: Effects | None = None  # of the same imputer, for a row that is not at random


class Route(NamedTuple):
    """How a row is imputed. A chain of None is the user's own."""

    imputer: str
    chain: str | None
    assumption: Assumption


def own_warnings(result: Result) -> list[str]:
    """A fit's warnings that bear on its imputations. Those about the data are given once elsewhere."""
    return [
        warning
        for warning in result.warnings
        if warning not in result.structure.warnings
        and code_of(warning) not in _NOT_ABOUT_IMPUTATIONS
    ]


class Rows:
    """Makes each row of a study. A model is fitted only when a row needs it, and only once."""

    def __init__(
        self, study: Study, variance: Variance, searching: Searching, plan: RowPlan
    ) -> None:
        self.study = study
        self.estimand = study.estimand
        self.variance = variance
        self.searching = searching
        self.plan = plan
        self.estimator = Estimator(study.estimand, variance)
        self.sources: dict[str, MMRMSource | StateSource] = {}  # of the rows that were imputed
        self._searches: dict[bytes, StateSearch] = {}
        self._mixed_models: dict[bytes, MixedModel] = {}
        self._sources: dict[tuple[str, str | None, bytes], MMRMSource | StateSource] = {}
        self._at_random: dict[str, Effects] = {}
        self._misfits: dict[int, list[str]] = {}

    @cached_property
    def at_random(self) -> Assumption:
        return Assumption.at_random(self.study.trial, self.estimand.base)

    def check_plan(self) -> None:
        """Refuse a mistake in the rules or the deltas now, and not as a blank row after long work."""
        if self.plan.after_dropout is not None:
            self.route("by reason")
        self.study.departures.multiples(self.plan.growth)
        self.shifts("delta")

    def search(self, training: Training) -> StateSearch:
        if training.key not in self._searches:
            models = ImputationModels(self.study, training, self.plan.priors)
            self._searches[training.key] = StateSearch(models, self.searching)
        return self._searches[training.key]

    @property
    def searches(self) -> list[StateSearch]:
        return list(self._searches.values())

    def mixed_model(self, training: Training) -> MixedModel:
        if training.key not in self._mixed_models:
            trial = self.study.trial
            self._mixed_models[training.key] = MixedModel.of(
                trial, self.study.terms, self.plan.mmrm, self.estimand.values, training
            )
        return self._mixed_models[training.key]

    @property
    def planned_mmrm(self) -> MixedModel:
        """That of the MMRM row, which takes every response that is analysed."""
        trial = self.study.trial
        if self.estimand.responder is not None:
            raise InputError("The MMRM compares means, and not responders. Use imputer='MMRM'.")
        if not trial.alive[:, self.estimand.visits].all():
            raise InputError(
                "The MMRM is not supported with terminal exits: it imputes after them."
            )
        if trial.prepared.spec.sampling_weights:
            raise InputError("The MMRM's standard error is not supported with sampling_weights.")
        return self.mixed_model(Training(~np.isnan(trial.analysed)))

    def route(self, name: str) -> Route:
        """How the named row is imputed. For the MMRM row that is how a tipping point imputes it."""
        trial = self.study.trial
        base = self.estimand.base
        plan = self.plan
        given = {
            "after_dropout": plan.after_dropout,
            "strategies": trial.events.reasons if self.study.has_events else None,
            "delta": plan.delta,
        }
        if name in NEEDS and given[NEEDS[name]] is None:
            raise InputError(f"It needs the argument {NEEDS[name]}.")
        if name == "delta":
            return self.route(plan.primary)
        if name == "complete cases":
            raise InputError("The completers' row imputes nothing, so nothing can be shifted.")
        if name == "MMRM":
            return Route("MMRM", "ignorable", self.at_random)
        if name == "joint" and not trial.panel.timeline.dropped_out.any():
            raise InputError("Nobody drops out, so there is no leaving to model.")
        if name in CHAINS and name != "ignorable":
            return Route(LATENT_MARKOV, name, self.at_random)
        assumption = self.at_random
        if name == "by event":
            assumption = Assumption.by_event(trial, base)
        elif name == "by reason" and plan.after_dropout is not None:
            check_kind("after_dropout", plan.after_dropout, Mapping, "a dict from reasons to rules")
            assumption = Assumption.after_dropout(trial, base, plan.after_dropout)
        elif name in RULE_ROWS:
            assumption = Assumption.after_dropout(trial, base, name)
        return Route(plan.imputer, "ignorable", assumption)

    def source(self, route: Route) -> MMRMSource | StateSource:
        training = route.assumption.training
        key = (route.imputer, route.chain, training.key)
        if key in self._sources:
            return self._sources[key]
        source: MMRMSource | StateSource
        if route.imputer == "MMRM":
            source = MMRMSource(self.mixed_model(training), self.estimand, self.variance)
        else:
            fits = self.search(training).candidates(route.chain)
            source = StateSource(fits, self.estimand, self.variance, self.searching)
        self._sources[key] = source
        return source

    def imputed(self, route: Route) -> Imputed:
        return imputed_where_possible(self.source(route), route.assumption, self.estimand)

    def shifts(self, name: str) -> Floats | None:
        """What the row adds to the linear predictor at each of the trial's cells."""
        if name != "delta" or self.plan.delta is None:
            return None
        trial = self.study.trial
        refuse_without_direction(trial.family, "delta")
        return self.study.departures.shifts(self.plan.delta, trial.arms, self.plan.growth)

    def uses_reference(self, names: list[str]) -> bool:
        """Whether one of the rows moves somebody to the reference arm."""
        if "by event" in names and self.study.trial.events.have(*REFERENCE_BASED).any():
            return True
        return any(name in (*RULE_ROWS, "by reason") for name in names)

    def effects_at_random(self, imputer: str) -> Effects:
        if imputer not in self._at_random:
            imputed = self.imputed(Route(imputer, "ignorable", self.at_random))
            self._at_random[imputer] = self.estimator.of_imputed(imputed)
        return self._at_random[imputer]

    def source_cautions(self, route: Route) -> list[str]:
        """The warnings of the model behind a route, and any sign that it misfits."""
        source = self.source(route)
        if id(source) in self._misfits:
            return self._misfits[id(source)]
        cautions: list[str]
        if isinstance(source, MMRMSource):
            cautions = [*source.model.cautions, *trust.mmrm_misfit(source.model)]
        else:
            best = source.fits[0]
            cautions = [*own_warnings(best), *trust.state_misfit(best)]
            search = self.search(route.assumption.training)
            if route.chain in PATTERN_ROWS and self.searching.method in (None, "map"):
                cautions += trust.pattern_misfit(best, search.candidates("ignorable")[0])
        self._misfits[id(source)] = cautions
        return cautions

    def _imputed_row(self, name: str) -> Row:
        route = self.route(name)
        imputed = self.imputed(route)
        effects = self.estimator.of_imputed(imputed, self.shifts(name))
        self.sources[name] = self.source(route)
        cautions = [*self.source_cautions(route), *trust.extrapolation(imputed)]
        if name == "ignorable":
            self._at_random[route.imputer] = effects
        if name == "delta" and self.plan.primary == "MMRM":  # A delta of 0 must give that row.
            anchors = self.estimator.of_mmrm(self.planned_mmrm)
            moved = self.estimator.moved(anchors, self.effects_at_random("MMRM"), effects)
            return Row(moved, cautions, route.imputer, at_random=anchors)
        return Row(effects, cautions, route.imputer)

    def row(self, name: str) -> Row:
        """The named row. Raises InputError if it has no estimate at the estimand's visits."""
        if name == "complete cases":
            row = Row(self.estimator.of_completers(), [])
        elif name == "MMRM":
            model = self.planned_mmrm
            row = Row(self.estimator.of_mmrm(model), list(model.cautions))
        else:
            row = self._imputed_row(name)
        effect = row.effects[self.estimand.visits]
        if not isinstance(effect, Effect):
            raise effect
        return row._replace(cautions=[*effect.cautions, *row.cautions])

    def with_at_random(self, name: str, row: Row) -> Row:
        """The row, with the effects that its imputer gives under missing at random."""
        if name in AT_RANDOM_ROWS or row.at_random is not None:
            return row
        try:
            return row._replace(at_random=self.effects_at_random(row.imputer))
        except InputError:
            return row
