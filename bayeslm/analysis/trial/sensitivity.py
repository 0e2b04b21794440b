"""Does dropout change my conclusion? One effect under several assumptions about dropout."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bayeslm.analysis.dropout_models import CHAINS
from bayeslm.analysis.estimating import check_options
from bayeslm.analysis.imputation.after_dropout import AfterDropout, reference_cautions
from bayeslm.analysis.imputation.estimand import Question
from bayeslm.analysis.imputation.events import EventPlan, Strategies
from bayeslm.analysis.imputation.mixed_model import MixedModelPlan
from bayeslm.analysis.trial.comparison import Sensitivity, results_behind
from bayeslm.analysis.trial.methods import UNTESTABLE, method_notes, p_value_notes
from bayeslm.analysis.trial.model_based import CAVEAT, ModelRows
from bayeslm.analysis.trial.row_names import checked_rows
from bayeslm.analysis.trial.rows import RowPlan, Rows
from bayeslm.analysis.trial.state_search import Searching
from bayeslm.analysis.trial.study import Study, roles_for
from bayeslm.analysis.trial.tables import Tables, estimated, imputed_tables, make_rows, tabulate
from bayeslm.analysis.trial.variance import choose_variance
from bayeslm.analysis.trial.whole_trial import analyse_trial
from bayeslm.assembly.structure import Structure
from bayeslm.errors import Caution, InputError, check_choice, check_kind, warn_all
from bayeslm.forecast.unseen import Bounds
from bayeslm.help_text import documented
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Result
from bayeslm.running.parallel import Workers
from bayeslm.running.seeds import resolve_seed
from bayeslm.type_names.aliases import Label, Seed

MODELS = ("complete cases", *CHAINS)
ESTIMATORS = ("imputation", "model")


def check_no_at(at: Mapping[str, Label] | None) -> None:
    """An estimator that keeps the observed responses cannot set covariates."""
    if at:
        raise InputError(
            "at cannot set covariates here, because the observed responses are kept. To remove an "
            f"imbalance at baseline, pass adjust={list(at)}."
        )


def imputation_model_cautions(structure: Structure, rows: Rows) -> list[str]:
    """Where the imputation models are not the user's own, and a reminder to adjust."""
    cautions = [caution for search in rows.searches for caution in search.models.cautions]
    if structure.spec.fixed:
        sentence = "The imputation model fixes no parameter. estimator='model' keeps yours."
        cautions.append(Caution("imputation_model_differs", sentence))
    return list(dict.fromkeys(cautions))


def _unused_cautions(estimator: str, **given: bool) -> list[Caution]:
    return [
        Caution(
            "argument_unused",
            f"With estimator='{estimator}', {name} has no effect on the rows of the latent Markov "
            "models.",
        )
        for name, is_given in given.items()
        if is_given
    ]


class _Answer(NamedTuple):
    tables: Tables
    results: dict[str, Result]
    notes: list[str]
    cautions: list[str]


def _by_imputation(model: LatentMarkov, rows: Rows, names: list[str], progress: bool) -> _Answer:
    tables = imputed_tables(names, rows, progress)
    cautions = rows.estimand.baseline.doubts(model.structure, rows.study.trial.arms)
    cautions += imputation_model_cautions(model.structure, rows)
    notes = method_notes(rows, estimated(tables))
    return _Answer(tables, results_behind(rows, names), notes, cautions)


def _by_the_model(
    model: LatentMarkov,
    rows: Rows,
    names: list[str],
    progress: bool,
    at: Mapping[str, Label] | None,
) -> _Answer:
    model_rows = ModelRows(model, rows, at)
    tables = tabulate(make_rows(names, model_rows.row, progress), rows.estimand)
    return _Answer(tables, results_behind(rows, names) | model_rows.results, [CAVEAT], [])


@documented(analyse_trial)
def sensitivity(
    model: LatentMarkov,
    by: str,
    kind: str = "difference",
    *,
    adjust: Sequence[str] = (),
    occasion: Label = None,
    reference: Label = None,
    response: str | None = None,
    category: Label = None,
    responder: str | None = None,
    margin: float | None = None,
    population: str = "all",
    event: str | None = None,
    event_time: str | None = None,
    strategies: Strategies | None = None,
    models: Sequence[str] = MODELS,
    after_dropout: AfterDropout | None = None,
    estimator: str = "imputation",
    imputer: str = "latent Markov",
    covariance: str | Sequence[str] = "us",
    covariance_by_arm: bool = False,
    df: str = "satterthwaite",
    variance: str = "rubin",
    m: int | None = None,
    bounds: Bounds | None = None,
    at: Mapping[str, Label] | None = None,
    method: str | None = None,
    level: float = 0.95,
    starts: int | None = None,
    seed: Seed = None,
    workers: Workers = None,
    progress: bool = True,
    **options: Any,
) -> Sensitivity:
    """The contrast between arms under several assumptions about dropout, from a model of your own.

    The observed responses stay. Your model, with the arm by occasion and the arm in the chain
    added, supplies the missing ones, and the completed data are analysed as in ``analyse_trial``.
    An offset in a log-linear formula is the exposure, so that rates are compared.

    Parameters
    ----------
    model : LatentMarkov
        The model whose formula, family and number of states every row keeps.
    {by}
    {kind}
    {adjust}
    {occasion}
    {reference}
    response : str, optional
        Which response to use, if the model has several.
    {category}
    {responder}
    {margin}
    {population}
    {event}
    {event_time}
    {strategies}
    models : list of str
        The rows, from those of ``analyse_trial``. By default the completers and the five chains.
    {after_dropout}
    estimator : {"imputation", "model"}
        ``"model"`` gives the unchanged model's own ``contrasts`` under each chain instead.
    {imputer}
    {covariance}
    {covariance_by_arm}
    {df}
    {variance}
    {m}
    {bounds}
    at : dict, optional
        With ``estimator="model"``, values that covariates take for everybody.
    method : {"map", "ml", "em", "nuts"}, optional
        How the models are estimated. By default ``"map"``, or ``"ml"`` with ``estimator="model"``.
    {level}
    {starts}
    {seed}
    {workers}
    {progress}
    **options
        Further arguments of ``fit``, or with ``method="nuts"`` of ``sample``.

    Returns
    -------
    Sensitivity
        Its ``table`` and ``by_visit`` have a line for each row and compared arm.

    Examples
    --------
    {example model}
    >>> found = blm.sensitivity(
    ...     model, "arm", adjust=["base"], models=["MMRM", "M1"], m=3, starts=1, seed=1
    ... )
    >>> found.table["model"].tolist()
    ['MMRM', 'M1']
    """
    check_kind("model", model, LatentMarkov, "a LatentMarkov, which it fits several ways")
    check_choice("estimator", estimator, ESTIMATORS)
    check_options("sensitivity", method, options)
    names = checked_rows(models, after_dropout=after_dropout, strategies=strategies)
    structure = model.structure
    if any("S" in formula.covariates for formula in structure.formulas.responses):
        raise InputError(
            "sensitivity is not supported with S in formula or varying: it varies how S enters "
            "the model."
        )
    imputes = estimator == "imputation"
    if imputes:
        check_no_at(at)
    seed = resolve_seed(seed)
    question = Question(
        kind=kind,
        occasion=occasion,
        reference=reference,
        category=category,
        responder=responder,
        margin=margin,
        level=level,
    )
    roles = roles_for(
        structure.prepared,
        question,
        by=by,
        adjust=adjust,
        events=EventPlan(event, event_time, strategies),
        population=population,
        keeps_baseline_visit=not imputes,
    )
    study = Study.of(structure.prepared, roles, question, response)
    rows = Rows(
        study,
        choose_variance(study.estimand, variance, m, bounds, seed),
        Searching(seed=seed, workers=workers, starts=starts, method=method, options=options),
        RowPlan(
            imputer=imputer,
            mmrm=MixedModelPlan.of(covariance, covariance_by_arm, df),
            after_dropout=after_dropout,
            priors=model.priors,
        ),
    )
    if imputes:
        tables, results, notes, cautions = _by_imputation(model, rows, names, progress)
        cautions += _unused_cautions(estimator, se=options.get("se") == "robust")
    else:
        tables, results, notes, cautions = _by_the_model(model, rows, names, progress, at)
        cautions += _unused_cautions(
            estimator, imputer=imputer == "MMRM", variance=variance != "rubin", bounds=bool(bounds)
        )
    if rows.uses_reference(names):
        cautions += reference_cautions(study.trial.arms, reference, structure.prepared)
    cautions = [*study.cautions, *cautions, *tables.cautions]
    warn_all(cautions)
    return Sensitivity(
        table=tables.at_occasion,
        by_visit=tables.by_visit,
        results=results,
        effect=study.estimand.in_words(),
        null=study.estimand.null,
        warnings=cautions,
        seed=seed,
        notes=[*notes, *p_value_notes(study.estimand), UNTESTABLE, f"Seed {seed}."],
    )
