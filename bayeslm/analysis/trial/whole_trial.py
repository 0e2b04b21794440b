"""From a trial's data and its analysis plan to the whole answer."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from bayeslm.analysis.imputation.after_dropout import AfterDropout, reference_cautions
from bayeslm.analysis.imputation.deltas import Delta, check_growth
from bayeslm.analysis.imputation.estimand import Question
from bayeslm.analysis.imputation.events import EventPlan, Strategies
from bayeslm.analysis.imputation.mixed_model import MixedModelPlan
from bayeslm.analysis.trial.comparison import results_behind
from bayeslm.analysis.trial.description import disposition, dropout_by_arm
from bayeslm.analysis.trial.further import Further
from bayeslm.analysis.trial.methods import (
    UNTESTABLE,
    estimand_in_words,
    method_notes,
    p_value_notes,
)
from bayeslm.analysis.trial.row_names import (
    NEEDS,
    ROWS,
    checked_rows,
    default_primary,
    suitable_rows,
)
from bayeslm.analysis.trial.rows import RowPlan, Rows
from bayeslm.analysis.trial.state_search import Searching, states_to_try
from bayeslm.analysis.trial.study import Study, roles_for
from bayeslm.analysis.trial.tables import estimated, imputed_tables
from bayeslm.analysis.trial.terms import written_terms
from bayeslm.analysis.trial.trial_analysis import TrialAnalysis
from bayeslm.analysis.trial.variance import choose_variance
from bayeslm.data.columns import YES_NO, as_numbers
from bayeslm.data.formulas.model_formulas import parse_formulas
from bayeslm.data.names import quoted
from bayeslm.data.preparation import Prepared, prepare
from bayeslm.data.spec import Specification
from bayeslm.errors import Caution, InputError, check_choice, check_kind, warn_all
from bayeslm.families import make_family
from bayeslm.forecast.unseen import Bounds
from bayeslm.help_text import documented
from bayeslm.model import LatentMarkov
from bayeslm.results.provenance import installed_versions
from bayeslm.running.parallel import Workers
from bayeslm.running.seeds import resolve_seed
from bayeslm.type_names.aliases import Frame, Label, Options, Seed

_NOT_OF_THE_PLAN = ("data", "workers", "progress")


def _evident_family(column: pd.Series, has_exposure: bool) -> tuple[str, list[Caution]]:
    """Yes or no, or else numbers. Whole numbers could be counts or grades, so that is said."""
    values = column.dropna()
    if has_exposure:
        return "negative_binomial", []
    if values.astype(str).str.strip().str.lower().isin(YES_NO).all():
        return "bernoulli", []
    try:
        numbers = as_numbers(values)
    except InputError as error:
        raise InputError(f"{error} For grades or categories, pass family (--family).") from None
    if ((numbers < 0) | (numbers % 1 != 0)).any():
        return "gaussian", []
    sentence = (
        f"{column.name} is taken as continuous, although it holds only whole numbers from "
        f"{numbers.min():g} to {numbers.max():g}. Pass family (--family): gaussian to confirm it, "
        "negative_binomial for counts, or ordinal for grades."
    )
    return "gaussian", [Caution("family_guessed", sentence)]


def _read(data: Frame, plan: Options) -> tuple[Prepared, list[str]]:
    """The data as a panel of the response alone, and the warnings about them."""
    for name in ("response", "by"):
        check_kind(name, plan[name], str, "a column's name")
    of_the_data = (
        *("subject", "time", "link", "trials", "occasions", "wide", "constant"),
        *("weights", "sampling_weights", "censored", "exit_reason", "terminal"),
    )
    spec = Specification(
        formula=f"{quoted(plan['response'])} ~ 1",
        states=2 if plan["states"] is None else plan["states"],
        initial="1",
        transition="1",
        hazard="1" if plan["censored"] else None,
        **{name: plan[name] for name in of_the_data},
    )
    prepared = prepare(spec, data)
    cautions = list(prepared.panel.warnings)
    family = plan["family"]
    if family is None:
        family, guessed = _evident_family(prepared.used[plan["response"]], bool(plan["exposure"]))
        cautions += guessed
    if plan["exposure"] is not None and make_family(family, plan["link"]).link != "log":
        raise InputError(f"exposure is for counts, and is not supported with the {family} family.")
    spec = replace(prepared.spec, family=family)
    return replace(prepared, spec=spec, formulas=parse_formulas(spec)), cautions


def _study(prepared: Prepared, plan: Options) -> Study:
    asked = ("kind", "occasion", "reference", "category", "responder", "margin", "level")
    question = Question(**{name: plan[name] for name in asked})
    formula = plan["formula"]
    if formula is not None:
        formula = written_terms(formula, plan["response"], plan["by"], prepared.frame)
    roles = roles_for(
        prepared,
        question,
        adjust=plan["adjust"],
        by=plan["by"],
        formula=formula,
        exposure=plan["exposure"],
        events=EventPlan(plan["event"], plan["event_time"], plan["strategies"]),
        population=plan["population"],
        missing=plan["missing"],
    )
    return Study.of(prepared, roles, question)


def _row_names(study: Study, plan: Options) -> tuple[list[str], str]:
    """The rows, and the primary one. A primary row that the plan names comes first."""
    models = suitable_rows(study.estimand) if plan["models"] is None else plan["models"]
    names = checked_rows(models, **{name: plan[name] for name in NEEDS.values()})
    primary = plan["primary"]
    if primary is None:
        return names, default_primary(names)
    check_choice("primary row", primary, [name for name in ROWS if name != "delta"])
    return list(dict.fromkeys([primary, *names])), primary


def _random_effects(study: Study, random: str | bool | None) -> list[str | None]:
    """The kinds of random effects that AIC chooses from."""
    if random is None:
        is_directed = len(study.trial.family.predictor_labels) == 1
        return [None, "1"] if is_directed else [None]
    check_kind("random", random, str | bool, "True, False, or a formula such as '1'")
    return [replace(study.trial.prepared.spec, random=random).random]  # type: ignore[arg-type]


def _random_slope(study: Study, plan: Options) -> str | None:
    """A level and a slope in time for each subject, which AIC weighs against the hidden states."""
    is_open = plan["states"] is None and plan["random"] is None
    is_directed = len(study.trial.family.predictor_labels) == 1
    if is_open and is_directed and study.trial.n_visits > 2:
        return f"1 + {study.tidied.steps}"
    return None


def _rows(study: Study, primary: str, plan: Options, workers: Workers) -> Rows:
    seed = plan["seed"]
    searching = Searching(
        seed=seed,
        workers=workers,
        starts=plan["starts"],
        states=states_to_try(plan["states"]),
        random=_random_effects(study, plan["random"]),
        slope=_random_slope(study, plan),
    )
    row_plan = RowPlan(
        imputer=plan["imputer"],
        mmrm=MixedModelPlan.of(plan["covariance"], plan["covariance_by_arm"], plan["df"]),
        after_dropout=plan["after_dropout"],
        delta=plan["delta"],
        growth=check_growth(plan["delta_per"]),
        primary=primary,
    )
    variance = choose_variance(study.estimand, plan["variance"], plan["m"], plan["bounds"], seed)
    rows = Rows(study, variance, searching, row_plan)
    rows.check_plan()
    return rows


@documented(LatentMarkov)
def analyse_trial(
    data: Frame,
    *,
    response: str,
    subject: str,
    time: str,
    by: str,
    reference: Label = None,
    adjust: Sequence[str] = (),
    formula: str | None = None,
    family: str | None = None,
    population: str = "all",
    event: str | None = None,
    event_time: str | None = None,
    strategies: Strategies | None = None,
    kind: str = "difference",
    occasion: Label = None,
    category: Label = None,
    responder: str | None = None,
    exposure: str | None = None,
    margin: float | None = None,
    level: float = 0.95,
    models: Sequence[str] | None = None,
    primary: str | None = None,
    after_dropout: AfterDropout | None = None,
    delta: Delta | None = None,
    delta_per: str | None = None,
    covariance: str | Sequence[str] = "us",
    covariance_by_arm: bool = False,
    df: str = "satterthwaite",
    imputer: str = "latent Markov",
    states: int | None = None,
    random: str | bool | None = None,
    variance: str = "rubin",
    m: int | None = None,
    bounds: Bounds | None = None,
    missing: str = "error",
    link: str | None = None,
    trials: str | None = None,
    occasions: str | Sequence[Label] | None = None,
    wide: Sequence[str] = (),
    constant: Sequence[str] = (),
    weights: str | None = None,
    sampling_weights: str | None = None,
    censored: str | None = None,
    exit_reason: str | None = None,
    terminal: Sequence[Label] = (),
    starts: int | None = None,
    seed: Seed = None,
    workers: Workers = None,
    progress: bool = True,
) -> TrialAnalysis:
    """A trial's treatment effect by its analysis plan, and under other assumptions about dropout.

    Observed responses are kept, and a model supplies only the missing ones. Each completed data set
    gets an ANCOVA, or a logistic or log-linear regression that is standardised over the baseline.

    Parameters
    ----------
    {data}
    response : str
        The column of responses.
    {subject}
    {time}
    by : str
        The column of arms.
    reference : label, optional
        The control arm. By default it is the first in sorted order.
    adjust : list of str
        The baseline columns of the analysis, or terms such as ``"C(site)"``.
    formula : str, optional
        The mean model of the MMRM and of the imputers, such as ``"(arm + base) * week + region"``.
        The time is a factor in it. By default the arm and each term of ``adjust`` have an effect
        for each visit, but for terms of over two columns, or with a level that a visit lacks.
    family : str, optional
        As for ``LatentMarkov``. By default a response is yes or no, or else continuous, or with an
        ``exposure`` negative binomial.
    population : {"all", "observed"}
        Everybody in the data, or only those with a response.
    event : str, optional
        A column with each subject's intercurrent event, which is empty if they had none.
    event_time : str, optional
        A column with the first time that the event affects. Without it, an event affects the
        visits after the subject's last response.
    strategies : dict or str, optional
        For each event, or for all: ``"hypothetical"``, ``"treatment_policy"``,
        ``"jump_to_reference"``, ``"copy_reference"``, ``"copy_increments"``,
        ``"retrieved_dropout"``, or the value that the response takes from then on, which is the
        composite strategy. This adds the row ``by event``.
    kind : {"difference", "ratio"}
        How an arm's mean is compared with the reference's.
    occasion : label or list, optional
        The time of the comparison, or several to average over. By default it is the last.
    {category}
    responder : str, optional
        A condition on the response and the baseline, such as ``"change <= -0.5 * base"``. The share
        for whom it holds is compared.
    exposure : str, optional
        A column with the time, or other amount, that each count is a count in. Rates are compared.
    margin : float, optional
        The effect that would be inferior, on the scale of the estimate. It is the null of a
        one-sided test and of the tipping point, and the side that it lies on is the worse one.
    {level}
    models : list of str, optional
        The rows, from ``"complete cases"``, ``"MMRM"``, ``"ignorable"``, ``"M2"``, ``"M1"``,
        ``"appendix"``, ``"joint"``, ``"jump to reference"``, ``"copy reference"`` and
        ``"copy increments"``. By default, all that suit the response.
    primary : str, optional
        The row that leads the output, and that the tipping point starts from. By default it is the
        first of ``"by event"``, ``"ignorable"`` and ``"MMRM"`` that the table has.
    after_dropout : dict, optional
        A reference-based rule for each ``exit_reason``. This adds the row ``by reason``.
    delta : float or dict, optional
        A shift of the primary row's imputations after an event or after leaving, as for ``impute``.
        This adds the row ``delta``.
    delta_per : {"visit", "time"}, optional
        Makes a delta grow: it is added once for each visit, or each unit of time, since the event
        or since leaving. This holds in the tipping point too.
    covariance : str or list of str, default "us"
        The MMRM's: ``"us"``, ``"toeph"``, ``"ar1h"`` or ``"cs"``. Of a list, the first that
        converges is used.
    covariance_by_arm : bool, default False
        Whether each arm has a covariance of its own.
    df : {"satterthwaite", "kenward-roger"}
        The small-sample method of the MMRM row.
    imputer : {"latent Markov", "MMRM"}
        The model behind the ignorable, reference-based and ``by event`` rows.
    states : int, optional
        The number of hidden states. By default the imputations range over the numbers whose AIC
        the data cannot tell apart.
    random : bool or str, optional
        The imputation model's random effects, as for ``LatentMarkov``. By default AIC decides on an
        intercept, and unless ``states`` is given, on an intercept and a slope in place of states.
    variance : {"rubin", "jackknife", "bootstrap"}
        Multiple imputation, or conditional-mean imputation with subjects resampled.
    m : int, optional
        The number of imputations, by default 200, or of bootstrap resamples, by default 500.
    bounds : (float, float), optional
        The lowest and highest response that can be imputed. Either can be None.
    missing : {"error", "mean", "drop", "carry"}
        What an empty covariate does. ``"mean"`` gives an empty baseline the mean of all arms, or a
        level of its own. ``"drop"`` leaves out the subject, or for a covariate of ``formula`` that
        changes, the visit. ``"carry"`` gives such a covariate the subject's last value.
    link : str, optional
        The link of the imputation model, where the family has a choice.
    trials : str, optional
        The column with the number of trials of a binomial response.
    occasions : list or "sequence", optional
        The planned times in order, or ``"sequence"`` to number each subject's visits. By default,
        they are the distinct times in the data.
    {wide}
    {constant}
    {weights}
    sampling_weights : str, optional
        A column of survey weights for subjects. The variance is then the bootstrap's.
    censored : str, optional
        A yes-or-no column that marks follow-up that ended by design. No rule or delta reaches it.
    {exit_reason}
    terminal : list
        The exit reasons after which no response exists, such as ``["death"]``.
    starts : int, optional
        The number of random starts of each latent Markov model.
    {seed}
    {workers}
    {progress}

    Returns
    -------
    TrialAnalysis
        Print it, or pass it to ``write_report``. Its ``table`` and ``by_visit`` have a line for each
        row and compared arm, with the columns that ``Sensitivity`` describes.

    Examples
    --------
    {example analysis}
    >>> analysis.table["model"].tolist()
    ['MMRM', 'jump to reference']
    """
    plan = {name: value for name, value in locals().items() if name not in _NOT_OF_THE_PLAN}
    plan["seed"] = resolve_seed(seed)
    prepared, cautions = _read(data, plan)
    study = _study(prepared, plan)
    names, primary = _row_names(study, plan)
    rows = _rows(study, primary, plan, workers)
    tables = imputed_tables(names, rows, progress)
    results = results_behind(rows, names)
    rows.searching.let_go_of_cluster()

    cautions += study.cautions
    if rows.uses_reference(names):
        cautions += reference_cautions(study.trial.arms, reference, prepared)
    cautions += tables.cautions
    warn_all(cautions)
    further = Further(rows, estimated(tables), has_own_m=m is not None)
    notes = [*method_notes(rows, estimated(tables)), *prepared.panel.notes]
    return TrialAnalysis(
        table=tables.at_occasion,
        by_visit=tables.by_visit,
        results=results,
        effect=study.estimand.in_words(),
        null=study.estimand.null,
        warnings=cautions,
        seed=plan["seed"],
        notes=[*notes, *p_value_notes(study.estimand), UNTESTABLE, f"Seed {plan['seed']}."],
        primary=primary,
        estimand=estimand_in_words(study, primary),
        disposition=disposition(study),
        dropout=dropout_by_arm(study.trial),
        states=0 if further.search is None else further.search.plausible[0].states,
        by=by,
        reference=str(study.estimand.reference),
        level=level,
        plan=plan,
        versions=installed_versions(),
        test_notes=p_value_notes(study.estimand),
        further=further,
    )
