"""Does dropout change my conclusion? One effect under several assumptions about dropout."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayeslm.analysis.dropout_models import CHAINS, chain_arguments, variant
from bayeslm.analysis.estimating import check_options, estimate_with
from bayeslm.analysis.imputation.after_dropout import Strategy, reference_doubts
from bayeslm.analysis.trial.assumptions import (
    ESTIMATORS,
    REFERENCE_BASED,
    ImputedRows,
    Row,
    check_models,
    check_no_at,
    grouped,
    own_warnings,
    tabulate,
)
from bayeslm.analysis.trial.estimator import Estimator
from bayeslm.analysis.trial.imputation_model import ImputationModels
from bayeslm.analysis.trial.model_based import CAVEAT, model_based_row
from bayeslm.data.names import quoted
from bayeslm.errors import InputError, check_choice, check_kind, warn_all, warnings_held
from bayeslm.forecast.unseen import Bounds
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Result
from bayeslm.results.presentation.summary import Summarised, Summary, Table, digits_for, number
from bayeslm.running.seeds import resolve_seed
from bayeslm.type_names.aliases import Label, Seed

MODELS = ("complete cases", *CHAINS)
UNTESTABLE = (
    "The observed data cannot tell missing at random from missing not at random: each row rests on "
    "an assumption that they cannot test, and agreement between rows does not prove any of them."
)


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Summarised):
    table: pd.DataFrame
    results: dict[str, Result]
    effect: str
    null: float
    warnings: list[str]
    seed: int
    notes: list[str]

    @property
    def digits(self) -> int:
        return digits_for(self.table["se"].min())

    @property
    def shown(self) -> Table:
        columns = ["label", "arm", "estimate", "se", "lower", "upper", "p", "mc_error"]
        table = self.table[columns].rename(columns={"label": "assumption", "mc_error": "MC error"})
        return Table(
            self.effect,
            with_p_values(table if table["arm"].nunique() > 1 else table.drop(columns="arm")),
            self.digits,
        )

    def summary(self) -> Summary:
        return Summary(
            "Sensitivity to the dropout assumption", self.notes, [self.shown], self.warnings
        )


def with_p_values(table: pd.DataFrame) -> pd.DataFrame:
    """So that a small one does not print as 0."""
    return table.assign(p=["<0.001" if p < 0.001 else number(p, 3) for p in table["p"]])


def results_behind(rows: ImputedRows, names: Collection[str]) -> dict[str, Result]:
    """The fits by row. That of the complete cases is their GLM at the occasion."""
    estimand, results = rows.estimator.estimand, dict[str, Result]()
    if "complete cases" in names:
        structure, own = (
            estimand.structure,
            estimand.structure.designs[estimand.outcome.index].formula,
        )
        panel, terms = structure.panel, " + ".join([rows.models.arm, *estimand.baseline.terms])
        seen = panel.rows[
            (panel.cells.occasion == estimand.occasion) & panel.rows[own.name].notna()
        ]
        with suppress(InputError), warnings_held():  # The row itself does without it.
            results["complete cases"] = LatentMarkov(
                f"{quoted(own.name)} ~ {terms}", seen, subject=panel.subject, time=panel.time,
                states=1, family=own.spec.family, link=own.spec.link, trials=own.spec.trials,
                weights=structure.spec.weights,
            ).fit(seed=rows.estimator.seed, progress=False)  # fmt: skip
    return results | {str(name): fit for name, fit in rows.fits.items()}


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
    models: Sequence[str] = MODELS,
    after_dropout: Strategy | None = None,
    estimator: str = "imputation",
    imputer: str = "latent Markov",
    variance: str = "rubin",
    m: int | None = None,
    bounds: Bounds | None = None,
    at: Mapping[str, Label] | None = None,
    method: str | None = None,
    level: float = 0.95,
    seed: Seed = None,
    **options: Any,
) -> Sensitivity:
    """The contrast between the arms of ``by`` under each of ``models``, at ``occasion`` or the last.

    The observed responses stay. The model, with arm by occasion and the arm in the chain added,
    supplies the missing ones, and the completed data are analysed with ``adjust`` as covariates.
    ``variance`` is ``"rubin"``, ``"bootstrap"`` or ``"jackknife"``, over ``m`` data sets.
    ``after_dropout`` adds a row with a rule for each reason for leaving, as in ``impute``.
    ``estimator="model"`` gives the unchanged model's own ``contrasts`` instead, and takes ``at``.
    ``method`` is by default ``"map"``, or ``"ml"`` for that estimator. ``options`` go to ``fit`` or
    ``sample``.
    """
    check_kind("model", model, LatentMarkov, "a LatentMarkov, which it fits several ways")
    names, structure, seed = (
        check_models(models, after_dropout),
        model.structure,
        resolve_seed(seed),
    )
    check_choice("estimator", estimator, ESTIMATORS)
    check_options("sensitivity", method, options)
    check_no_at(at, estimator == "imputation")
    if any("S" in formula.covariates for formula in structure.formulas.responses):
        raise InputError(
            "sensitivity is not supported with S in formula or varying: it varies how S enters "
            "the model."
        )
    options["seed"], candidates = (
        seed,
        ImputationModels(structure.prepared, by, adjust, model.priors, estimator == "model"),
    )
    estimand = candidates.estimand(
        kind, occasion, reference=reference, response=response, category=category, level=level
    )
    calibrated = Estimator.choose(estimand, variance, m, bounds, seed, options.get("workers"))
    rows = ImputedRows(candidates, calibrated, imputer, method, options, by_reason=after_dropout)

    def from_the_model(name: str) -> Row:
        if name in REFERENCE_BASED:
            raise InputError("It needs estimator='imputation'.")
        if name not in CHAINS:
            return rows(name)
        with warnings_held():
            changed = variant(model, chain_arguments(structure.spec, name, f"1 + {quoted(by)}"))
            result = rows.fits[name] = estimate_with(changed, method or "ml", **options)
        table, doubts = model_based_row(result, estimand, at)
        return table, own_warnings(result) + doubts

    table, by_row = tabulate(names, rows if estimator == "imputation" else from_the_model, estimand)
    doubts = list(dict.fromkeys(candidates.doubts)) + grouped(by_row)
    notes = [CAVEAT]
    if estimator == "imputation":
        notes, doubts = (
            rows.notes(names),
            estimand.baseline.doubts(estimand.structure, estimand.arms) + doubts,
        )
    unused = {"se": options.get("se") == "robust"}
    if estimator == "model":
        unused = {
            "imputer": imputer == "MMRM",
            "variance": variance != "rubin",
            "bounds": bool(bounds),
        }
    doubts += [
        f"With estimator='{estimator}', {name} has no effect on the rows of the latent Markov models."
        for name, given in unused.items()
        if given
    ]
    doubts += reference_doubts(estimand.arms, reference) if {*names} & {*REFERENCE_BASED} else []
    warn_all(doubts)
    notes = [*notes, UNTESTABLE, f"Seed {seed}."]
    results = results_behind(rows, names)
    return Sensitivity(table, results, estimand.in_words(), estimand.null, doubts, seed, notes)
