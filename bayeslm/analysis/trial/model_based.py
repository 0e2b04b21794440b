"""The effect as the model itself gives it, with its means in place of every response."""

from collections.abc import Mapping

import numpy as np

from bayeslm.analysis.dropout_models import CHAINS, chain_arguments, variant
from bayeslm.analysis.effects.contradictions import doubts_about
from bayeslm.analysis.effects.population import Population
from bayeslm.analysis.estimating import estimate_with
from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.trial.estimator import Effect, Effects, mean_columns
from bayeslm.analysis.trial.row_names import AT_RANDOM_ROWS
from bayeslm.analysis.trial.rows import Row, Rows, own_warnings
from bayeslm.analysis.trial.variance import without_simulation
from bayeslm.data.names import quoted
from bayeslm.errors import InputError, warnings_held
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Result
from bayeslm.results.intervals import Interval
from bayeslm.type_names.aliases import Label

CAVEAT = (
    "These rows are the model's own contrasts. Unless it describes the data well, their intervals "
    "are too narrow. The default estimator keeps the observed responses."
)


def _coefficient(result: Result, estimand: Estimand, arm: Label) -> tuple[float, float]:
    """The arm's own coefficient and its error, where one coefficient is the whole of its effect."""
    by = str(estimand.trial.arms.name)
    design = result.structure.designs[estimand.trial.index]
    factors = design.encoder.terms.factors
    terms_with_arm = [
        term
        for term in design.encoder.terms.terms
        if any(by in factors[own.expr].columns for own in term.factors if own.expr in factors)
    ]
    spellings = (by, f"{by}[T.{arm}]", f"C({by})[T.{arm}]")
    labels = [own for own in result.coef.index if own.removeprefix(f"{design.name}~") in spellings]
    is_in_chain = any(by in part.covariates for part in result.structure.chain.parts)
    if len(terms_with_arm) != 1 or not labels or is_in_chain:
        return np.nan, np.nan
    label = labels[0]
    if label.endswith(f"[T.{arm}]"):
        units = 1.0 if estimand.base == 0 else np.nan  # A level's is against the first level.
    else:
        units = float(arm) - float(estimand.reference)
    return units * result.coef[label], abs(units) * result.se[label]


def _effect(result: Result, estimand: Estimand, at_visit: Interval) -> Effect:
    """From the intervals of the arms' means, and then of their contrasts, at one visit."""
    n_arms = len(estimand.trial.arms.levels)
    estimate, se, lower, upper = (part[n_arms:] for part in at_visit)
    if estimand.is_ratio:
        se = se / estimate
        estimate = np.log(estimate)
    columns = estimand.reported(without_simulation(estimate, se, np.inf, estimand.inference))
    coefficients = np.array([_coefficient(result, estimand, arm) for arm in estimand.compared])
    columns |= {"lower": lower, "upper": upper}
    columns |= {"coef": coefficients[:, 0], "coef_se": coefficients[:, 1]}
    means = mean_columns(estimand, at_visit.estimate, at_visit.se, result.n_subjects)
    return Effect(columns | means, [])


def _row(result: Result, estimand: Estimand, at: Mapping[str, Label] | None) -> Row:
    trial = estimand.trial
    population = Population(
        result, trial.arms.name, estimand.outcome, at=at, adjust=estimand.baseline.terms
    )
    contrast = population.contrast(estimand.question.kind, estimand.reference)[0]
    n_arms = len(trial.arms.levels)
    n_times = population.forecast.shape[1]
    scales = [estimand.outcome.scale] * n_arms
    scales += ["log" if estimand.is_ratio else "identity"] * len(estimand.others)
    both, cautions = population.interval(
        lambda means: np.vstack([means, contrast(means)]),
        estimand.question.level,
        np.repeat(scales, n_times).tolist(),
    )
    of_contrasts = Interval(*(part[n_arms * n_times :] for part in both))
    cautions += doubts_about(population, contrast, of_contrasts)
    effects: Effects = {}
    for visit, time in enumerate(population.forecast.occasions.get_indexer(trial.visits)):
        at_visit = Interval(*(part[time::n_times] for part in both))
        effects[(visit,)] = _effect(result, estimand, at_visit)
    return Row(effects, own_warnings(result) + cautions)


class ModelRows:
    """The rows of ``estimator="model"``: the user's model under each chain, changed no further."""

    def __init__(self, model: LatentMarkov, rows: Rows, at: Mapping[str, Label] | None) -> None:
        estimand = rows.estimand
        unsupported = {
            "event": rows.study.has_events,
            "responder": estimand.responder is not None,
            "An average over occasions": len(estimand.visits) > 1,
            "Leaving subjects out": len(rows.study.tidied.left_out) > 0,
        }
        for what, is_asked in unsupported.items():
            if is_asked:
                raise InputError(f"{what} is not supported with estimator='model'.")
        self.results: dict[str, Result] = {}
        self._model = model
        self._rows = rows
        self._at = at

    def row(self, name: str) -> Row:
        rows = self._rows
        if name not in CHAINS:
            if name not in AT_RANDOM_ROWS:
                raise InputError("It needs estimator='imputation'.")
            return rows.row(name)
        searching = rows.searching
        hazard = f"1 + {quoted(str(rows.study.trial.arms.name))}"
        with warnings_held():
            model = variant(self._model, chain_arguments(self._model.structure.spec, name, hazard))
            self.results[name] = estimate_with(
                model,
                searching.method or "ml",
                starts=searching.starts,
                seed=searching.seed,
                workers=searching.workers,
                progress=False,
                **searching.options,
            )
        return _row(self.results[name], rows.estimand, self._at)
