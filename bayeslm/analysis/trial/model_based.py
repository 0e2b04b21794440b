"""The effect as the model itself gives it, with its means in place of every response."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.analysis.effects.arms import Arms
from bayeslm.analysis.effects.contradictions import doubts_about
from bayeslm.analysis.effects.population import Population
from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.forecast.outcome import Outcome
from bayeslm.results.base import Result
from bayeslm.results.intervals import Interval
from bayeslm.type_names.aliases import Label

CAVEAT = (
    "These rows are the model's own contrasts. Unless it describes the data well, their intervals "
    "are too narrow. The default estimator keeps the observed responses."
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


def model_based_row(
    result: Result, estimand: Estimand, at: Mapping[str, Label] | None
) -> tuple[pd.DataFrame, list[str]]:
    by, kind, n_arms = str(estimand.arms.name), estimand.kind, len(estimand.arms.levels)
    population = Population(result, by, estimand.outcome, at=at, adjust=estimand.baseline.terms)
    combine, base, others = population.contrast(kind, estimand.reference)
    T = population.forecast.shape[1]
    t = population.forecast.occasions.get_loc(estimand.structure.panel.occasions[estimand.occasion])
    scales = [estimand.outcome.scale] * n_arms + ["log" if kind == "ratio" else "identity"] * len(
        others
    )
    both, doubts = population.interval(
        lambda means: np.vstack([means, combine(means)]),
        estimand.level,
        np.repeat(scales, T).tolist(),
    )
    doubts += doubts_about(population, combine, Interval(*(part[n_arms * T :] for part in both)))
    found = pd.DataFrame(both._asdict())[t::T]
    means, table = found["estimate"].to_numpy(), found[n_arms:]
    estimate, se = table["estimate"], table["se"]
    z = np.log(estimate) * estimate / se if kind == "ratio" else estimate / se
    coefficients = [
        _coefficient(result, estimand.outcome, by, arm, estimand.reference)
        for arm in estimand.compared
    ]
    table = table.assign(
        p=2 * special.ndtr(-z.abs()),
        df=np.inf,
        subjects=result.n_subjects,
        reference_mean=means[base],
        arm_mean=means[others],
        **pd.DataFrame(coefficients).to_dict("list"),
        **dict.fromkeys(("mc_error", "se_mc_error", "p_mc_error"), 0.0),
    )
    return table, doubts
