"""The tipping point: how wrong the imputation model must be for the conclusion to change."""

from collections.abc import Mapping, Sequence

from bayeslm.analysis.dropout_models import assumption_of
from bayeslm.analysis.effects.contradictions import constant_effect
from bayeslm.analysis.imputation.after_dropout import (
    AfterDropout,
    reference_cautions,
    rules_in_words,
)
from bayeslm.analysis.imputation.assumption import Assumption
from bayeslm.analysis.imputation.deltas import Departures, check_growth
from bayeslm.analysis.imputation.estimand import Estimand, Question
from bayeslm.analysis.imputation.events import REFERENCE_BASED, EventPlan, Strategies
from bayeslm.analysis.imputation.mixed_model import MixedModelPlan
from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.analysis.imputation.visit_grid import every_cell
from bayeslm.analysis.trial.imputed import Imputed
from bayeslm.analysis.trial.methods import method_notes, p_value_notes
from bayeslm.analysis.trial.rows import Route, RowPlan, Rows
from bayeslm.analysis.trial.sensitivity import (
    ESTIMATORS,
    check_no_at,
    imputation_model_cautions,
    sensitivity,
)
from bayeslm.analysis.trial.shifts import Shifts
from bayeslm.analysis.trial.sources import StateSource, imputed_where_possible
from bayeslm.analysis.trial.state_search import Searching
from bayeslm.analysis.trial.study import Study, roles_for
from bayeslm.analysis.trial.tipping_search import TippingPoint, find_tipping_point, given_deltas
from bayeslm.analysis.trial.trial_analysis import TrialAnalysis
from bayeslm.analysis.trial.variance import choose_variance
from bayeslm.analysis.trial.whole_trial import analyse_trial
from bayeslm.errors import Caution, InputError, check_choice, warn_all
from bayeslm.forecast.unseen import Bounds
from bayeslm.help_text import documented
from bayeslm.results.base import Result, check_result
from bayeslm.running.parallel import Workers
from bayeslm.running.progress import progress_bar
from bayeslm.running.seeds import resolve_seed
from bayeslm.type_names.aliases import Label, Seed


def _arms_to_move(estimand: Estimand, arm: Label, shift_arm: Label) -> tuple[int, int]:
    """The arm that is compared, and the one whose dropouts are shifted."""
    arms = estimand.trial.arms
    compared = estimand.others[-1] if arm is None else arms.position(arm)
    if compared == estimand.base:
        raise InputError(
            f"{arms.name} = {arm} is the reference arm. To shift its dropouts, use shift_arm."
        )
    return compared, compared if shift_arm is None else arms.position(shift_arm)


def _from_imputation_model(
    result: Result, rows: Rows, assumption: Assumption
) -> tuple[Imputed, list[str], list[str]]:
    """The imputations of the result's chain with the trial's terms, their notes and their warnings."""
    route = Route(rows.plan.imputer, None, assumption)
    imputed = rows.imputed(route)
    rows.sources["Unshifted"] = rows.source(route)
    cautions = [
        *rows.study.cautions,
        *imputation_model_cautions(result.structure, rows),
        *rows.source_cautions(route),
    ]
    if result.provenance.settings.get("custom_priors") and rows.searches:
        sentence = "The imputation model takes the default priors. estimator='model' keeps yours."
        cautions.append(Caution("imputation_model_differs", sentence))
    return imputed, method_notes(rows, ()), cautions


def _start_in_words(result: Result, imputer: str, rules: AfterDropout, by_event: bool) -> str:
    start = assumption_of(result.structure.spec)
    if imputer == "MMRM":
        start = "missing at random, by the MMRM"
    if by_event:
        return f"{start}, with the strategy for each event"
    return start if rules == "model" else f"{start}, then {rules_in_words(rules)}"


@documented(analyse_trial, sensitivity)
def tipping_point(
    result: Result,
    by: str,
    deltas: Sequence[float] | None = None,
    *,
    arm: Label = None,
    shift_arm: Label = None,
    kind: str = "difference",
    m: int = 100,
    seed: Seed = None,
    adjust: Sequence[str] = (),
    reference_deltas: Sequence[float] | None = None,
    delta_per: str | None = None,
    after_dropout: AfterDropout = "model",
    event: str | None = None,
    event_time: str | None = None,
    strategies: Strategies | None = None,
    population: str = "all",
    occasion: Label = None,
    reference: Label = None,
    response: str | None = None,
    category: Label = None,
    responder: str | None = None,
    margin: float | None = None,
    level: float = 0.95,
    at: Mapping[str, Label] | None = None,
    estimator: str = "imputation",
    imputer: str = "latent Markov",
    covariance: str | Sequence[str] = "us",
    covariance_by_arm: bool = False,
    variance: str = "rubin",
    bounds: Bounds | None = None,
    starts: int | None = None,
    workers: Workers = None,
    progress: bool = True,
) -> TippingPoint:
    """How far the dropouts of one arm must differ from their prediction to change the conclusion.

    The estimator is that of ``sensitivity``, under the result's own chain. A delta is added to the
    linear predictor of the responses that are imputed after leaving, or after an event.

    Parameters
    ----------
    {result}
    {by}
    deltas : list of float, optional
        The shifts to try. By default they run from -3 to 3, in sds of a continuous response. For
        a probability they go on, as far as 24, until the conclusion changes.
    arm : label, optional
        The arm that is compared with the reference. By default it is the last.
    shift_arm : label, optional
        The arm whose dropouts are shifted. By default it is the compared one.
    {kind}
    m : int, default 100
        The number of imputations, or of bootstrap resamples.
    {seed}
    {adjust}
    reference_deltas : list of float, optional
        The shifts of the reference arm in ``grid``. By default they are those of the other arm.
    {delta_per}
    after_dropout : str or dict, default "model"
        The assumption to start from: the model's own, ``"jump_to_reference"``,
        ``"copy_reference"`` or ``"copy_increments"``; or one of those for each exit reason.
    {event}
    {event_time}
    strategies : dict or str, optional
        The strategy for each event to start from, as for ``analyse_trial``.
    {population}
    {occasion}
    {reference}
    response : str, optional
        Which response to use, if the model has several.
    {category}
    {responder}
    {margin}
    {level}
    at : None
        Not supported, because the observed responses are kept. Use ``adjust``.
    estimator : {"imputation", "model"}
        ``"model"`` imputes from the result as it is, without adding the arm by occasion.
    imputer : {"latent Markov", "MMRM"}
        The model that supplies the missing responses.
    {covariance}
    {covariance_by_arm}
    {variance}
    {bounds}
    {starts}
    {workers}
    {progress}

    Returns
    -------
    TippingPoint
        Its ``table`` has the effect at each delta, ``tipping`` the deltas at which the conclusion
        changes, and ``grid`` the effect with both arms shifted.

    Examples
    --------
    {example fit}
    >>> found = blm.tipping_point(fit, "arm", [0, 5], adjust=["base"], m=3, starts=1, seed=1)
    >>> found.table["delta"].tolist()
    [0.0, 5.0]
    """
    if isinstance(result, TrialAnalysis):
        raise InputError(
            "tipping_point needs a fitted model. A trial's analysis has its own, from the primary "
            "row, in analysis.tipping."
        )
    check_result(result)
    check_choice("estimator", estimator, ESTIMATORS)
    check_no_at(at)
    tried = given_deltas(deltas, "deltas")
    tried_in_reference = given_deltas(reference_deltas, "reference_deltas")
    growth = check_growth(delta_per)
    seed = resolve_seed(seed)
    structure = result.structure
    question = Question(
        kind=kind,
        occasion=occasion,
        reference=reference,
        category=category,
        responder=responder,
        margin=margin,
        level=level,
    )
    events = EventPlan(event, event_time, strategies)
    roles = roles_for(
        structure.prepared, question, by=by, adjust=adjust, events=events, population=population
    )
    plan = RowPlan(imputer=imputer, mmrm=MixedModelPlan.of(covariance, covariance_by_arm))
    searching = Searching(seed=seed, workers=workers, starts=starts)
    study = None
    if estimator == "model" and imputer != "MMRM":
        if event is not None or population != "all":
            raise InputError(
                "event and population are not supported with estimator='model', whose fit has "
                "used every response and subject."
            )
        estimand = Estimand.choose(TrialData.of(structure.prepared, by, response), question, adjust)
    else:
        study = Study.of(structure.prepared, roles, question, response)
        estimand = study.estimand
    trial = estimand.trial
    compared, shifted = _arms_to_move(estimand, arm, shift_arm)
    assumption = Assumption.choose(trial, estimand.base, after_dropout, event is not None)
    method = choose_variance(estimand, variance, m, bounds, seed)

    with progress_bar("Imputing" if progress else None, 1):
        if study is None:
            source = StateSource([result], estimand, method, searching)
            imputed = imputed_where_possible(source, assumption, estimand)
            notes = [f"The result as it is fills in the missing responses, by {method.in_words}."]
            cautions = constant_effect(structure, trial.arms, trial.index)
            departures = Departures(trial.panel, every_cell(trial.panel), trial.events)
        else:
            rows = Rows(study, method, searching, plan)
            imputed, notes, cautions = _from_imputation_model(result, rows, assumption)
            departures = study.departures
        shifts = Shifts(imputed, departures.multiples(growth))
    searching.let_go_of_cluster()
    cautions = [*estimand.baseline.doubts(structure, trial.arms), *cautions]
    if assumption.follows(*REFERENCE_BASED).any():
        cautions += reference_cautions(trial.arms, reference, structure.prepared)
    warn_all(cautions)
    return find_tipping_point(
        shifts,
        compared,
        shifted,
        _start_in_words(result, imputer, after_dropout, by_event=event is not None),
        growth=growth,
        deltas=tried,
        reference_deltas=tried_in_reference,
        notes=[*notes, *p_value_notes(estimand), f"Seed {seed}."],
        warnings=cautions,
    )
