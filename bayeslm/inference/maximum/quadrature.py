"""Choosing how many nodes the random intercept needs, and checking that they were enough."""

from dataclasses import replace

import numpy as np

from bayeslm.assembly.structure import Structure
from bayeslm.inference.log_density import Prior, Target
from bayeslm.inference.maximum.search import (
    SEARCH_CELLS,
    Optimum,
    Settings,
    pilot_values,
    refined,
    search,
    subsample,
)
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem
from bayeslm.running.parallel import local_cores
from bayeslm.type_names.arrays import Floats

_LADDER = (15, 21, 29, 41, 57, 81, 115, 161, 227, 321, 453, 641, 907)
_TOLERANCE = 0.002  # in the log-likelihood of up to a thousand subjects
_FOR_SEARCHING, _WORTH_SAYING, _ROUGH = 50.0, 5.0, 250.0  # times that
DRAWS_MARGIN = 0.2  # At a mode, so that the draws around it are accurate too.
_REFINED_MAXIMA = 8


def _error(problem: Problem, values: Floats) -> float:
    """Against twice as many nodes, in tolerances. Errors that cancel between subjects count a little."""
    finer = problem.with_nodes(2 * problem.space.n_nodes + 1)
    gaps = np.subtract(*(FusedLikelihood(p).subject_loglik(values) for p in (problem, finer)))
    error = max(abs(problem.weights @ gaps), 0.1 * problem.weights @ np.abs(gaps))
    return float(error / _TOLERANCE / max(np.sqrt(problem.weights.sum() / 1000), 1))


def _enough_nodes(problem: Problem, values: Floats, allowed: float, least: int = 0) -> int:
    counts = (count for count in _LADDER if count >= least)
    return next((n for n in counts if _error(problem.with_nodes(n), values) < allowed), _LADDER[-1])


def search_with_nodes(
    structure: Structure, prior: Prior, engine: str, settings: Settings, allowed: float = 1.0
) -> tuple[Structure, Target, list[Optimum]]:
    """The search, on a coarse grid. Its best maxima then move to one that is fine enough."""
    settings = replace(settings, subject_order=structure.subject_order)
    allowed = _ROUGH if settings.rough else allowed

    def target_of(structure: Structure) -> Target:
        return Target(structure.distinct, prior, engine, local_cores(settings.workers))

    if not structure.spec.random or structure.spec.nodes:
        target = target_of(structure)
        return structure, target, search(structure.parameters, target, settings)
    some = subsample(structure.distinct, SEARCH_CELLS, settings)
    pilot = pilot_values(structure.parameters, Target(some.with_nodes(41), prior))
    structure = structure.with_nodes(_enough_nodes(some, pilot, max(_FOR_SEARCHING, allowed / 5)))
    target = target_of(structure)
    optima = search(structure.parameters, target, settings)
    while True:
        count = structure.distinct.space.n_nodes
        needed = _enough_nodes(structure.distinct, optima[0].values, allowed, count)
        if needed == count:
            return structure, target, optima
        structure = structure.with_nodes(needed)
        target = target_of(structure)
        optima = refined(
            structure.parameters,
            target,
            optima[: 1 if settings.rough else _REFINED_MAXIMA],
            settings.rough,
        )


def quadrature_doubts(problem: Problem, draws: Floats) -> list[str]:
    count = problem.space.n_nodes
    if count == 1 or np.mean([_error(problem, values) for values in draws]) < _WORTH_SAYING:
        return []
    needed = max(_enough_nodes(problem, values, 1.0, count) for values in draws)
    advice = f"Pass nodes={needed}."
    if needed <= count:
        advice = "Subjects differ hugely, or hardly vary in time: centre each one's responses."
    return [
        f"{count} nodes do not integrate the random intercept accurately: twice as many give "
        f"another log-likelihood. {advice}"
    ]
