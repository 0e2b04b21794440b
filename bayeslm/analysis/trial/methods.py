"""The estimand, and the methods as they were really run, in words."""

import re
from collections.abc import Collection

import numpy as np

from bayeslm.analysis.imputation.after_dropout import rules_in_words
from bayeslm.analysis.imputation.deltas import Growth
from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.imputation.events import REFERENCE_BASED, Strategy
from bayeslm.analysis.imputation.mixed_model import MixedModel
from bayeslm.analysis.imputation.pooling import Side
from bayeslm.analysis.mmrm.fitting import Freedom
from bayeslm.analysis.trial.imputation_model import Size, chain_in_words, responses_in_words
from bayeslm.analysis.trial.rows import Rows
from bayeslm.analysis.trial.sources import MMRMSource, StateSource
from bayeslm.analysis.trial.study import Study
from bayeslm.errors import InputError, counted, listing
from bayeslm.results.base import Result

UNTESTABLE = (
    "The observed data cannot tell missing at random from missing not at random: each row rests on "
    "an assumption that they cannot test, and agreement between rows does not prove any of them."
)
_FREEDOMS = {
    Freedom.SATTERTHWAITE: "Satterthwaite's degrees of freedom",
    Freedom.KENWARD_ROGER: "Kenward and Roger's standard errors and degrees of freedom",
}


def growth_in_words(growth: Growth | None) -> str:
    """What follows 'delta is added'."""
    if growth is None:
        return ""
    if growth == Growth.VISIT:
        return ", once for each visit since the event or since leaving"
    return (
        ", once for each unit of time since the event or since leaving, and so not at all at the "
        "event's own time"
    )


def _population(study: Study) -> str:
    trial = study.trial
    sizes = ", ".join(
        f"{size:,} with {trial.name_arm(arm)}"
        for arm, size in enumerate(trial.arms.indicators.sum(axis=0))
    )
    n_left_out = len(study.tidied.left_out)
    if not n_left_out:
        return f"Population: all {len(trial.weights):,} subjects in the data ({sizes})."
    return (
        f"Population: {counted(len(trial.weights), 'subject')} ({sizes}), without {n_left_out:,} "
        "who lack a response or a covariate."
    )


def _events(study: Study, primary: str) -> str:
    trial = study.trial
    if trial.events.reasons:
        words = f"Intercurrent events: {trial.events.in_words}."
        if (
            primary != "by event"
            and trial.events.have(*REFERENCE_BASED, Strategy.RETRIEVED_DROPOUT).any()
        ):
            words += f" Only the row 'by event' imputes by these rules, and not '{primary}'."
        return words
    everybody = "everybody alive" if trial.panel.timeline.has_terminal else "everybody"
    return (
        f"Intercurrent events: none is recorded, so the effect is as if {everybody} had been "
        "measured."
    )


def estimand_in_words(study: Study, primary: str) -> list[str]:
    """The five attributes of ICH E9(R1), a sentence or two for each."""
    estimand = study.estimand
    trial = study.trial
    compared = " or ".join(map(str, estimand.compared))
    sign = "over" if estimand.is_ratio else "minus"
    adjustment = estimand.baseline.in_words
    if primary == "MMRM" and study.tidied.formula is not None:
        adjustment = "from the MMRM with the terms of formula"
    return [
        f"Treatments: {trial.arms.name} = {compared}. The reference arm is "
        f"{trial.name_arm(estimand.base)}.",
        _population(study),
        f"Endpoint: the {estimand.endpoint}.",
        _events(study, primary),
        f"Summary measure: the {estimand.question.kind}, {compared} {sign} {estimand.reference}, "
        f"{adjustment}.",
    ]


def p_value_notes(estimand: Estimand) -> list[str]:
    """What the p-values test, where that needs saying."""
    notes = []
    side = estimand.inference.side
    if side != Side.EITHER:
        notes.append(
            f"p is one-sided, for non-inferiority: a small one says that the effect lies "
            f"{side.value} the margin of {estimand.null:g}. The intervals are two-sided."
        )
    if len(estimand.others) > 1:
        notes.append(
            f"The p-values and intervals are not adjusted for comparing {len(estimand.others)} arms "
            "with the reference."
        )
    return notes


def _size_of(fit: Result) -> Size:
    return Size(fit.structure.spec.states, fit.structure.spec.random)


def _sizes(source: StateSource) -> str:
    """The models that a row's imputations came from."""
    if len(source.fits) == 1:
        return _size_of(source.fits[0]).in_words
    counts = [len(draws) for draws in source.draws]
    return ", ".join(
        f"{_size_of(fit).in_words} in {count} of the imputations"
        for fit, count in zip(source.fits, counts, strict=True)
        if count
    )


def _names_by_source(rows: Rows) -> dict[MMRMSource | StateSource, str]:
    names: dict[MMRMSource | StateSource, list[str]] = {}
    for name, source in rows.sources.items():
        names.setdefault(source, []).append(name)
    return {source: ", ".join(own) for source, own in names.items()}


def _state_notes(rows: Rows) -> list[str]:
    notes = []
    for source, names in _names_by_source(rows).items():
        if not isinstance(source, StateSource):
            continue
        spec = source.fits[0].structure.spec
        notes.append(f"Imputation model: {responses_in_words(spec)}.")
        parts = [_sizes(source), chain_in_words(spec)]
        notes.append(f"{names}: {'; '.join(filter(None, parts))}.")
    steps = rows.study.tidied.steps
    if any(re.search(rf"\+ {steps}\b", note) for note in notes):
        notes.append(f"In these models, {steps} is the number of the visit, counted from 0.")
    for search in rows.searches if rows.searching.states else ():
        try:
            tried = search.tried
        except InputError:
            continue
        if len(tried) > 1:
            notes.append(
                f"AIC chose {search.plausible[0].in_words}, out of {len(tried)} models with "
                f"{listing(sorted({size.states for size in tried}))} states."
            )
    joint = rows.sources.get("joint")
    if isinstance(joint, StateSource):
        search = rows.search(rows.at_random.training)
        if search.hazard_takes_last_response:
            notes.append(
                "In the joint row, leaving also depends on the last response, as AIC prefers."
            )
    return list(dict.fromkeys(notes))


def _mmrm_notes(rows: Rows, names: Collection[str]) -> list[str]:
    roles: dict[MixedModel, list[str]] = {}
    if "MMRM" in names:
        roles[rows.planned_mmrm] = [f"Its own row has {_FREEDOMS[rows.plan.mmrm.freedom]}."]
    for source, imputed in _names_by_source(rows).items():
        if isinstance(source, MMRMSource):
            roles.setdefault(source.model, []).append(f"It imputes: {imputed}.")
    return [f"MMRM: {model.in_words}. {' '.join(own)}" for model, own in roles.items()]


def _event_notes(rows: Rows) -> list[str]:
    trial = rows.study.trial
    notes = []
    recorded = ~np.isnan(trial.recorded)
    set_aside = int((recorded & ~trial.observed & ~trial.replaced).sum())
    if set_aside:
        notes.append(
            f"In every row, {counted(set_aside, 'response')} after an event are set aside."
        )
    if trial.replaced.any():
        replaced = counted(int(trial.replaced.sum()), "response")
        notes.append(f"In every row, the composite strategy sets {replaced}.")
        if ((trial.left < trial.n_visits) & (trial.events.reason < 0)).any():
            notes.append("Those who left with no recorded event are imputed as never having one.")
    if "by event" in rows.sources:
        training = rows.route("by event").assumption.training
        untrained = int((trial.observed & ~training.trains).sum())
        if untrained:
            notes.append(
                f"by event: {counted(untrained, 'response')} after a reference-based event are "
                "analysed and conditioned on, but do not train the imputation model."
            )
        if training.periods is not None:
            periods = "; ".join(training.periods.categories[1:])
            notes.append(f"by event: retrieved dropouts have a mean of their own for {periods}.")
    return notes


def method_notes(rows: Rows, names: Collection[str]) -> list[str]:
    """The method and the models behind the named rows, all of which were estimated."""
    estimand = rows.estimand
    plan = rows.plan
    notes = []
    if rows.sources:
        notes.append(
            "Observed responses are kept. The missing ones are filled in by "
            f"{rows.variance.in_words}. The analysis is {estimand.analysis}."
        )
    elif "complete cases" in names:
        notes.append(f"The analysis of the completers is {estimand.analysis}.")
    if estimand.baseline.linear:
        notes.append(
            f"Linear in {listing(estimand.baseline.linear)}. For codes, such as centres, write "
            "C(column)."
        )
    notes += _event_notes(rows)
    if "by reason" in names and plan.after_dropout is not None:
        notes.append(
            f"By reason: {rules_in_words(plan.after_dropout)}; otherwise missing at random."
        )
    if "delta" in names:
        notes.append(
            f"delta: {plan.delta} is added to the linear predictor of the row '{plan.primary}'"
            f"{growth_in_words(plan.growth)}."
        )
    if not estimand.trial.alive[:, estimand.visits].all():
        notes.append(
            "Nothing is imputed after a terminal exit, so each arm's mean is of its own survivors: "
            "read it beside their number. The joint row draws such exits for those who left for "
            "other reasons, and the other rows take them to be alive."
        )
    return [*notes, *_mmrm_notes(rows, names), *_state_notes(rows), *rows.study.tidied.notes]
