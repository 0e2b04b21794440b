"""A response's mean in each state, and over the states."""

import numpy as np

from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.likelihood.course import state_probs
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.arrays import Floats


def predictors(problem: Problem, index: int, values: Floats) -> tuple[Floats, Floats]:
    """Of one response: eta (M, K, rows) and the extras (A, K, 1)."""
    own = problem.layout.split(values).responses[index]
    return problem.responses[index].predictors(problem.space, own)


def expected(
    problem: Problem, outcome: Outcome, values: Floats, probs: Floats | None = None
) -> Floats:
    """The outcome's mean in each of its rows, over ``probs`` (K, cells) or else the chain alone."""
    response = problem.responses[outcome.index]
    probs = state_probs(problem, values) if probs is None else probs
    means = response.family.mean(*predictors(problem, outcome.index, values))
    at_rows = probs if len(response.y) == problem.n_cells else probs[:, response.cells]
    return np.einsum("o,okc,kc->c", outcome.scores, means, at_rows)


def not_identified(where: str) -> str:
    return (
        f"The data cannot identify the mean at {where}: it needs a combination of covariates in "
        "which no response was seen. It is left blank. To extrapolate, use a simpler formula."
    )
