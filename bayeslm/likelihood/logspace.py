"""The likelihood and its gradient in log space: the fused engine's safe route, and the decoders' input."""

from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.likelihood import recursions
from bayeslm.likelihood.layout import ResponseParameters
from bayeslm.likelihood.problem import Problem, Response, add_collapsed
from bayeslm.likelihood.recursions import Trellis
from bayeslm.likelihood.states import StateSpace


class Expectations(NamedTuple):
    """An E-step. Everything is multiplied by the subjects' weights."""

    loglik: float
    smoothed: Floats  # (K, cells)
    starts: Floats  # (patterns, 1, K)
    moves: Floats  # (patterns, K, K)


def trellis(problem: Problem, values: Floats, emit: bool = True) -> Trellis:
    """The model at these parameters; without ``emit``, as if no response had been seen."""
    params = problem.layout.split(values)
    log_emission = np.zeros((problem.space.size, problem.n_cells))
    for response, own in zip(problem.responses, params.responses, strict=True):
        if emit and len(response.y):
            with np.errstate(all="ignore"):
                eta, extra = response.predictors(problem.space, own)
                density = response.family.density(response.y, eta, extra, response.trials)
            everywhere = len(response.y) == problem.n_cells
            log_emission[:, slice(None) if everywhere else response.cells] += density.log_density
    log_initial, log_transition = problem.chain.combined(params, in_logs=True)
    return Trellis(
        problem.starts,
        log_initial[:, 0],
        problem.initial_pattern,
        log_transition,
        problem.transition_pattern,
        np.ascontiguousarray(log_emission.T),
    )


def expectations(problem: Problem, values: Floats) -> Expectations:
    model = trellis(problem, values)
    log_filtered, loglik = recursions.forward(model)
    smoothed, moves = recursions.smooth(model, log_filtered, problem.weights)
    smoothed *= np.repeat(problem.weights, problem.lengths)[:, None]
    starts = np.zeros_like(model.log_initial)
    np.add.at(starts, problem.initial_pattern, smoothed[problem.starts[:-1]])
    with np.errstate(all="ignore"):
        return Expectations(float(problem.weights @ loglik), smoothed.T, starts[:, None], moves)


def forecast_states(problem: Problem, values: Floats, n_outcomes: int) -> tuple[Floats, Floats]:
    """(cells, K) the states' probabilities at a visit: before its responses are seen, and after."""
    model = trellis(problem, values)
    filtered = np.exp(recursions.forward(model)[0])
    earlier = np.roll(filtered, 1, axis=0)
    predicted = np.einsum(
        "ck,ckj->cj", earlier, np.exp(model.log_transition)[model.transition_pattern]
    )
    predicted[problem.starts[:-1]] = np.exp(model.log_initial)[model.initial_pattern]
    if len(problem.responses) > n_outcomes:  # To be seen at all is evidence about the state.
        hazard, own = problem.responses[-1], problem.layout.split(values).responses[-1]
        stays = 1 - hazard.family.mean(*hazard.predictors(problem.space, own))[0].T
        predicted[hazard.cells] *= stays
        predicted /= predicted.sum(axis=1, keepdims=True)
    return predicted, filtered


def add_response_score(
    response: Response,
    space: StateSpace,
    params: ResponseParameters,
    weights: Floats,
    score: ResponseParameters,
) -> float:
    """Add the gradient of sum(weights * log-density), for weights (K, rows), and return the sum."""
    eta, extra = response.predictors(space, params)
    density = response.family.density(response.y, eta, extra, response.trials)
    # An impossible state has weight 0 and may have an infinite density or derivative.
    weighted, d_eta, d_extra = (np.where(weights > 0, weights * part, 0.0) for part in density)
    score.coef[...] += d_eta.sum(axis=1) @ response.shared
    state_score = d_eta @ response.slopes
    if params.state_coef.shape[2] > response.slopes.shape[1]:
        state_score = np.concatenate([d_eta.sum(axis=2, keepdims=True), state_score], axis=2)
    add_collapsed(space, state_score.transpose(1, 0, 2), d_extra.sum(axis=2).T, score)
    return float(weighted.sum())


def value_and_gradient(problem: Problem, values: Floats) -> tuple[float, Floats]:
    expected, gradient = expectations(problem, values), np.zeros(len(values))
    params, score = problem.layout.split(values), problem.layout.split(gradient)
    with np.errstate(all="ignore"):
        for response, own, out in zip(
            problem.responses, params.responses, score.responses, strict=True
        ):
            add_response_score(
                response, problem.space, own, expected.smoothed[:, response.cells], out
            )
    problem.chain.add_score(params, expected.starts, expected.moves, score)
    return (-np.inf if np.isnan(expected.loglik) else expected.loglik), gradient
