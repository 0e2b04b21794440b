"""Does dropout change my conclusion? One effect under several assumptions about dropout."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.aliases import Label, Seed
from bayeslm.analysis.dropout_models import CHAINS, chain_arguments, variant
from bayeslm.analysis.effects.arms import CONTRASTS, Arms, occasion_position
from bayeslm.analysis.effects.marginal import Population
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.analysis.estimating import estimate_with, warnings_kept_on_results
from bayeslm.errors import InputError, as_list, check_choice, check_kind, check_level, warn_all
from bayeslm.inference.maximum.estimation import METHODS
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Interval, Result
from bayeslm.results.summary import Summarised, Summary, Table
from bayeslm.seeds import resolve_seed

MODELS = ("complete cases", *CHAINS)
CAVEATS = (
    "The observed data cannot tell missing at random from missing not at random: each row rests on "
    "an assumption that they cannot test, and agreement between rows does not prove any of them.",
    "Coefficients are conditional on the hidden states, which differ between these models, so they "
    "are not comparable across rows. Compare the effect on the response scale.",
)


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Summarised):
    table: pd.DataFrame
    results: dict[str, Result]
    effect: str
    null: float
    warnings: list[str]
    seed: int

    def summary(self) -> Summary:
        table = self.table if self.table["arm"].nunique() > 1 else self.table.drop(columns="arm")
        return Summary(
            "Sensitivity to the dropout assumption",
            [*CAVEATS, f"Seed {self.seed}."],
            [Table(self.effect, table, 3)],
            self.warnings,
        )


def _candidate(model: LatentMarkov, name: str, by: str) -> LatentMarkov:
    if name != "complete cases":
        return variant(model, chain_arguments(model, name, hazard=f"1 + `{by}`"))
    structure, panel = model.structure, model.structure.panel
    stayed = panel.subjects[panel.lengths == panel.lengths.max()]
    completers = structure.data[structure.data[panel.subject].isin(stayed)]
    occasions = "sequence" if panel.in_sequence else list(panel.occasions)
    return variant(
        model,
        chain_arguments(model, "ignorable")
        | {"data": completers, "occasions": occasions, "dropout": None},
    )


def _coefficient(
    result: Result, outcome: Outcome, by: str, arm: Label, reference: Label
) -> dict[str, float]:
    """The arm's own coefficient, where one coefficient is the whole of its effect."""
    design = result.structure.designs[outcome.index]
    factors = design.encoder.terms.factors
    uses = [
        term
        for term in design.encoder.terms.terms
        if any(by in factors[f.expr].columns for f in term.factors if f.expr in factors)
    ]
    labels = [
        label
        for label in result.coef.index
        if label.removeprefix(f"{design.name}~") in (by, f"{by}[T.{arm}]", f"C({by})[T.{arm}]")
    ]
    in_chain = any(by in part.covariates for part in result.structure.chain.parts)
    first = Arms.of(result.structure.panel, by).levels[0]
    if len(uses) != 1 or not labels or in_chain or ("[T." in labels[0] and reference != first):
        return {"coef": np.nan, "coef_se": np.nan}
    units = 1.0 if "[T." in labels[0] else float(arm) - float(reference)
    return {"coef": units * result.coef[labels[0]], "coef_se": abs(units) * result.se[labels[0]]}


def _means_and_contrasts(
    population: Population, kind: str, reference: Label, t: int, level: float
) -> Interval:
    combine, _, others = population.contrast(kind, reference)
    scales = [population.outcome.scale] * (len(others) + 1)
    scales += ["log" if kind == "ratio" else "identity"] * len(others)
    return population.interval(
        lambda means: np.vstack([means, combine(means)])[:, t], level, scales
    )


def sensitivity(
    model: LatentMarkov,
    by: str,
    kind: str = "difference",
    *,
    occasion: Label = None,
    reference: Label = None,
    response: str | None = None,
    category: Label = None,
    models: Sequence[str] = MODELS,
    method: str = "ml",
    level: float = 0.95,
    seed: Seed = None,
    **options: Any,
) -> Sensitivity:
    """The contrast between the arms of ``by`` under each model, at ``occasion`` or else the last.

    The responses, terms and number of states are the model's. ``options`` go to ``fit`` or
    ``sample``.
    """
    check_kind("model", model, LatentMarkov, "a LatentMarkov, which it fits several ways")
    models = as_list(models)
    structure, seed = model.structure, resolve_seed(seed)
    check_level(level)
    check_choice("kind of contrast", kind, CONTRASTS)
    check_choice("method", method, (*METHODS, "nuts"))
    for name in models or [""]:
        check_choice("model", name, MODELS)
    if any("S" in formula.covariates for formula in structure.formulas.responses):
        raise InputError(
            "sensitivity is not supported with S in formula or varying: it varies how S enters "
            "the model."
        )
    outcome, arms = Outcome.choose(structure, response, category), Arms.of(structure.panel, by)
    (base, others), occasions = arms.against(reference), structure.panel.occasions
    t = occasion_position(structure.panel, occasion)

    rows, results, doubts, failure = [], dict[str, Result](), list[str](), None
    for name in models:
        try:
            with warnings_kept_on_results():
                result = estimate_with(_candidate(model, name, by), method, seed=seed, **options)
            population = Population(
                result, by, Outcome.choose(result.structure, response, category)
            )
            if population.arms.levels != arms.levels:
                raise InputError("An arm has no subjects.")
            found = _means_and_contrasts(population, kind, reference, t, level)
        except InputError as error:
            failure = error
            doubts.append(f"{name}: could not be estimated. {error}")
            rows += [{"model": name, "arm": arms.levels[arm]} for arm in others]
            continue
        results[name] = result
        doubts += [
            f"{name}: {warning}" for warning in result.warnings if warning not in structure.warnings
        ]
        for position, arm in enumerate(others, start=len(arms.levels)):
            rows.append(
                {"model": name, "arm": arms.levels[arm], "subjects": result.n_subjects}
                | {"reference_mean": found.estimate[base], "arm_mean": found.estimate[arm]}
                | {key: column[position] for key, column in found._asdict().items()}
                | _coefficient(result, outcome, by, arms.levels[arm], arms.levels[base])
            )
    if failure is not None and not results:
        raise failure
    warn_all(doubts)
    compared = ", ".join(str(arms.levels[arm]) for arm in others)
    effect = (
        f"{kind.capitalize()} in {outcome.label} at {structure.panel.occasion_name} "
        f"{occasions[t]}, {by} {compared} against {arms.levels[base]}"
    )
    return Sensitivity(pd.DataFrame(rows), results, effect, float(kind == "ratio"), doubts, seed)
