"""The likelihood and its gradient in log space: the fused engine's safe route, and for decoders."""

from typing import NamedTuple

import numpy as np

from bayeslm.likelihood import recursions
from bayeslm.likelihood.exponential import Exponentials
from bayeslm.likelihood.layout import Parameters, ResponseParameters
from bayeslm.likelihood.problem import Problem
from bayeslm.likelihood.recursions import Trellis
from bayeslm.likelihood.responses import Hazard, Response
from bayeslm.likelihood.states import StateSpace
from bayeslm.type_names.arrays import Floats


class Expectations(NamedTuple):
    """An E-step. Everything is multiplied by the subjects' weights."""

    loglik: float
    smoothed: Floats  # (extended states, cells)
    starts: Floats  # (patterns, 1, K)
    moves: Floats  # (patterns, K, K); in continuous time, less the moves that the rates expect


def _exponentials(problem: Problem, params: Parameters) -> tuple[Exponentials, Floats]:
    """The moves into each cell, under exits for each node; and their rates (cells, 1, K, K)."""
    assert problem.gaps is not None
    K = problem.space.n_combined
    n_blocks = problem.space.n_nodes if problem.has_exits else 1
    leak = np.zeros((problem.n_cells, n_blocks * K))
    if problem.hazard is not None:
        own = params.responses[len(problem.outcomes)]
        leak[problem.hazard.cells] = problem.hazard.leaving(problem.space, own).sum(axis=0).T
    rates = problem.chain.combined(params)[1][problem.transition_pattern]
    exponentials = Exponentials(
        rates=rates.repeat(n_blocks, axis=0),
        gaps=problem.gaps.repeat(n_blocks),
        leak=leak.reshape(-1, K),
    )
    return exponentials, rates[:, None]


def _add_log_densities(problem: Problem, params: Parameters, log_emission: Floats) -> None:
    """Add the log-density of what was seen to ``log_emission`` (cells, extended states)."""
    for response, own in zip(problem.responses, params.responses, strict=True):
        if not len(response.y):
            continue
        with np.errstate(all="ignore"):
            eta, extra = response.predictors(problem.space, own)
            density = response.family.density(response.y, eta, extra, response.trials)
        cells = slice(None) if len(response.y) == problem.n_cells else response.cells
        log_emission[cells] += density.log_density.T


def trellis(problem: Problem, values: Floats, emit: bool = True) -> Trellis:
    """The model at these parameters; without ``emit``, as if no response had been seen."""
    params = problem.layout.split(values)
    log_emission = np.zeros((problem.n_cells, problem.space.size))
    if emit:
        _add_log_densities(problem, params, log_emission)
    log_initial, log_transition = problem.chain.combined(params, in_logs=True)
    initial_pattern = problem.initial_pattern
    if problem.frames is not None:  # Each subject's nodes have weights of their own.
        log_initial = log_initial[initial_pattern]
        initial_pattern = np.arange(len(initial_pattern), dtype=np.int32)
    log_initial = log_initial + problem.node_log_weights[..., None]
    transition_pattern = problem.transition_pattern
    if problem.gaps is not None:
        with np.errstate(all="ignore"):
            log_transition = np.log(_exponentials(problem, params)[0].matrices())
        log_transition = log_transition.reshape(problem.n_cells, -1, problem.space.n_combined)
        transition_pattern = np.arange(problem.n_cells, dtype=np.int32)
    return Trellis(
        starts=problem.starts,
        log_initial=log_initial.reshape(len(log_initial), -1),
        initial_pattern=initial_pattern,
        log_transition=log_transition,
        transition_pattern=transition_pattern,
        log_emission=log_emission,
    )


def node_log_posterior(problem: Problem, values: Floats) -> Floats:
    """(subjects, nodes) the log of each node's share, given the subject's own cells."""
    log_filtered = recursions.forward(trellis(problem, values))[0]
    at_last_cell = log_filtered[problem.starts[1:] - 1]
    by_node = at_last_cell.reshape(len(at_last_cell), problem.space.n_nodes, -1)
    with np.errstate(all="ignore"):
        return np.logaddexp.reduce(by_node, axis=2)


def _through_exponentials(
    problem: Problem, values: Floats, model: Trellis, counts: Floats
) -> tuple[Floats, Floats]:
    """The derivatives in the log rates (patterns, K, K), and the expected stays (states, cells)."""
    K = problem.space.n_combined
    probs = np.exp(model.log_transition)
    exponentials, rates = _exponentials(problem, problem.layout.split(values))
    d_probs = np.divide(counts, probs, out=np.zeros_like(counts), where=probs > 1e-300)
    d_rates, d_leak = exponentials.pulled_back(d_probs.reshape(-1, K, K))
    by_cell = (d_rates.reshape(problem.n_cells, -1, K, K) * rates).sum(axis=1)
    by_pattern = np.zeros((len(problem.chain.transition.design), K, K))
    np.add.at(by_pattern, problem.transition_pattern, by_cell)
    return by_pattern, -d_leak.reshape(problem.n_cells, -1).T


def _expectations_and_stays(problem: Problem, values: Floats) -> tuple[Expectations, Floats]:
    """The E-step, and in continuous time how long each state is expected to last before each cell."""
    model = trellis(problem, values)
    log_filtered, loglik = recursions.forward(model)
    smoothed, moves = recursions.smooth(model, log_filtered, problem.weights)
    smoothed *= np.repeat(problem.weights, problem.lengths)[:, None]
    starts = np.zeros((len(problem.chain.initial.design), problem.space.size))
    np.add.at(starts, problem.initial_pattern, smoothed[problem.starts[:-1]])
    starts = starts.reshape(len(starts), -1, problem.space.n_combined).sum(axis=1, keepdims=True)
    stays = np.empty(0)
    with np.errstate(all="ignore"):
        if problem.gaps is not None:
            moves, stays = _through_exponentials(problem, values, model, moves)
        total = float(problem.weights @ loglik)
    return Expectations(loglik=total, smoothed=smoothed.T, starts=starts, moves=moves), stays


def expectations(problem: Problem, values: Floats) -> Expectations:
    """The E-step at these parameters."""
    return _expectations_and_stays(problem, values)[0]


def forecast_states(problem: Problem, values: Floats) -> tuple[Floats, Floats]:
    """(cells, extended states) their probabilities before a visit's responses are seen, and after."""
    problem.check_covers_prior()
    model = trellis(problem, values)
    K = problem.space.n_combined
    filtered = np.exp(recursions.forward(model)[0])
    earlier = np.roll(filtered, 1, axis=0).reshape(problem.n_cells, -1, 1, K)
    moves = np.exp(model.log_transition)[model.transition_pattern]
    predicted = (earlier @ moves.reshape(problem.n_cells, -1, K, K)).reshape(filtered.shape)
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
    time_at_risk: Floats | None = None,
) -> float:
    """Add the gradient of sum(weights * log-density), and return that sum.

    ``weights`` is (extended states, rows). ``time_at_risk`` is for exits in continuous time.
    """
    eta, extra = response.predictors(space, params)
    density = response.family.density(response.y, eta, extra, response.trials)
    # An impossible state has weight 0 and may have an infinite density or derivative.
    weighted, d_eta, d_extra = (np.where(weights > 0, weights * part, 0.0) for part in density)
    if time_at_risk is not None:  # Exits that the rates expect, and that did not happen.
        d_eta -= time_at_risk * np.exp(eta)
    response.add_predictor_score(space, params, d_eta, score)
    if d_extra.size:
        score.extra[...] += d_extra.sum(axis=2).T.reshape(-1, *score.extra.shape).sum(axis=0)
    return float(weighted.sum())


def value_and_gradient(problem: Problem, values: Floats) -> tuple[float, Floats]:
    """The log-likelihood of each subject's own cells, without further terms, and its gradient."""
    expected, stays = _expectations_and_stays(problem, values)
    gradient = np.zeros(len(values))
    params = problem.layout.split(values)
    score = problem.layout.split(gradient)
    with np.errstate(all="ignore"):
        for index, response in enumerate(problem.responses):
            time_at_risk = None
            if isinstance(response, Hazard) and problem.has_exits:
                time_at_risk = stays[:, response.cells] * response.open_exits[:, None]
            add_response_score(
                response,
                problem.space,
                params=params.responses[index],
                weights=expected.smoothed[:, response.cells],
                score=score.responses[index],
                time_at_risk=time_at_risk,
            )
    problem.chain.add_score(params, expected.starts, expected.moves, score)
    return (-np.inf if np.isnan(expected.loglik) else expected.loglik), gradient
