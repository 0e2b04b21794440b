"""Hidden Markov recursions in log space, one subject at a time. Slower than fused, never inexact.

Every function takes the fields of ``Trellis`` as its first arguments.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeslm.numerics.jit import inlined, kernel
from bayeslm.type_names.arrays import Floats, Ints


class Trellis(NamedTuple):
    """A model at fixed parameters. A cell is one occasion of one subject."""

    starts: Ints  # (subjects + 1,) first cell of each subject
    log_initial: Floats  # (patterns, extended states)
    initial_pattern: Ints  # (subjects,)
    log_transition: Floats  # (patterns, K, K), or with a row for each extended state
    transition_pattern: Ints  # (cells,) pattern of the move into the cell
    log_emission: Floats  # (cells, extended states)


@inlined
def _log_sum_exp(terms: Floats) -> float:
    top = -math.inf
    for term in terms:
        top = max(top, term)
    if top == -math.inf:
        return top
    mass = 0.0
    for term in terms:
        mass += 1.0 if term == top else math.exp(term - top)
    return top + math.log(mass)


@inlined
def _origins(earlier: Floats, log_moves: Floats, j: int, terms: Floats) -> tuple[int, int]:
    """Fill in the ways into j, all from its own node. Gives that node's first state, and first row."""
    K = len(terms)
    first = j - j % K if j >= K else 0
    row = first if len(log_moves) > K else 0
    for k in range(K):
        terms[k] = earlier[first + k] + log_moves[row + k, j - first]
    return first, row


@kernel
def _forward(
    starts: Ints,
    log_initial: Floats,
    initial_pattern: Ints,
    log_transition: Floats,
    transition_pattern: Ints,
    log_emission: Floats,
    log_filtered: Floats,
    loglik: Floats,
    terms: Floats,
) -> None:
    E = log_emission.shape[1]
    for i in range(len(starts) - 1):
        for cell in range(starts[i], starts[i + 1]):
            for j in range(E):
                if cell == starts[i]:
                    predicted = log_initial[initial_pattern[i], j]
                else:
                    _origins(
                        log_filtered[cell - 1], log_transition[transition_pattern[cell]], j, terms
                    )
                    predicted = _log_sum_exp(terms)
                log_filtered[cell, j] = predicted + log_emission[cell, j]
            log_mass = _log_sum_exp(log_filtered[cell])
            loglik[i] += log_mass
            for j in range(E):
                log_filtered[cell, j] -= log_mass


def forward(trellis: Trellis) -> tuple[Floats, Floats]:
    """Log filtered probabilities (cells, K), and each subject's log-likelihood."""
    log_filtered = np.empty_like(trellis.log_emission)
    loglik = np.zeros(len(trellis.starts) - 1)
    _forward(*trellis, log_filtered, loglik, np.empty(trellis.log_transition.shape[2]))
    return log_filtered, loglik


@kernel
def _smooth(
    starts: Ints,
    log_transition: Floats,
    transition_pattern: Ints,
    log_filtered: Floats,
    weights: Floats,
    smoothed: Floats,
    counts: Floats,
    origin: Floats,
) -> None:
    E = smoothed.shape[1]
    for i in range(len(starts) - 1):
        last = starts[i + 1] - 1
        for j in range(E):
            smoothed[last, j] = math.exp(log_filtered[last, j])
        for cell in range(last, starts[i], -1):
            pattern = transition_pattern[cell]
            for j in range(E):
                if smoothed[cell, j] > 0:
                    first, row = _origins(
                        log_filtered[cell - 1], log_transition[pattern], j, origin
                    )
                    log_mass = _log_sum_exp(origin)
                    for k in range(len(origin)):
                        share = math.exp(origin[k] - log_mass) * smoothed[cell, j]
                        smoothed[cell - 1, first + k] += share
                        counts[pattern, row + k, j - first] += weights[i] * share


def smooth(trellis: Trellis, log_filtered: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Smoothed probabilities (cells, K), and weighted expected transitions (patterns, K, K)."""
    smoothed, counts = np.zeros_like(log_filtered), np.zeros_like(trellis.log_transition)
    chain = trellis.starts, trellis.log_transition, trellis.transition_pattern
    _smooth(*chain, log_filtered, weights, smoothed, counts, np.empty(counts.shape[2]))
    return smoothed, counts


@inlined
def _pick(log_odds: Floats, uniform: float) -> int:
    top, mass = -math.inf, 0.0
    for value in log_odds:
        top = max(top, value)
    for k in range(len(log_odds)):
        mass += math.exp(log_odds[k] - top)
        log_odds[k] = mass
    state = 0
    while state < len(log_odds) - 1 and log_odds[state] <= uniform * mass:
        state += 1
    return state


@kernel
def _sample_backward(
    starts: Ints,
    log_transition: Floats,
    transition_pattern: Ints,
    log_filtered: Floats,
    uniforms: Floats,
    path: Ints,
    odds: Floats,
) -> None:
    K = log_transition.shape[2]
    for i in range(len(starts) - 1):
        last = starts[i + 1] - 1
        for k in range(len(odds)):
            odds[k] = log_filtered[last, k]
        path[last] = _pick(odds, uniforms[last])
        for cell in range(last, starts[i], -1):
            log_moves = log_transition[transition_pattern[cell]]
            first = _origins(log_filtered[cell - 1], log_moves, path[cell], odds[:K])[0]
            path[cell - 1] = first + _pick(odds[:K], uniforms[cell - 1])


def sample_backward(trellis: Trellis, log_filtered: Floats, uniforms: Floats) -> Ints:
    """One path for each subject from the joint distribution of the states given the data."""
    n_cells, n_states = log_filtered.shape
    path = np.empty(n_cells, np.int32)
    chain = trellis.starts, trellis.log_transition, trellis.transition_pattern
    _sample_backward(*chain, log_filtered, uniforms, path, np.empty(n_states))
    return path


@kernel
def sample_forward(
    starts: Ints,
    initial: Floats,
    initial_pattern: Ints,
    transition: Floats,
    transition_pattern: Ints,
    uniforms: Floats,
    path: Ints,
) -> None:
    """Fill ``path`` from the chain alone. These are probabilities, not their logs."""
    K = transition.shape[1]
    for i in range(len(starts) - 1):
        for cell in range(starts[i], starts[i + 1]):
            if cell == starts[i]:
                probs = initial[initial_pattern[i], 0]
            else:
                probs = transition[transition_pattern[cell], path[cell - 1]]
            below = 0.0
            for state in range(K):
                if probs[state] > 0:
                    path[cell] = state
                below += probs[state]
                if uniforms[cell] < below:
                    break


@kernel
def _viterbi(
    starts: Ints,
    log_initial: Floats,
    initial_pattern: Ints,
    log_transition: Floats,
    transition_pattern: Ints,
    best: Floats,
    came_from: Ints,
    path: Ints,
    terms: Floats,
) -> None:
    K = best.shape[1]
    for i in range(len(starts) - 1):
        first, last = starts[i], starts[i + 1] - 1
        for j in range(K):
            best[first, j] += log_initial[initial_pattern[i], j]
        for cell in range(first + 1, last + 1):
            for j in range(K):
                node = _origins(best[cell - 1], log_transition[transition_pattern[cell]], j, terms)[
                    0
                ]
                top = -math.inf
                for k in range(len(terms)):
                    if terms[k] > top:
                        top, came_from[cell, j] = terms[k], node + k
                best[cell, j] += top
        for j in range(K):
            if best[last, j] > best[last, path[last]]:
                path[last] = j
        for cell in range(last, first, -1):
            path[cell - 1] = came_from[cell, path[cell]]


def viterbi(trellis: Trellis) -> Ints:
    """Each subject's most probable path."""
    best = trellis.log_emission.copy()
    path, terms = np.zeros(len(best), np.int32), np.empty(trellis.log_transition.shape[2])
    _viterbi(*trellis[:-1], best, np.zeros(best.shape, np.int32), path, terms)
    return path
