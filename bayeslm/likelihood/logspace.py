"""The likelihood and its gradient in log space: the fused engine's safe route, and the decoders' input."""

from typing import NamedTuple

import numpy as np

from bayeslm.likelihood import recursions
from bayeslm.likelihood.exponential import Exponentials
from bayeslm.likelihood.layout import Parameters, ResponseParameters
from bayeslm.likelihood.problem import Hazard, Problem, Response, add_collapsed
from bayeslm.likelihood.recursions import Trellis
from bayeslm.likelihood.states import StateSpace
from bayeslm.type_names.arrays import Floats


class Expectations(NamedTuple):
    """An E-step. Everything is multiplied by the subjects' weights."""

    loglik: float
    smoothed: Floats  # (K, cells)
    starts: Floats  # (patterns, 1, K)
    moves: Floats  # (patterns, K, K); in continuous time, less the moves that the rates expect


def _exponentials(problem: Problem, params: Parameters) -> tuple[Exponentials, Floats]:
    """For each cell, and under exits for each node within it. Also the rates (cells, 1, K, K)."""
    assert problem.gaps is not None
    K, hazard = problem.space.n_combined, problem.hazard
    leak = np.zeros((problem.n_cells, problem.space.size if problem.has_exits else K))
    if hazard is not None:
        own = params.responses[len(problem.outcomes)]
        leak[hazard.cells] = hazard.leaving(problem.space, own).sum(axis=0).T
    rates, blocks = (
        problem.chain.combined(params)[1][problem.transition_pattern],
        leak.shape[1] // K,
    )
    found = Exponentials(
        rates.repeat(blocks, axis=0), problem.gaps.repeat(blocks), leak.reshape(-1, K)
    )
    return found, rates[:, None]


def trellis(problem: Problem, values: Floats, emit: bool = True) -> Trellis:
    """The model at these parameters; without ``emit``, as if no response had been seen."""
    params = problem.layout.split(values)
    log_emission = np.zeros((problem.n_cells, problem.space.size)).T
    for response, own in zip(problem.responses, params.responses, strict=True):
        if emit and len(response.y):
            with np.errstate(all="ignore"):
                eta, extra = response.predictors(problem.space, own)
                density = response.family.density(response.y, eta, extra, response.trials)
            everywhere = len(response.y) == problem.n_cells
            log_emission[:, slice(None) if everywhere else response.cells] += density.log_density
    log_initial, log_transition = problem.chain.combined(params, in_logs=True)
    patterns = problem.transition_pattern
    if problem.gaps is not None:
        with np.errstate(all="ignore"):
            log_transition = np.log(_exponentials(problem, params)[0].matrices())
        log_transition = log_transition.reshape(problem.n_cells, -1, problem.space.n_combined)
        patterns = np.arange(problem.n_cells, dtype=np.int32)
    return Trellis(
        problem.starts,
        (log_initial + problem.space.node_log_weights[:, None]).reshape(len(log_initial), -1),
        problem.initial_pattern,
        log_transition,
        patterns,
        np.ascontiguousarray(log_emission.T),
    )


def _through_exponentials(
    problem: Problem, values: Floats, model: Trellis, counts: Floats
) -> tuple[Floats, Floats]:
    """The derivatives in the log rates (patterns, K, K), and the expected stays (K, cells)."""
    K, probs = problem.space.n_combined, np.exp(model.log_transition)
    exponentials, rates = _exponentials(problem, problem.layout.split(values))
    d_probs = np.divide(counts, probs, out=np.zeros_like(counts), where=probs > 1e-300)
    d_rates, d_leak = exponentials.pulled_back(d_probs.reshape(-1, K, K))
    moves = np.zeros((len(problem.chain.transition.design), K, K))
    by_cell = (d_rates.reshape(problem.n_cells, -1, K, K) * rates).sum(axis=1)
    np.add.at(moves, problem.transition_pattern, by_cell)
    return moves, -d_leak.reshape(problem.n_cells, -1).T


def _expectations_and_stays(problem: Problem, values: Floats) -> tuple[Expectations, Floats]:
    model, stays = trellis(problem, values), np.empty(0)
    log_filtered, loglik = recursions.forward(model)
    smoothed, moves = recursions.smooth(model, log_filtered, problem.weights)
    smoothed *= np.repeat(problem.weights, problem.lengths)[:, None]
    starts = np.zeros_like(model.log_initial)
    np.add.at(starts, problem.initial_pattern, smoothed[problem.starts[:-1]])
    starts = starts.reshape(len(starts), -1, problem.space.n_combined).sum(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        if problem.gaps is not None:
            moves, stays = _through_exponentials(problem, values, model, moves)
        return Expectations(float(problem.weights @ loglik), smoothed.T, starts, moves), stays


def expectations(problem: Problem, values: Floats) -> Expectations:
    return _expectations_and_stays(problem, values)[0]


def forecast_states(problem: Problem, values: Floats) -> tuple[Floats, Floats]:
    """(cells, K) the states' probabilities at a visit: before its responses are seen, and after."""
    model, K = trellis(problem, values), problem.space.n_combined
    filtered = np.exp(recursions.forward(model)[0])
    earlier = np.roll(filtered, 1, axis=0).reshape(problem.n_cells, -1, 1, K)
    moves = np.exp(model.log_transition)[model.transition_pattern].reshape(
        problem.n_cells, -1, K, K
    )
    predicted = (earlier @ moves).reshape(filtered.shape)
    predicted[problem.starts[:-1]] = np.exp(model.log_initial)[model.initial_pattern]
    # To be seen at all is evidence about the state.
    if problem.hazard is not None and not problem.has_exits:
        leaving = problem.leaving(values).sum(axis=0) * problem.hazard.trials
        predicted[problem.hazard.cells] *= 1 - leaving.T
    return predicted / predicted.sum(axis=1, keepdims=True), filtered


def add_response_score(
    response: Response,
    space: StateSpace,
    params: ResponseParameters,
    weights: Floats,
    score: ResponseParameters,
    stays: Floats | None = None,
) -> float:
    """Add the gradient of sum(weights * log-density), for weights (K, rows), and return the sum."""
    eta, extra = response.predictors(space, params)
    density = response.family.density(response.y, eta, extra, response.trials)
    # An impossible state has weight 0 and may have an infinite density or derivative.
    weighted, d_eta, d_extra = (np.where(weights > 0, weights * part, 0.0) for part in density)
    if stays is not None:  # Exits that the rates expect, and that did not happen.
        d_eta -= stays * np.exp(eta)
    score.coef[...] += d_eta.sum(axis=1) @ response.shared
    state_score = d_eta @ response.slopes
    if params.state_coef.shape[2] > response.slopes.shape[1]:
        state_score = np.concatenate([d_eta.sum(axis=2, keepdims=True), state_score], axis=2)
    add_collapsed(space, params, state_score.transpose(1, 0, 2), score)
    if d_extra.size:
        score.extra[...] += d_extra.sum(axis=2).T.reshape(-1, *score.extra.shape).sum(axis=0)
    return float(weighted.sum())


def value_and_gradient(problem: Problem, values: Floats) -> tuple[float, Floats]:
    """Of the forward pass over each subject's own cells, without the problem's further terms."""
    (expected, stays), gradient = _expectations_and_stays(problem, values), np.zeros(len(values))
    params, score = problem.layout.split(values), problem.layout.split(gradient)
    with np.errstate(all="ignore"):
        for response, own, out in zip(
            problem.responses, params.responses, score.responses, strict=True
        ):
            at_risk = None
            if isinstance(response, Hazard) and problem.has_exits:
                at_risk = stays[:, response.cells] * response.open_exits[:, None]
            weights = expected.smoothed[:, response.cells]
            add_response_score(response, problem.space, own, weights, out, at_risk)
    problem.chain.add_score(params, expected.starts, expected.moves, score)
    return (-np.inf if np.isnan(expected.loglik) else expected.loglik), gradient
