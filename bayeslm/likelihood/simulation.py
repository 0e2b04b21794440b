"""Drawing states and responses from the model."""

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
    along = []
    for response, own in zip(
        problem.responses, problem.layout.split(values).responses, strict=True
    ):
        eta, extra = response.predictors(problem.space, own)
        states = path[response.cells]
        along.append((eta[:, states, np.arange(len(states))], extra[:, states, 0]))
    return along


def draw_responses(
    problem: Problem, values: Floats, path: Ints, rng: np.random.Generator
) -> list[Floats]:
    pairs = zip(problem.responses, path_predictors(problem, values, path), strict=True)
    return [response.family.sample(rng, *along, response.trials) for response, along in pairs]
