"""Drawing states and responses from the model."""

from dataclasses import replace

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.likelihood import recursions
from bayeslm.likelihood.logspace import trellis
from bayeslm.likelihood.problem import Problem


def draw_path(problem: Problem, values: Floats, rng: np.random.Generator, given_data: bool) -> Ints:
    """A combined state for each cell, by forward filtering and backward sampling."""
    model = trellis(problem, values, emit=given_data)
    return recursions.sample_backward(model, recursions.forward(model)[0], rng)


def path_predictors(problem: Problem, values: Floats, path: Ints) -> list[tuple[Floats, Floats]]:
    """For each response: eta (M, rows) and the extras (A, rows) in the states of the path."""
    pairs = zip(problem.responses, problem.layout.split(values).responses, strict=True)
    return [response.along(problem.space, own, path[response.cells]) for response, own in pairs]


def draw_responses(
    problem: Problem, values: Floats, path: Ints, rng: np.random.Generator
) -> list[Floats]:
    pairs = zip(problem.responses, path_predictors(problem, values, path), strict=True)
    return [response.family.sample(rng, *along, response.trials) for response, along in pairs]


def draw_at_visits(
    problem: Problem, n_outcomes: int, values: Floats, rng: np.random.Generator
) -> list[Floats]:
    """New responses where the real ones were seen. Under a hazard, they are given the real dropout."""
    if len(problem.responses) > n_outcomes:
        unseen = [
            response.take(np.zeros(0, np.int64)) for response in problem.responses[:n_outcomes]
        ]
        dropout = replace(problem, responses=(*unseen, *problem.responses[n_outcomes:]))
        path = draw_path(dropout, values, rng, given_data=True)
    else:
        initial, moves = problem.chain.combined(problem.layout.split(values))
        chain = initial, problem.initial_pattern, moves, problem.transition_pattern
        path = np.empty(problem.n_cells, np.int8)
        recursions.sample_forward(problem.starts, *chain, rng.random(len(path)), path)
    return draw_responses(problem, values, path, rng)[:n_outcomes]
