"""Hidden Markov recursions in log space, one subject at a time. Slower than fused, never inexact.

Every function takes the fields of ``Trellis`` as its first arguments.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.numerics.jit import inlined, kernel


class Trellis(NamedTuple):
    """A model at fixed parameters. A cell is one occasion of one subject."""

    starts: Ints  # (subjects + 1,) first cell of each subject
    log_initial: Floats  # (patterns, K)
    initial_pattern: Ints  # (subjects,)
    log_transition: Floats  # (patterns, K, K)
    transition_pattern: Ints  # (cells,) pattern of the move into the cell
    log_emission: Floats  # (cells, K)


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
    K = len(terms)
    for i in range(len(starts) - 1):
        for cell in range(starts[i], starts[i + 1]):
            for j in range(K):
                if cell == starts[i]:
                    predicted = log_initial[initial_pattern[i], j]
                else:
                    pattern = transition_pattern[cell]
                    for k in range(K):
                        terms[k] = log_filtered[cell - 1, k] + log_transition[pattern, k, j]
                    predicted = _log_sum_exp(terms)
                log_filtered[cell, j] = predicted + log_emission[cell, j]
            log_mass = _log_sum_exp(log_filtered[cell])
            loglik[i] += log_mass
            for j in range(K):
                log_filtered[cell, j] -= log_mass


def forward(trellis: Trellis) -> tuple[Floats, Floats]:
    """Log filtered probabilities (cells, K), and each subject's log-likelihood."""
    log_filtered = np.empty_like(trellis.log_emission)
    loglik = np.zeros(len(trellis.starts) - 1)
    _forward(*trellis, log_filtered, loglik, np.empty(log_filtered.shape[1]))
    return log_filtered, loglik


@inlined
def _origin_probs(log_filtered: Floats, log_moves: Floats, j: int, probs: Floats) -> None:
    """P(previous state | this state is j, responses before this occasion)."""
    for k in range(len(probs)):
        probs[k] = log_filtered[k] + log_moves[k, j]
    log_mass = _log_sum_exp(probs)
    for k in range(len(probs)):
        probs[k] = math.exp(probs[k] - log_mass)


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
    K = len(origin)
    for i in range(len(starts) - 1):
        last = starts[i + 1] - 1
        for j in range(K):
            smoothed[last, j] = math.exp(log_filtered[last, j])
        for cell in range(last, starts[i], -1):
            pattern = transition_pattern[cell]
            for j in range(K):
                if smoothed[cell, j] > 0:
                    _origin_probs(log_filtered[cell - 1], log_transition[pattern], j, origin)
                    for k in range(K):
                        smoothed[cell - 1, k] += origin[k] * smoothed[cell, j]
                        counts[pattern, k, j] += weights[i] * origin[k] * smoothed[cell, j]


def smooth(trellis: Trellis, log_filtered: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Smoothed probabilities (cells, K), and weighted expected transitions (patterns, K, K)."""
    smoothed, counts = np.zeros_like(log_filtered), np.zeros_like(trellis.log_transition)
    chain = trellis.starts, trellis.log_transition, trellis.transition_pattern
    _smooth(*chain, log_filtered, weights, smoothed, counts, np.empty(smoothed.shape[1]))
    return smoothed, counts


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
    K = len(odds)
    for i in range(len(starts) - 1):
        last = starts[i + 1] - 1
        for cell in range(last, starts[i] - 1, -1):
            top = -math.inf
            for k in range(K):
                odds[k] = log_filtered[cell, k]
                if cell < last:
                    odds[k] += log_transition[transition_pattern[cell + 1], k, path[cell + 1]]
                top = max(top, odds[k])
            mass = 0.0
            for k in range(K):
                mass += math.exp(odds[k] - top)
                odds[k] = mass
            state = 0
            while state < K - 1 and odds[state] <= uniforms[cell] * mass:
                state += 1
            path[cell] = state


def sample_backward(trellis: Trellis, log_filtered: Floats, rng: np.random.Generator) -> Ints:
    """One path for each subject from the joint distribution of the states given the data."""
    n_cells, n_states = log_filtered.shape
    path = np.empty(n_cells, np.int8)
    chain = trellis.starts, trellis.log_transition, trellis.transition_pattern
    _sample_backward(*chain, log_filtered, rng.random(n_cells), path, np.empty(n_states))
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
) -> None:
    K = best.shape[1]
    for i in range(len(starts) - 1):
        first, last = starts[i], starts[i + 1] - 1
        for j in range(K):
            best[first, j] += log_initial[initial_pattern[i], j]
        for cell in range(first + 1, last + 1):
            for j in range(K):
                top = -math.inf
                for k in range(K):
                    score = best[cell - 1, k] + log_transition[transition_pattern[cell], k, j]
                    if score > top:
                        top, came_from[cell, j] = score, k
                best[cell, j] += top
        for j in range(K):
            if best[last, j] > best[last, path[last]]:
                path[last] = j
        for cell in range(last, first, -1):
            path[cell - 1] = came_from[cell, path[cell]]


def viterbi(trellis: Trellis) -> Ints:
    """Each subject's most probable path."""
    best = trellis.log_emission.copy()
    path = np.zeros(len(best), np.int8)
    _viterbi(*trellis[:-1], best, np.zeros(best.shape, np.int8), path)
    return path
