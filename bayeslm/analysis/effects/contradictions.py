"""Whether the data contradict the model behind a marginal mean or a contrast."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.analysis.dropout_models import arm_in_chain
from bayeslm.analysis.effects.arms import Arms, arm_term
from bayeslm.analysis.effects.population import Combine, Population
from bayeslm.assembly.structure import Structure
from bayeslm.data.formulas.model_formulas import parse_formulas
from bayeslm.data.names import quoted
from bayeslm.data.panel.panel import Panel
from bayeslm.errors import Caution, InputError, counted
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.outcome import Outcome
from bayeslm.inference.log_density import Target, make_prior
from bayeslm.inference.maximum.optimise import climb
from bayeslm.inference.maximum.starts import soften_chain
from bayeslm.likelihood import logspace
from bayeslm.results.base import Result
from bayeslm.results.intervals import Interval
from bayeslm.running.parallel import one_blas_thread
from bayeslm.type_names.aliases import Options
from bayeslm.type_names.arrays import Floats

# The chance of each warning when the model is right.
_ALARM = 0.01
_ONE_SIDED_ALARM = 0.025


def _or_instead(structure: Structure) -> str:
    """The other way out, which needs a grid of occasions."""
    if structure.spec.continuous:
        return ""
    return " Or use sensitivity, which keeps the observed responses."


def _arm_by_time(panel: Panel, arms: Arms) -> str:
    time = quoted(panel.time) if panel.continuous else f"C({quoted(panel.time)})"
    return f"{arm_term(panel, arms)} * {time}"


def _mode_loglik(structure: Structure, result: Result) -> float:
    """The log-likelihood at the nearest mode of a model that contains the result's.

    Priors keep it off the boundary.
    """
    parameters = structure.parameters
    theta = pd.Series(result.theta, result.structure.parameters.labels)
    theta = theta.reindex(parameters.labels, fill_value=0.0)
    target = Target(structure.problem, make_prior(parameters, {}))
    with one_blas_thread():
        start = soften_chain(parameters, parameters.values(theta.to_numpy()))
        return target.fused(climb(target, start, 1e-8).values)[0]


def _p_arms_differ(result: Result, changes: Options) -> float:
    """The p-value of a likelihood-ratio test of the arm in the chain."""
    structure = result.structure
    spec = replace(structure.spec, **changes)
    larger = Structure(replace(structure.prepared, spec=spec, formulas=parse_formulas(spec)))
    gain = _mode_loglik(larger, result) - _mode_loglik(structure, result)
    added = larger.n_params - structure.n_params
    return float(special.chdtrc(added, max(2 * gain, 0))) if added > 0 else 1.0


def _p_lasting_differences(result: Result, outcome: Outcome) -> float:
    """The p-value of whether what the states left of a subject's earlier responses predicts the next."""
    problem = result.structure.resolved(result.structure.problem)
    response = problem.outcomes[outcome.index]
    params = problem.layout.split(result.values).responses[outcome.index]
    by_state = outcome.mean(response.family, *response.predictors(problem.space, params))
    y = outcome.of_responses(response.y, response.trials)
    before, after = logspace.forecast_states(problem, result.values)
    surprises = np.nan_to_num(y - (by_state.T * before[response.cells]).sum(axis=1))
    residuals = np.nan_to_num(y - (by_state.T * after[response.cells]).sum(axis=1))
    subjects = problem.subject_of[response.cells]
    earlier = pd.Series(residuals).groupby(subjects).cumsum().to_numpy() - residuals
    scores = np.bincount(subjects, surprises * earlier, len(problem.weights))
    weights = problem.weights
    counts = weights**2 if result.structure.spec.sampling_weights else weights
    spread = np.sqrt(counts @ scores**2)
    return float(special.ndtr(-(weights @ scores) / spread)) if spread else 1.0


def _same_effect_within_states(population: Population) -> list[str]:
    structure = population.result.structure
    arms = population.arms
    if not _one_effect_for_all_occasions(structure, arms, population.outcome.index):
        return []
    p = _p_lasting_differences(population.result, population.outcome)
    if p >= _ONE_SIDED_ALARM:
        return []
    sentence = (
        f"Subjects differ in more than their states (p = {p:.1g}), but only the states let the "
        f"effect of {arms.name} change in time. Add {_arm_by_time(structure.panel, arms)}."
    )
    return [Caution("lasting_differences", sentence + _or_instead(structure))]


def _one_chain_for_all_arms(population: Population) -> list[str]:
    """Warnings that the effect is estimated within states, which is safe only if they are real."""
    result = population.result
    arms = population.arms
    spec = result.structure.spec
    changes = arm_in_chain(spec, str(arms.name), arm_term(result.structure.panel, arms))
    if not changes and spec.states > 1:
        return _same_effect_within_states(population)
    p = 1.0
    if spec.states > 1 and not spec.sampling_weights:
        p = _p_arms_differ(result, changes)
    finding = "The arms differ in their states"
    if p >= _ALARM:
        p = _p_lasting_differences(result, population.outcome)
        finding = "Subjects differ in more than their states"
        if p >= _ONE_SIDED_ALARM:
            return []
    where = ""
    if spec.states == 1:
        changes = {"states": 3, "initial": arms.name, "transition": arms.name}
    elif len(changes) == 1 and spec.transition:
        where = f" of {next(iter(changes))}"
    arguments = ", ".join(f"{name}={value!r}" for name, value in changes.items())
    sentence = (
        f"{finding} (p = {p:.1g}), but the chain leaves {arms.name} out{where}. This can be far "
        f"off, and its interval too narrow. Fit it with {arguments}."
    )
    return [Caution("arm_not_in_chain", sentence + _or_instead(result.structure))]


def surprises(population: Population) -> Floats:
    """(subjects, occasions) each response, or its mean given the others, less the model's mean."""
    result = population.result
    outcome = population.outcome
    as_fitted = population.forecast
    if population.at:
        times = list(population.occasions)
        as_fitted = Forecast.of(result.structure, times=times, given_data=False)
    given_data = replace(as_fitted, given_data=True)
    asked = given_data.with_values(population.at).mixture(result.values, outcome.index)
    prior = population.forecast.mixture(result.values, outcome.index)
    if population.at:  # It sets the responses' covariates alone, as it did for the other side.
        prior = replace(asked, probs=as_fitted.mixture(result.values, outcome.index).probs)
    response = given_data.rows.problem.outcomes[outcome.index]
    seen = outcome.of_responses(response.y, response.trials)
    residuals = seen - as_fitted.mixture(result.values, outcome.index).mean(outcome)
    expected = asked.mean(outcome) - prior.mean(outcome)
    return as_fitted.table(np.where(np.isnan(seen), expected, residuals))


def _means_miss(population: Population, combine: Combine, found: Interval) -> list[str]:
    """Warnings from Hausman's test, against the same quantity with the observed responses kept."""
    structure = population.result.structure
    parts = population.by_subject(population.result.values)
    completed = parts.copy()
    completed[0, 0] += surprises(population)
    with np.errstate(all="ignore"):
        theirs = combine(population.means(completed, population.weights))
        ours = combine(population.means(parts, population.weights))
        variance = population.sampling_variance(combine, completed)
        # Two estimated variances can be nearly equal by chance.
        variance = np.maximum(variance - found.se.reshape(ours.shape) ** 2, variance / 3)
        z = np.nan_to_num(np.abs(theirs - ours) / np.sqrt(variance), posinf=0.0)
    z[:, len(structure.panel.occasions) :] = 0.0
    worst = np.unravel_index(z.argmax(), z.shape)
    if 2 * special.ndtr(-z[worst]) * z.size > _ALARM:
        return []
    panel = structure.panel
    arms = population.arms
    terms = f"C({quoted(panel.time)})"
    if arms.name:
        terms = f"{arm_term(panel, arms)} * {terms} in the formula, and {arms.name} in the chain"
    sentence = (
        f"The fitted means miss the observed ones: at {panel.occasion_name} "
        f"{panel.occasions[worst[1]]} the model gives {ours[worst]:.3g}, and the data, completed "
        f"by it, {theirs[worst]:.3g}. Fit it with {terms}."
    )
    return [Caution("means_miss", sentence + _or_instead(structure))]


def _one_effect_for_all_occasions(structure: Structure, arms: Arms, index: int) -> bool:
    """Whether the formula gives the arm no way to have another effect at another time."""
    panel = structure.panel
    formula = structure.formulas.responses[index]
    if len(panel.occasions) == 1 or arms.name in formula.varying.columns:
        return False
    changing = {n for n in formula.covariates if n != "S" and panel.constant_within(n) != "subject"}
    for term in formula.shared.terms:
        factors = [formula.shared.factors.get(factor.expr) for factor in term.factors]
        columns = {name for factor in factors if factor for name in factor.columns}
        if arms.name in columns and columns & changing:
            return False
    groups = [arms.of_subject[panel.cells.subject], panel.cells.occasion]
    for name in changing - {panel.time}:  # An interaction may have been made by hand.
        by_arm_and_time = panel.rows[name].groupby(groups).nunique().max() == 1
        if by_arm_and_time and panel.constant_within(name) is None:
            return False
    return True


def constant_effect(structure: Structure, arms: Arms, index: int) -> list[str]:
    """A warning, if the model cannot let the arm's effect change in time."""
    in_chain = any(arms.name in part.covariates for part in structure.chain.parts)
    has_lag = structure.formulas.has_lag(structure.outcomes[index].formula)
    if in_chain or has_lag or not _one_effect_for_all_occasions(structure, arms, index):
        return []
    sentence = (
        f"The formula forces the effect of {arms.name} on the linear predictor to be constant in "
        f"time. To let it change, add {_arm_by_time(structure.panel, arms)}."
    )
    return [Caution("constant_effect", sentence)]


def unseen_deaths(structure: Structure) -> list[str]:
    """A warning, if there are terminal exits and nothing models those that were not seen."""
    timeline = structure.panel.timeline
    if not timeline.has_terminal or structure.hazard is not None:
        return []
    lost = (timeline.visited < len(structure.panel.occasions)) | structure.spec.continuous
    count = int((lost & ~timeline.ended).sum())
    if not count:
        return []
    sentence = (
        f"Without hazard, {counted(count, 'subject')} whose follow-up ended for another reason "
        "count as alive ever after. The joint model (hazard='1') allows for their terminal exits."
    )
    return [Caution("unseen_deaths", sentence)]


def doubts_about(population: Population, combine: Combine, found: Interval) -> list[str]:
    """Every warning that the model may not suit these means or contrasts."""
    structure = population.result.structure
    arms = population.arms
    warnings = population.baseline.doubts(structure, arms, population.at)
    compares_arms = len(arms.levels) > 1
    if compares_arms:
        warnings += constant_effect(structure, arms, population.outcome.index)
    try:
        if population.counts_everybody:
            warnings += _means_miss(population, combine, found)
        if compares_arms:
            warnings += _one_chain_for_all_arms(population)
    except InputError as error:
        sentence = f"The model could not be checked against the data. {error}"
        warnings.append(Caution("model_unchecked", sentence))
    return warnings
