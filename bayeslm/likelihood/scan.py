"""The scan engine, which defines the likelihood: the forward algorithm as one ``pytensor.scan``."""

import threading
from collections.abc import Callable

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeslm.likelihood.chain import Logits
from bayeslm.likelihood.layout import Layout, Parameters, ResponseParameters
from bayeslm.likelihood.problem import Problem
from bayeslm.likelihood.random_effects import correlated_pairs
from bayeslm.likelihood.responses import Response
from bayeslm.likelihood.states import StateSpace
from bayeslm.likelihood.step_count import StepsToRun
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats, Ints

# log 0. With -inf, an unreachable state would turn the gradient into NaN.
_NEVER = -1e30
_MOST_SQUARINGS = 28


def _log_sum_exp(terms: Tensor, axis: int) -> Tensor:
    largest = pytensor.gradient.disconnected_grad(terms.max(axis=axis, keepdims=True))
    return pt.log(pt.exp(terms - largest).sum(axis=axis)) + largest.squeeze(axis)


def forward_algorithm(log_initial: Tensor, log_transition: Tensor, log_emission: Tensor) -> Tensor:
    """Each subject's log-likelihood.

    ``log_initial`` is (n, K) and ``log_emission`` is (T, n, K), with 0 where nothing was seen.
    ``log_transition`` is (n, K, K), or (T - 1, n, K, K) if it changes over time. Steps after
    dropout emit nothing and so leave the likelihood as it is.
    """

    def step(emission: Tensor, transition: Tensor, log_alpha: Tensor) -> Tensor:
        return _log_sum_exp(log_alpha[:, :, None] + transition, axis=1) + emission

    def constant_step(emission: Tensor, log_alpha: Tensor, transition: Tensor) -> Tensor:
        """The scan passes what does not change over time last."""
        return step(emission, transition, log_alpha)

    log_alpha = log_initial + log_emission[0]
    if log_emission.type.shape[0] != 1:
        varies = log_transition.ndim == 4
        log_alpha = pytensor.scan(
            step if varies else constant_step,
            sequences=[log_emission[1:], log_transition] if varies else [log_emission[1:]],
            outputs_info=[log_alpha],
            non_sequences=[] if varies else [log_transition],
            return_updates=False,
        )[-1]
    return _log_sum_exp(log_alpha, axis=1)


def log_probs(logits: Logits, coef: Tensor) -> Tensor:
    """(patterns, rows, choices) the logs of the probabilities, or of the intensities."""
    forbidding = np.where(logits.allowed, 0.0, _NEVER)
    linear = pt.as_tensor(forbidding[None].repeat(len(logits.design), axis=0))
    if logits.design.shape[1]:
        linear = linear + (coef[None] * logits.design[:, None, None, :]).sum(axis=-1)
    if logits.are_rates:
        return linear
    return linear - _log_sum_exp(linear, axis=2)[:, :, None]


def _random_effects(response: Response, space: StateSpace, params: ResponseParameters) -> Tensor:
    """(M, extended states, rows or 1) what the random effects add: see ``random_effects``."""
    n_effects = space.nodes.n_effects
    parts = [part for part in (pt.exp(params.log_sd), params.loading) if part.type.shape != (0,)]
    scales = pt.concatenate(parts)
    z = space.nodes.values(response.frames).repeat(space.n_combined, axis=1).T
    terms = response.terms_of_effects(n_effects).T
    pairs = correlated_pairs(n_effects)
    added = []
    for effect in range(n_effects):
        standardised = pt.as_tensor(z[effect])
        for earlier in reversed(range(effect)):
            correlation = params.correlation[pairs.index((effect, earlier))]
            standardised = pt.tanh(correlation) * z[earlier] + standardised / pt.cosh(correlation)
        added.append(scales[effect::n_effects, None, None] * (standardised * terms[effect]))
    return sum(added[1:], added[0])


def _eta(response: Response, space: StateSpace, params: ResponseParameters) -> Tensor:
    """(M, extended states, rows) the linear predictors."""
    n_rows, n_slopes = response.slopes.shape
    n_predictors, n_varying = params.state_coef.type.shape[1:]
    eta = pt.as_tensor(np.zeros((n_predictors, space.size, n_rows)) + response.offset)
    if response.shared.shape[1]:
        eta += pt.dot(params.coef, response.shared.T)[:, None, :]
    state_coef = params.state_coef[space.state_of].dimshuffle(1, 0, 2)
    if n_varying > n_slopes:
        eta += state_coef[:, :, :1]
    if n_slopes:
        eta += pt.dot(state_coef[:, :, n_varying - n_slopes :], response.slopes.T)
    if space.n_classes > 1:
        eta += params.class_coef[space.class_of].T[:, :, None]
    if response.barred is not None:
        eta += response.barred[space.state_of].T[:, :, None]
    if space.nodes.n_effects:
        eta += _random_effects(response, space, params)
    return eta


def _log_density(response: Response, space: StateSpace, params: ResponseParameters) -> Tensor:
    """(extended states, rows)."""
    eta = _eta(response, space, params)
    extra = params.extra[space.state_of % params.extra.type.shape[0]].T[:, :, None]
    return response.family.symbolic(pt, response.y, eta, extra, response.trials)


def _combined_chain(problem: Problem, params: Parameters) -> tuple[Tensor, Tensor]:
    """The logs of the combined states' first probabilities (patterns, K), and of their moves."""
    chain = problem.chain
    space = problem.space
    initial = log_probs(chain.initial, params.initial)[:, 0]
    moves = log_probs(chain.transition, params.transition)
    if space.is_plain:
        return initial, moves
    K = space.n_combined
    history_of = np.arange(K) % space.n_histories
    state_of = space.state_of[:K]
    classes = log_probs(chain.membership, params.membership)[:, 0]
    start = classes[:, space.class_of[:K]] + initial[:, state_of]
    can_start = np.where(history_of < space.n_states, 0.0, _NEVER)
    can_follow = np.full((K, K), _NEVER)
    can_follow[chain.move_slots] = 0.0
    return start + can_start, moves[:, history_of][:, :, state_of] + can_follow


def _split(layout: Layout, values: Tensor) -> Parameters:
    """``Layout.split`` for a tensor. Empty blocks are constants, which keeps the graph small."""
    blocks = [
        values[part].reshape(shape) if part.stop > part.start else pt.as_tensor(np.zeros(shape))
        for part, shape in zip(layout.slices, layout.shapes, strict=True)
    ]
    return Parameters.of(blocks)


def _exponential(generator: Tensor, K: int) -> Tensor:
    """The matrix exponentials of (..., K, K), by the series of ``likelihood.exponential``."""

    def product(a: Tensor, b: Tensor) -> Tensor:
        return (a[..., :, :, None] * b[..., None, :, :]).sum(axis=-2)

    identity = np.eye(K)
    fastest_exit = (-generator * identity).max(axis=(-1, -2), keepdims=True)
    mu = pytensor.gradient.disconnected_grad(fastest_exit)
    squarings = pt.clip(pt.ceil(pt.log2(16 * mu.max() + 1e-300)), 1, _MOST_SQUARINGS)
    small = (generator + mu * identity) * 0.5**squarings
    series = pytensor.scan(
        lambda power, later_terms, matrix: identity + product(matrix, later_terms) / power,
        sequences=[np.arange(max(8, K + 3), 0.0, -1)],
        outputs_info=[pt.zeros_like(small) + identity],
        non_sequences=[small],
        return_updates=False,
    )[-1]
    n_squarings = pytensor.gradient.disconnected_grad(squarings).astype("int64")
    return pytensor.scan(
        lambda step, half, needed: pt.switch(step < needed, product(half, half), half),
        sequences=[pt.arange(StepsToRun(_MOST_SQUARINGS)(n_squarings))],
        outputs_info=[series * pt.exp(-mu * 0.5**squarings)],
        non_sequences=[n_squarings],
        return_updates=False,
    )[-1]


def _over_gaps(problem: Problem, params: Parameters, log_rates: Tensor) -> Tensor:
    """(cells + 1, 1 or nodes, K, K) the log of each move's matrix, and then of the identity."""
    assert problem.gaps is not None
    space = problem.space
    hazard = problem.hazard
    K = space.n_combined
    rates = pt.exp(log_rates)[np.append(problem.transition_pattern, 0)][:, None]
    leaving = rates.sum(axis=-1)
    if hazard is not None:
        exits = pt.exp(_eta(hazard, space, params.responses[len(problem.outcomes)]))
        leak = (exits * hazard.open_exits[:, None].astype(float)).sum(axis=0).T
        leak = pt.zeros((problem.n_cells + 1, space.size))[hazard.cells].inc(leak)
        leaving = leaving + leak.reshape((problem.n_cells + 1, space.n_nodes, K))
    generator = rates - leaving[..., None] * np.eye(K)
    gaps = np.append(problem.gaps, 0)[:, None, None, None]
    return pt.log(_exponential(generator * gaps, K) + 1e-300)


def _log_emission(problem: Problem, params: Parameters, slots: Ints, n_slots: int) -> Tensor:
    """(slots, extended states) the log-density of what was seen, with each cell in its slot."""
    log_emission = pt.zeros((n_slots, problem.space.size))
    for response, own in zip(problem.responses, params.responses, strict=True):
        density = _log_density(response, problem.space, own)
        log_emission = log_emission[slots[response.cells]].inc(density.T)
    return log_emission


def _move_patterns(problem: Problem, slots: Ints, n_steps: int) -> Ints:
    """(slots, nodes) which matrix of moves leads into each slot."""
    Q = problem.space.n_nodes
    if problem.gaps is None:  # After the last cell, any matrix of probabilities will do.
        patterns = np.tile(problem.transition_pattern[problem.starts[1:] - 1], n_steps)
        patterns[slots] = problem.transition_pattern
        return patterns[:, None].repeat(Q, axis=1)
    patterns = np.full(n_steps * len(problem.lengths), problem.n_cells)  # the identity
    patterns[slots] = np.arange(problem.n_cells)
    n_blocks = Q if problem.has_exits else 1
    return patterns[:, None] * n_blocks + np.arange(Q) % n_blocks


def _forward_loglik(problem: Problem, values: Tensor) -> Tensor:
    """The graph of the forward pass over each subject's own cells.

    The cells lie in the slots of a (T, subjects) grid. Each node runs as a subject of its own.
    """
    n = len(problem.lengths)
    T = int(problem.lengths.max())
    Q = problem.space.n_nodes
    K = problem.space.n_combined
    check_limit("array cells", n * T * Q * K * K, "The scan engine's grid", "Use engine='fused'.")
    params = _split(problem.layout, values)
    occasion = np.arange(problem.n_cells) - problem.starts[problem.subject_of]
    slots = occasion * n + problem.subject_of
    log_emission = _log_emission(problem, params, slots, T * n)
    log_initial, log_transition = _combined_chain(problem, params)
    if problem.gaps is not None:
        log_transition = _over_gaps(problem, params, log_transition).reshape((-1, K, K))
    moves = _move_patterns(problem, slots, T).reshape(T, n * Q)
    if T > 1:
        moves = moves[1:]
    if (moves == moves[0]).all():
        moves = moves[0]
    by_node = forward_algorithm(
        pt.specify_shape(log_initial[problem.initial_pattern.repeat(Q)], (n * Q, K)),
        log_transition[moves],
        pt.specify_shape(log_emission.reshape((T, n * Q, K)), (T, n * Q, K)),
    )
    if Q == 1:
        return by_node
    return _log_sum_exp(by_node.reshape((n, Q)) + problem.node_log_weights, axis=1)


def subject_loglik(problem: Problem, values: Tensor) -> Tensor:
    """The graph of each subject's unweighted log-likelihood. Its size does not grow with n."""
    loglik = _forward_loglik(problem, values)
    for term in problem.terms:
        by_copy = _forward_loglik(term.problem, values)
        counts = np.diff(term.firsts, append=len(term.subjects))
        ranks = np.arange(counts.max())
        copies = term.firsts[:, None] + np.minimum(ranks, counts[:, None] - 1)
        padding = np.where(ranks < counts[:, None], 0.0, _NEVER)
        log_sums = _log_sum_exp(by_copy[copies] + padding, axis=1)
        loglik = loglik[term.subjects[term.firsts]].inc(term.sign * log_sums)
    return loglik


def compile_scan(problem: Problem) -> Callable[[Floats], tuple[float, Floats]]:
    """``f(values) -> (log-likelihood, gradient)``. Calls from several threads take turns."""
    values = pt.vector("values", shape=(problem.layout.size,), dtype="float64")
    loglik = (subject_loglik(problem, values) * problem.weights).sum()
    compiled = pytensor.function([values], [loglik, pytensor.grad(loglik, values)])
    lock = threading.Lock()

    def evaluate(point: Floats) -> tuple[float, Floats]:
        with lock:
            value, gradient = compiled(point)
        return float(value), gradient

    return evaluate
