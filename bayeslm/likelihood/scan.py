"""The scan engine, which defines the likelihood: the forward algorithm as one ``pytensor.scan``."""

import threading
from collections.abc import Callable

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeslm.aliases import Tensor
from bayeslm.arrays import Floats
from bayeslm.likelihood.chain import Logits
from bayeslm.likelihood.layout import Layout, Parameters, ResponseParameters
from bayeslm.likelihood.problem import Problem, Response
from bayeslm.likelihood.states import StateSpace
from bayeslm.limits import check_limit

# log 0. With -inf, an unreachable state would turn the gradient into NaN.
_NEVER = -1e30


def _log_sum_exp(terms: Tensor, axis: int) -> Tensor:
    top = pytensor.gradient.disconnected_grad(terms.max(axis=axis, keepdims=True))
    return pt.log(pt.exp(terms - top).sum(axis=axis)) + top.squeeze(axis)


def forward_algorithm(log_initial: Tensor, log_transition: Tensor, log_emission: Tensor) -> Tensor:
    """Each subject's log-likelihood.

    ``log_initial`` is (n, K) and ``log_emission`` is (T, n, K), with 0 where nothing was seen.
    ``log_transition`` is (n, K, K), or (T - 1, n, K, K) if it changes over time. Steps after
    dropout emit nothing and so leave the likelihood as it is.
    """

    def step(emission: Tensor, transition: Tensor, log_alpha: Tensor) -> Tensor:
        return _log_sum_exp(log_alpha[:, :, None] + transition, axis=1) + emission

    log_alpha = log_initial + log_emission[0]
    if log_emission.type.shape[0] != 1:
        varies = log_transition.ndim == 4
        log_alpha = pytensor.scan(
            step
            if varies
            else lambda emission, alpha, transition: step(emission, transition, alpha),
            sequences=[log_emission[1:], log_transition] if varies else [log_emission[1:]],
            outputs_info=[log_alpha],
            non_sequences=[] if varies else [log_transition],
            return_updates=False,
        )[-1]
    return _log_sum_exp(log_alpha, axis=1)


def log_probs(logits: Logits, coef: Tensor) -> Tensor:
    """(patterns, rows, choices)."""
    linear = pt.as_tensor(np.where(logits.allowed, 0.0, _NEVER)[None].repeat(len(logits.design), 0))
    if logits.design.shape[1]:
        linear = linear + (coef[None] * logits.design[:, None, None, :]).sum(axis=-1)
    return linear - _log_sum_exp(linear, axis=2)[:, :, None]


def _log_density(response: Response, space: StateSpace, params: ResponseParameters) -> Tensor:
    """(K, rows)."""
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
    extra = params.extra[space.state_of % params.extra.type.shape[0]].T[:, :, None]
    return response.family.symbolic(pt, response.y, eta, extra, response.trials)


def _combined_chain(problem: Problem, params: Parameters) -> tuple[Tensor, Tensor]:
    chain, space = problem.chain, problem.space
    initial = log_probs(chain.initial, params.initial)[:, 0]
    moves = log_probs(chain.transition, params.transition)
    if space.is_plain:
        return initial, moves
    history = np.arange(space.size) % space.n_histories
    classes = log_probs(chain.membership, params.membership)[:, 0]
    start = classes[:, space.class_of] + initial[:, space.state_of]
    follows = np.full((space.size, space.size), _NEVER)
    follows[chain.move_slots] = 0.0
    matrix = moves[:, history][:, :, space.state_of] + follows
    return start + np.where(history < space.n_states, 0.0, _NEVER), matrix


def _split(layout: Layout, values: Tensor) -> Parameters:
    blocks = [
        values[part].reshape(shape) if part.stop > part.start else pt.as_tensor(np.zeros(shape))
        for part, shape in zip(layout.slices, layout.shapes, strict=True)
    ]
    return Parameters.of(blocks)


def subject_loglik(problem: Problem, values: Tensor) -> Tensor:
    """The graph of each subject's unweighted log-likelihood. Its size does not grow with n."""
    n, T, K = len(problem.lengths), int(problem.lengths.max()), problem.space.size
    check_limit("array cells", n * T * K * K, "The scan engine's grid", "Use engine='fused'.")
    params = _split(problem.layout, values)
    subject = np.repeat(np.arange(n), problem.lengths)
    slot = (np.arange(problem.n_cells) - problem.starts[subject]) * n + subject

    log_emission = pt.zeros((T * n, K))
    for response, own in zip(problem.responses, params.responses, strict=True):
        density = _log_density(response, problem.space, own)
        log_emission = log_emission[slot[response.cells]].inc(density.T)

    patterns = np.tile(problem.transition_pattern[problem.starts[1:] - 1], T)
    patterns[slot] = problem.transition_pattern
    moves = patterns.reshape(T, n)[min(T - 1, 1) :]
    log_initial, log_transition = _combined_chain(problem, params)
    return forward_algorithm(
        pt.specify_shape(log_initial[problem.initial_pattern], (n, K)),
        log_transition[moves[0] if (moves == moves[0]).all() else moves],
        pt.specify_shape(log_emission.reshape((T, n, K)), (T, n, K)),
    )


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
