"""How accurately the nodes integrate the random effects, and how many are enough."""

from dataclasses import replace

import numpy as np

from bayeslm.errors import Caution
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.nodes import Nodes
from bayeslm.likelihood.placement import NodePlan, Placement, node_distances
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.arrays import Floats

# The counts along each axis that are tried, by the number of effects.
LADDER = {
    1: (5, 7, 9, 11, 13, 15, 18, 21, 25, 29, 35, 41, 49, 57, 69, 81, 97, 115, 161, 227, 321, 453),
    2: (5, 7, 9, 11, 13, 15, 18, 21, 25, 29, 35, 41, 49),
    3: (5, 7, 9, 11, 13, 15),
}
_MOST_NODES = 8000
_TOLERANCE = 0.002  # in the log-likelihood of up to a thousand subjects
_WORTH_SAYING = 5.0  # times that
# An error ripples as the parameters move a subject past their nodes, which bends the likelihood.
# Below this value of subjects times squared distance, that is a greater danger than its size.
_RIPPLE = 16.0


def with_count(problem: Problem, count: int) -> Problem:
    """With that many nodes along each axis, in the same frames if they are placed."""
    nodes = problem.space.nodes
    if not nodes.are_placed:
        return problem.covering(count)
    return Placement.of(problem).filled(replace(nodes, placed_count=count))


def _finer_count(nodes: Nodes) -> int:
    """About twice as many along each axis, or with three effects four times as many in all."""
    return 2 * nodes.count + 1 if nodes.n_effects < 3 else round(1.6 * nodes.count)


def subject_logliks(problem: Problem, draws: Floats) -> Floats:
    """(draws, subjects)."""
    likelihood = FusedLikelihood(problem)
    return np.array([likelihood.subject_loglik(values) for values in draws])


def finer_logliks(problem: Problem, draws: Floats) -> Floats:
    """``subject_logliks`` on twice as many nodes, which also reach further."""
    return subject_logliks(with_count(problem, _finer_count(problem.space.nodes)), draws)


def _tolerance(problem: Problem) -> float:
    return _TOLERANCE * max(float(np.sqrt(problem.weights.sum() / 1000)), 1.0)


def errors_against(
    problem: Problem, draws: Floats, finer: Floats, for_curvature: bool = True
) -> Floats:
    """(draws,) the error of the log-likelihood, in tolerances.

    Errors that cancel between subjects count a little.
    """
    weights = problem.weights
    gaps = subject_logliks(problem, draws) - finer
    if for_curvature and problem.frames is not None:
        magnified = np.maximum(_RIPPLE / (len(weights) * node_distances(problem) ** 2), 1)
        # On this many nodes, so small an error comes from the tails, and does not ripple.
        from_tails = (np.abs(gaps) < 2e-5) & (problem.space.nodes.count > 25)
        gaps *= np.where(from_tails, 1.0, magnified)
    errors = np.maximum(np.abs(gaps @ weights), 0.1 * np.abs(gaps) @ weights)
    return errors / _tolerance(problem)


def integration_error(problem: Problem, draws: Floats) -> float:
    """The mean error at these values against twice as many nodes, in tolerances."""
    return float(errors_against(problem, draws, finer_logliks(problem, draws)).mean())


def loglik_error(problem: Problem, values: Floats) -> float:
    """About how far off the log-likelihood is."""
    draws = values[None]
    errors = errors_against(problem, draws, finer_logliks(problem, draws), for_curvature=False)
    return float(errors[0]) * _tolerance(problem)


def with_enough_nodes(
    problem: Problem, draws: Floats, allowed: float | Floats, most: int | None = None
) -> tuple[Problem, bool]:
    """With no fewer nodes than it has, the fewest whose error is allowed; and whether there are any.

    ``allowed`` is for every draw, or for each.
    """
    nodes = problem.space.nodes
    counts = [
        count
        for count in LADDER[nodes.n_effects]
        if nodes.count < count <= (most or count)
        and replace(nodes, placed_count=count).rough_size <= _MOST_NODES
    ]
    finer = np.empty(0)
    finer_count = 0
    for_curvature = bool(np.min(allowed) <= 1)  # Rougher nodes give no standard errors.
    for count in (nodes.count, *counts):
        tried = problem if count == nodes.count else with_count(problem, count)
        if finer_count < 1.5 * count:  # Until then, the last comparison is fine enough.
            finer = finer_logliks(tried, draws)
            finer_count = _finer_count(tried.space.nodes)
        if (errors_against(tried, draws, finer, for_curvature) < allowed).all():
            return tried, True
    return tried, False


def quadrature_doubts(problem: Problem, draws: Floats) -> list[str]:
    """A warning if twice as many nodes would give another log-likelihood at these values."""
    nodes = problem.space.nodes
    if not nodes.n_effects or integration_error(problem, draws) < _WORTH_SAYING:
        return []
    better, is_enough = with_enough_nodes(problem, draws, allowed=1.0)
    if not nodes.are_placed and is_enough:
        advice = f"Leave nodes out, or pass nodes={better.space.nodes.count}."
    elif not nodes.are_placed:
        advice = "Leave nodes out, so that each subject's are placed on their own data."
    else:
        advice = (
            "Subjects or states differ hugely for how little a subject varies in time. Use fewer "
            "states or terms in random, or take each subject's baseline off their responses."
        )
    what = "the random intercept" if nodes.n_effects == 1 else "each random effect"
    return [
        Caution(
            "too_few_nodes",
            f"{nodes.count} nodes do not integrate {what} accurately: twice as many give another "
            f"log-likelihood. {advice}",
        )
    ]


def room_doubts(plan: NodePlan | None) -> list[str]:
    """A warning if the nodes are accurate at the estimate, but not over its uncertainty."""
    if plan is None or not plan.is_cramped:
        return []
    sentence = (
        "Subjects differ so hugely for how little each varies in time that the nodes follow them "
        "only near the estimate. Its standard errors hold, but profiles and imputations would be "
        "too narrow. Use bootstrap(), or take each subject's baseline off their responses."
    )
    return [Caution("cramped_nodes", sentence)]
