"""Hidden Markov recursions in log space, one subject at a time. Slower than fused, never inexact.

The kernels take the fields of ``Trellis`` that they need as their first arguments. They allocate
nothing, so their last arguments are results to fill and scratch space.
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

    def scratch(self) -> Floats:
        """Room for one number for each combined state."""
        return np.empty(self.log_transition.shape[2])


@inlined
def _log_sum_exp(terms: Floats) -> float:
    largest = -math.inf
    for term in terms:
        largest = max(largest, term)
    if largest == -math.inf:
        return largest
    mass = 0.0
    for term in terms:
        mass += 1.0 if term == largest else math.exp(term - largest)
    return largest + math.log(mass)


@inlined
def _ways_into(state: int, earlier: Floats, log_moves: Floats, ways: Floats) -> tuple[int, int]:
    """Fill ``ways`` with the log-probability of reaching a state from each of those of its node.

    Gives the node's first extended state, and the node's first row of ``log_moves``.
    """
    K = len(ways)
    first = state - state % K if state >= K else 0
    row = first if len(log_moves) > K else 0
    for k in range(K):
        ways[k] = earlier[first + k] + log_moves[row + k, state - first]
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
    ways: Floats,
) -> None:
    n_states = log_emission.shape[1]
    for subject in range(len(starts) - 1):
        for cell in range(starts[subject], starts[subject + 1]):
            for state in range(n_states):
                if cell == starts[subject]:
                    predicted = log_initial[initial_pattern[subject], state]
                else:
                    log_moves = log_transition[transition_pattern[cell]]
                    _ways_into(state, log_filtered[cell - 1], log_moves, ways)
                    predicted = _log_sum_exp(ways)
                log_filtered[cell, state] = predicted + log_emission[cell, state]
            log_mass = _log_sum_exp(log_filtered[cell])
            loglik[subject] += log_mass
            for state in range(n_states):
                log_filtered[cell, state] -= log_mass


def forward(trellis: Trellis) -> tuple[Floats, Floats]:
    """Log filtered probabilities (cells, extended states), and each subject's log-likelihood."""
    log_filtered = np.empty_like(trellis.log_emission)
    loglik = np.zeros(len(trellis.starts) - 1)
    _forward(*trellis, log_filtered, loglik, trellis.scratch())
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
    ways: Floats,
) -> None:
    n_states = smoothed.shape[1]
    for subject in range(len(starts) - 1):
        last = starts[subject + 1] - 1
        for state in range(n_states):
            smoothed[last, state] = math.exp(log_filtered[last, state])
        for cell in range(last, starts[subject], -1):
            pattern = transition_pattern[cell]
            for state in range(n_states):
                if not smoothed[cell, state] > 0:
                    continue
                earlier = log_filtered[cell - 1]
                first, row = _ways_into(state, earlier, log_transition[pattern], ways)
                log_mass = _log_sum_exp(ways)
                for k in range(len(ways)):
                    share = math.exp(ways[k] - log_mass) * smoothed[cell, state]
                    smoothed[cell - 1, first + k] += share
                    counts[pattern, row + k, state - first] += weights[subject] * share


def smooth(trellis: Trellis, log_filtered: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Smoothed probabilities (cells, extended states), and the weighted expected moves."""
    smoothed = np.zeros_like(log_filtered)
    counts = np.zeros_like(trellis.log_transition)
    _smooth(
        trellis.starts,
        trellis.log_transition,
        trellis.transition_pattern,
        log_filtered,
        weights,
        smoothed,
        counts,
        trellis.scratch(),
    )
    return smoothed, counts


@inlined
def _pick(log_odds: Floats, uniform: float) -> int:
    """The choice at that quantile. Overwrites ``log_odds`` with the cumulative odds."""
    largest = -math.inf
    for value in log_odds:
        largest = max(largest, value)
    mass = 0.0
    for k in range(len(log_odds)):
        mass += math.exp(log_odds[k] - largest)
        log_odds[k] = mass
    choice = 0
    while choice < len(log_odds) - 1 and log_odds[choice] <= uniform * mass:
        choice += 1
    return choice


@kernel
def _sample_backward(
    starts: Ints,
    log_transition: Floats,
    transition_pattern: Ints,
    log_filtered: Floats,
    uniforms: Floats,
    path: Ints,
    log_odds: Floats,
) -> None:
    ways = log_odds[: log_transition.shape[2]]
    for subject in range(len(starts) - 1):
        last = starts[subject + 1] - 1
        for state in range(len(log_odds)):
            log_odds[state] = log_filtered[last, state]
        path[last] = _pick(log_odds, uniforms[last])
        for cell in range(last, starts[subject], -1):
            log_moves = log_transition[transition_pattern[cell]]
            first, _ = _ways_into(path[cell], log_filtered[cell - 1], log_moves, ways)
            path[cell - 1] = first + _pick(ways, uniforms[cell - 1])


def sample_backward(trellis: Trellis, log_filtered: Floats, uniforms: Floats) -> Ints:
    """One path for each subject from the joint distribution of the states given the data."""
    n_cells, n_states = log_filtered.shape
    path = np.empty(n_cells, np.int32)
    _sample_backward(
        trellis.starts,
        trellis.log_transition,
        trellis.transition_pattern,
        log_filtered,
        uniforms,
        path,
        np.empty(n_states),
    )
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
    for subject in range(len(starts) - 1):
        for cell in range(starts[subject], starts[subject + 1]):
            if cell == starts[subject]:
                probs = initial[initial_pattern[subject], 0]
            else:
                probs = transition[transition_pattern[cell], path[cell - 1]]
            below = 0.0
            for state in range(K):
                if probs[state] > 0:  # Rounding must not lead to an impossible state.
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
    ways: Floats,
) -> None:
    """``best`` comes in as the log emissions, and becomes the best path's log-density."""
    n_states = best.shape[1]
    for subject in range(len(starts) - 1):
        first_cell = starts[subject]
        last_cell = starts[subject + 1] - 1
        for state in range(n_states):
            best[first_cell, state] += log_initial[initial_pattern[subject], state]
        for cell in range(first_cell + 1, last_cell + 1):
            log_moves = log_transition[transition_pattern[cell]]
            for state in range(n_states):
                first, _ = _ways_into(state, best[cell - 1], log_moves, ways)
                best_way = -math.inf
                for k in range(len(ways)):
                    if ways[k] > best_way:
                        best_way = ways[k]
                        came_from[cell, state] = first + k
                best[cell, state] += best_way
        for state in range(n_states):
            if best[last_cell, state] > best[last_cell, path[last_cell]]:
                path[last_cell] = state
        for cell in range(last_cell, first_cell, -1):
            path[cell - 1] = came_from[cell, path[cell]]


def viterbi(trellis: Trellis) -> Ints:
    """Each subject's most probable path."""
    model = trellis._replace(log_emission=trellis.log_emission.copy())
    came_from = np.zeros(model.log_emission.shape, np.int32)
    path = np.zeros(len(came_from), np.int32)
    _viterbi(*model, came_from, path, trellis.scratch())
    return path
