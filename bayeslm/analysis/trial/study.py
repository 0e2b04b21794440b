"""A trial's data, its estimand and its mean model, with the doubts that they raise before any fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeslm.analysis.effects.arms import arm_term, position_among
from bayeslm.analysis.imputation.deltas import Departures
from bayeslm.analysis.imputation.estimand import Estimand, Question
from bayeslm.analysis.imputation.event_doubts import (
    composite_responder_cautions,
    event_time_cautions,
)
from bayeslm.analysis.imputation.responder import responder_terms
from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.analysis.imputation.visit_grid import every_cell
from bayeslm.analysis.trial.outliers import outlier_cautions
from bayeslm.analysis.trial.terms import columns_of, default_terms, single_terms
from bayeslm.analysis.trial.tidying import Roles, Tidied, tidy
from bayeslm.data.preparation import Prepared
from bayeslm.errors import Caution, InputError, as_list, code_of, counted, listing

_MOSTLY_MISSING = 0.6
_THIN = 5  # responses of an arm at the visit of the comparison


def roles_for(prepared: Prepared, question: Question, adjust: Sequence[str], **roles: Any) -> Roles:
    """The ``Roles``, with ``adjust`` as single terms and the columns that a responder needs."""
    of_responder = []
    if question.responder is not None:
        of_responder = responder_terms(question.responder, prepared.frame.columns).columns
    roles = {"missing": prepared.spec.missing} | roles
    return Roles(adjust=single_terms(adjust, prepared.frame), of_responder=of_responder, **roles)


@dataclass(frozen=True, eq=False)
class Study:
    """All that the rows of an analysis share."""

    tidied: Tidied
    estimand: Estimand
    terms: str  # of the mean model
    has_events: bool  # whether the plan names any, even if nobody had one
    cautions: list[str]

    @classmethod
    def of(
        cls, prepared: Prepared, roles: Roles, question: Question, response: str | None = None
    ) -> "Study":
        tidied = tidy(prepared, roles)
        _check_occasions(tidied, prepared, question)
        trial = TrialData.of(tidied.prepared, roles.by, response, roles.events)
        estimand = Estimand.choose(trial, question, roles.adjust)
        _refuse_unseen_arms(estimand)
        named = [arm_term(trial.panel, trial.arms), *roles.adjust]
        about_columns = prepared.doubts_about(" + ".join(named))
        cautions = [
            # A baseline column equals the first response by design, and is no lag.
            *(caution for caution in about_columns if code_of(caution) != "lag_by_hand"),
            *tidied.cautions,
            *_missing_cautions(estimand),
            *_thin_cautions(estimand),
            *event_time_cautions(trial),
            *composite_responder_cautions(estimand),
            *outlier_cautions(trial),
            *_ignored_covariate_cautions(estimand, roles),
        ]
        terms = tidied.formula or default_terms(estimand, tidied.occasion)
        return cls(tidied, estimand, terms, roles.events.event is not None, cautions)

    @property
    def trial(self) -> TrialData:
        return self.estimand.trial

    @cached_property
    def departures(self) -> Departures:
        trial = self.trial
        opening_visits = self.tidied.opening_visits
        baseline = opening_visits[-1] if len(opening_visits) else None
        return Departures(trial.panel, every_cell(trial.panel), trial.events, baseline)


def _check_occasions(tidied: Tidied, prepared: Prepared, question: Question) -> None:
    panel = prepared.panel
    for asked in as_list(question.occasion):
        time = panel.occasions[-1]
        if asked is not None:
            time = panel.occasions[position_among(list(panel.occasions), asked, "occasion")]
        if time in tidied.opening_visits:
            raise InputError(
                f"{panel.occasion_name} {time} is the baseline, or before it. Choose a later occasion."
            )
        if time in tidied.empty_visits:
            raise InputError(
                f"Nobody is seen at {panel.occasion_name} {time}. Choose another occasion."
            )


def _seen_by_arm(estimand: Estimand) -> list[tuple[str, str, int]]:
    """For each arm and each visit of the comparison, both in words: how many have a response."""
    trial = estimand.trial
    counts = trial.arms.indicators.T.astype(np.int64) @ ~np.isnan(trial.analysed)
    return [
        (trial.name_arm(arm), trial.name_visits([visit]), int(counts[arm, visit]))
        for arm in range(len(counts))
        for visit in estimand.visits
    ]


def _refuse_unseen_arms(estimand: Estimand) -> None:
    for arm, visit, count in _seen_by_arm(estimand):
        if count == 0:
            raise InputError(
                f"Nobody with {arm} has a response to analyse at {visit}, so the data cannot "
                "identify that arm's mean. Choose another occasion, or leave the arm out."
            )


def _thin_cautions(estimand: Estimand) -> list[Caution]:
    thin = [
        f"{counted(count, 'subject')} with {arm} at {visit}"
        for arm, visit, count in _seen_by_arm(estimand)
        if count < _THIN
    ]
    if not thin:
        return []
    sentence = (
        f"There is a response for only {listing(thin)}. The interval then rests on the model's "
        "distribution, and a jackknife or a bootstrap understates the error."
    )
    return [Caution("thin_arm", sentence)]


def _missing_cautions(estimand: Estimand) -> list[Caution]:
    trial = estimand.trial
    last = estimand.visits[-1]
    when = trial.name_visits([last])
    cautions = []
    share = np.average(trial.missing[:, last], weights=trial.weights)
    if share > _MOSTLY_MISSING:
        sentence = (
            f"{share:.0%} of the responses at {when} are missing, so the answer rests mostly on "
            "the model. If that is not the planned endpoint, remove its rows (--where), or choose "
            "another with occasion (--occasion)."
        )
        cautions.append(Caution("mostly_missing", sentence))
    reasons = trial.prepared.spec.exit_reason
    unexplained = (trial.departed > last) & (trial.panel.lengths <= last)
    if reasons and unexplained.any():
        sentence = (
            f"'{reasons}' is empty for {counted(int(unexplained.sum()), 'subject')} last seen before "
            f"{when}, which counts as censoring: no reference-based rule or delta reaches them. If "
            "they dropped out, give them a reason."
        )
        cautions.append(Caution("no_exit_reason", sentence))
    return cautions


def _ignored_covariate_cautions(estimand: Estimand, roles: Roles) -> list[Caution]:
    if roles.formula is None:
        return []
    in_formula = columns_of([roles.formula], "formula")
    ignored = [name for name in estimand.baseline.columns if name not in in_formula]
    if not ignored:
        return []
    sentence = (
        f"adjust has {listing(ignored)}, but formula has not. The MMRM and the imputations ignore "
        "it, which weakens its effect in the analysis. Add it to formula."
    )
    return [Caution("imputations_ignore_covariate", sentence)]
