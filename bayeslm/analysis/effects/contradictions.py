"""Whether the data contradict the model behind a marginal mean or a contrast."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.analysis.dropout_models import arm_in_chain
from bayeslm.analysis.effects.arms import Arms, arm_term
from bayeslm.analysis.effects.means import expected
from bayeslm.analysis.effects.population import Combine, Population
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.assembly.grid import Grid
from bayeslm.assembly.structure import Structure
from bayeslm.data.formulas.model_formulas import parse_formulas
from bayeslm.data.names import quoted
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.errors import InputError, counted
from bayeslm.inference.log_density import Target, make_prior
from bayeslm.inference.maximum.optimise import climb
from bayeslm.inference.maximum.starts import soften_chain
from bayeslm.likelihood import logspace
from bayeslm.likelihood.course import state_probs
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.results.base import Result
from bayeslm.results.intervals import Interval
from bayeslm.running.parallel import one_blas_thread
from bayeslm.type_names.aliases import Options
from bayeslm.type_names.arrays import Floats

_ALARM, _ONE_SIDED_ALARM = 0.01, 0.025  # the chance of each warning when the model is right
_INSTEAD = "Or use sensitivity, which keeps the observed responses."


def _by_time(panel: Panel, arms: Arms) -> str:
    time = quoted(panel.time)
    return f"{arm_term(panel, arms)} * {time if panel.continuous else f'C({time})'}"


def _mode_loglik(structure: Structure, result: Result) -> float:
    """At the nearest mode of a model that contains the result's. Priors keep it off the boundary."""
    parameters, known = structure.parameters, result.structure.parameters
    theta = pd.Series(result.theta, known.labels).reindex(parameters.labels, fill_value=0.0)
    target = Target(structure.problem, make_prior(parameters, {}))
    with one_blas_thread():
        start = soften_chain(parameters, parameters.values(theta.to_numpy()))
        return target.fused(climb(target, start, 1e-8).values)[0]


def _p_arms_differ(result: Result, changes: Options) -> float:
    """A likelihood-ratio test of the arm in the chain."""
    structure = result.structure
    spec = replace(structure.spec, **changes)
    larger = Structure(replace(structure.prepared, spec=spec, formulas=parse_formulas(spec)))
    gain = _mode_loglik(larger, result) - _mode_loglik(structure, result)
    added = larger.n_params - structure.n_params
    return float(special.chdtrc(added, max(2 * gain, 0))) if added > 0 else 1.0


def _p_lasting_differences(result: Result, outcome: Outcome) -> float:
    """Whether what the states left of a subject's earlier responses predicts the next one."""
    problem, values = result.structure.resolved(result.structure.problem), result.values
    response = problem.outcomes[outcome.index]
    y, subject = (
        outcome.of_responses(response.y, response.trials),
        Cells.up_to(problem.lengths).subject[response.cells],
    )
    surprise, left = (
        y - expected(problem, outcome, values, probs.T)
        for probs in logspace.forecast_states(problem, values)
    )
    earlier = pd.Series(left).groupby(subject).cumsum().to_numpy() - left
    scores = np.bincount(subject, surprise * earlier, len(problem.weights))
    spread = np.sqrt(
        problem.weights ** (2 if result.structure.spec.sampling_weights else 1) @ scores**2
    )
    return float(special.ndtr(-(problem.weights @ scores) / spread)) if spread else 1.0


def _same_effect_within_states(population: Population) -> list[str]:
    result, arms, panel = population.result, population.arms, population.result.structure.panel
    if not _one_effect_for_all_occasions(result.structure, arms, population.outcome.index):
        return []
    p = _p_lasting_differences(result, population.outcome)
    return [
        f"Subjects differ in more than their states (p = {p:.1g}), but only the states let the "
        f"effect of {arms.name} change in time. Add {_by_time(panel, arms)}. {_INSTEAD}"
    ] * (p < _ONE_SIDED_ALARM)


def _one_chain_for_all_arms(population: Population) -> list[str]:
    """The effect is then estimated within states, which is safe only if the states are real."""
    result, arms, spec = population.result, population.arms, population.result.structure.spec
    changes = arm_in_chain(spec, str(arms.name), arm_term(result.structure.panel, arms))
    if not changes and spec.states > 1:
        return _same_effect_within_states(population)
    if (
        spec.states > 1
        and not spec.sampling_weights
        and (p := _p_arms_differ(result, changes)) < _ALARM
    ):
        finding = "The arms differ in their states"
    elif (p := _p_lasting_differences(result, population.outcome)) < _ONE_SIDED_ALARM:
        finding = "Subjects differ in more than their states"
    else:
        return []
    where = f" of {' and '.join(changes)}" * (
        spec.states > 1 and len(changes) == 1 and bool(spec.transition)
    )
    changes = (
        changes if spec.states > 1 else {"states": 3, "initial": arms.name, "transition": arms.name}
    )
    return [
        f"{finding} (p = {p:.1g}), but the chain leaves {arms.name} out{where}. This can be far off, and "
        "its interval too narrow. Fit it with "
        f"{', '.join(f'{name}={value!r}' for name, value in changes.items())}. {_INSTEAD}"
    ]


def surprises(population: Population) -> Floats:
    """(subjects, occasions) each response, or its mean given the others, less the model's mean."""
    grid, outcome, values = population.grid, population.outcome, population.result.values
    evidence = Grid(grid.structure, replace(grid.structure.panel, occasions=grid.panel.occasions))
    seen = evidence.evidence.responses[outcome.index]
    prior = state_probs(evidence.evidence, values)
    smoothed = FusedLikelihood(evidence.evidence).smoothed(values)
    gaps = expected(grid.problem, outcome, values, smoothed - prior)
    fitted = expected(evidence.evidence, outcome, values, prior)
    gaps[seen.cells] = outcome.of_responses(seen.y, seen.trials) - fitted
    return gaps.reshape(grid.shape)


def _means_miss(population: Population, combine: Combine, found: Interval) -> list[str]:
    """Hausman's test against the same quantity with the observed responses kept."""
    parts, weights = population.by_subject(population.result.values), population.grid.panel.weights
    completed = parts.copy()
    completed[0, 0] += surprises(population)
    with np.errstate(all="ignore"):
        theirs = combine(population.means(completed, weights))
        ours = combine(population.means(parts, weights))
        variance = population.sampling_variance(combine, completed)
        # Two estimated variances can be nearly equal by chance.
        variance = np.maximum(variance - found.se.reshape(ours.shape) ** 2, variance / 3)
        z = np.nan_to_num(np.abs(theirs - ours) / np.sqrt(variance), posinf=0.0)
    z[:, len(population.result.structure.panel.occasions) :] = 0.0
    worst = np.unravel_index(z.argmax(), z.shape)
    if 2 * special.ndtr(-z[worst]) * z.size > _ALARM:
        return []
    panel, arms = population.grid.panel, population.arms
    terms = f"C({quoted(panel.time)})"
    if arms.name:
        terms = f"{arm_term(panel, arms)} * {terms} in the formula, and {arms.name} in the chain"
    return [
        f"The fitted means miss the observed ones: at {panel.occasion_name} "
        f"{panel.occasions[worst[1]]} the model gives {ours[worst]:.3g}, and the data, completed "
        f"by it, {theirs[worst]:.3g}. Fit it with {terms}. {_INSTEAD}"
    ]


def _one_effect_for_all_occasions(structure: Structure, arms: Arms, index: int) -> bool:
    panel, formula = structure.panel, structure.formulas.responses[index]
    if len(panel.occasions) == 1 or arms.name in formula.varying.columns:
        return False
    changing = {n for n in formula.covariates if n != "S" and panel.constant_within(n) != "subject"}
    for term in formula.shared.terms:
        factors = [formula.shared.factors.get(factor.expr) for factor in term.factors]
        columns = {name for factor in factors if factor for name in factor.columns}
        if arms.name in columns and columns & changing:
            return False
    cells = [arms.of_subject[panel.cells.subject], panel.cells.occasion]
    for name in changing - {panel.time}:  # An interaction may have been made by hand.
        by_cell = panel.rows[name].groupby(cells).nunique().max() == 1
        if by_cell and panel.constant_within(name) is None:
            return False
    return True


def constant_effect(structure: Structure, arms: Arms, index: int) -> list[str]:
    panel, in_chain = (
        structure.panel,
        any(arms.name in part.covariates for part in structure.chain.parts),
    )
    if (
        in_chain
        or structure.formulas.has_lag(structure.designs[index].formula)
        or not _one_effect_for_all_occasions(structure, arms, index)
    ):
        return []
    return [
        f"The formula forces the effect of {arms.name} on the linear predictor to be constant in "
        f"time. To let it change, add {_by_time(panel, arms)}."
    ]


def unseen_deaths(structure: Structure) -> list[str]:
    panel = structure.panel
    lost = panel.dropped_out | (panel.follow_up < len(panel.occasions)) | panel.continuous
    count = int((lost & ~panel.ended).sum()) * (
        panel.has_terminal and structure.spec.hazard is None
    )
    return [
        f"Without hazard, {counted(count, 'subject')} whose follow-up ended for another reason "
        "count as alive ever after. The joint model (hazard='1') allows for their terminal exits."
    ] * bool(count)


def doubts_about(population: Population, combine: Combine, found: Interval) -> list[str]:
    structure, arms = population.result.structure, population.arms
    doubts = population.baseline.doubts(structure, arms, population.at)
    checks = [partial(_means_miss, population, combine, found)] * population.counts_everybody
    if len(arms.levels) > 1:
        doubts += constant_effect(structure, arms, population.outcome.index)
        checks.append(partial(_one_chain_for_all_arms, population))
    for check in checks:
        try:
            doubts += check()
        except InputError as error:
            doubts.append(f"The model could not be checked against the data. {error}")
    return (
        [doubt.removesuffix(f" {_INSTEAD}") for doubt in doubts]
        if structure.spec.continuous
        else doubts
    )
