"""The compiled passes of the fused engine, over subjects laid out in tiles (see ``tiles``).

Axes: K combined states, M linear predictors, steps, and a last axis of ``WIDTH`` subjects.
"""

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import (
    WIDTH,
    all_between,
    load,
    log,
    spread,
    store,
    total,
    where,
)

# Added to every forward probability, so that the forward pass can only overstate the likelihood.
FLOOR = 1e-200
# A running product of likelihoods moves into the logs below this, before FLOOR could underflow it.
SMALLEST_PRODUCT = 1e-90


@kernel
def linear_predictors(
    offset: Floats, shared: Floats, varying: Floats, coef: Floats, state_coef: Floats, eta: Floats
) -> None:
    """Fill eta (M, K, steps, WIDTH). A state intercept has no column in ``varying``."""
    n_predictors, n_states, n_steps, _ = eta.shape
    n_shared, n_slopes = shared.shape[1], varying.shape[1]
    first_slope = state_coef.shape[2] - n_slopes
    for m in range(n_predictors):
        for s in range(n_steps):
            base = load(offset, s if len(offset) > 1 else 0)
            for p in range(n_shared):
                base += load(shared, (s, p)) * coef[m, p]
            for k in range(n_states):
                value = base + (state_coef[k, m, 0] if first_slope else 0.0)
                for q in range(n_slopes):
                    value += load(varying, (s, q)) * state_coef[k, m, first_slope + q]
                store(eta, (m, k, s), value)


@kernel
def coefficient_scores(
    smoothed: Floats,
    d_eta: Floats,
    d_extra: Floats,
    shared: Floats,
    varying: Floats,
    sums: Floats,
    coef_score: Floats,
    state_score: Floats,
    extra_score: Floats,
) -> None:
    """Add the smoothed expectation of the complete-data score. Shared extras have one row."""
    n_predictors, n_states, n_steps, _ = d_eta.shape
    n_shared, n_slopes, n_varying = shared.shape[1], varying.shape[1], state_score.shape[2]
    first_slope = n_varying - n_slopes
    for m in range(n_predictors):
        for row in range(len(sums)):
            store(sums, row, 0.0)
        for s in range(n_steps):
            residual = spread(0.0)
            for k in range(n_states):
                weight = load(smoothed, (k, s))
                part = where(weight, weight * load(d_eta, (m, k, s)), 0.0)
                residual += part
                row = n_shared + k * n_varying
                if first_slope:
                    store(sums, row, load(sums, row) + part)
                for q in range(n_slopes):
                    slot = row + first_slope + q
                    store(sums, slot, load(sums, slot) + part * load(varying, (s, q)))
            for p in range(n_shared):
                store(sums, p, load(sums, p) + residual * load(shared, (s, p)))
        for p in range(n_shared):
            coef_score[m, p] += total(load(sums, p))
        for k in range(n_states):
            for q in range(n_varying):
                state_score[k, m, q] += total(load(sums, n_shared + k * n_varying + q))
    for a in range(len(d_extra)):
        for k in range(n_states):
            part = spread(0.0)
            for s in range(n_steps):
                weight = load(smoothed, (k, s))
                part += where(weight, weight * load(d_extra, (a, k, s)), 0.0)
            extra_score[k % len(extra_score), a] += total(part)


@kernel
def expected_log(smoothed: Floats, emission: Floats, log_scale: Floats) -> float:
    """The sum of smoothed times log-density."""
    value = spread(0.0)
    for k in range(len(emission)):
        for s in range(emission.shape[1]):
            ratio = load(emission, (k, s))
            # The last term carries a NaN through, which the vector log does not.
            log_density = log(ratio + 1e-300) + load(log_scale, s) + 0.0 * ratio
            value += load(smoothed, (k, s)) * log_density
    return total(value)


@inlined
def rounding_allowance(n_steps: int) -> float:
    """How far rounding alone can set the forward and the backward likelihood apart."""
    return 1e-13 + 1e-15 * n_steps


@inlined
def _gather(probs: Floats, patterns: Ints, segment: int, lanes: Floats) -> None:
    """Give each lane the probabilities of its subject's covariate pattern."""
    for lane in range(WIDTH):
        pattern = patterns[segment, lane]
        for k in range(probs.shape[1]):
            for j in range(probs.shape[2]):
                lanes[k, j, lane] = probs[pattern, k, j]


@inlined
def _scatter(tally: Floats, patterns: Ints, segment: int, probs: Floats, counts: Floats) -> None:
    """Move the lanes' tallies into the expected counts of their patterns."""
    for lane in range(WIDTH):
        pattern = patterns[segment, lane]
        for k in range(probs.shape[1]):
            for j in range(probs.shape[2]):
                counts[pattern, k, j] += tally[k, j, lane] * probs[pattern, k, j]
                tally[k, j, lane] = 0.0


def state_indices(n_states: int) -> tuple[int, ...] | Ints:
    """A tuple's length is part of its type, so the usual sizes each compile with their loops unrolled."""
    return tuple(range(n_states)) if 2 <= n_states <= 4 else np.arange(n_states)


@kernel
def forward_backward(
    states: tuple[int, ...] | Ints,
    tile_starts: Ints,
    segments: Ints,
    patterns: Ints,
    weight: Floats,
    initial_probs: Floats,
    transition_probs: Floats,
    emission: Floats,
    log_scale: Floats,
    forward: Floats,
    scratch: Floats,
    initial_counts: Floats,
    transition_counts: Floats,
    tile_loglik: Floats,
) -> float:
    """The weighted log-likelihood, or NaN if probability space cannot give it exactly.

    Overwrites ``emission`` (K, steps, WIDTH) with weighted smoothed probabilities, and fills the
    expected counts. Underflow can only make the backward pass understate the likelihood, and the
    floor can only make the forward pass overstate it. Where the two agree, both are exact.
    ``states`` comes from ``state_indices``.
    """
    K = len(states)
    moves, move_tally = scratch[:K], scratch[K : 2 * K]
    start, start_tally = scratch[2 * K : 2 * K + 1], scratch[2 * K + 1 : 2 * K + 2]
    backward, ahead = scratch[2 * K + 2], scratch[2 * K + 3]
    for k in range(len(scratch)):
        for j in range(K):
            store(scratch, (k, j), 0.0)
    initial_counts.fill(0.0)
    transition_counts.fill(0.0)
    start_segment = move_segment = -1
    loglik = spread(0.0)

    for tile in range(len(tile_starts) - 1):
        first, n_steps = tile_starts[tile], tile_starts[tile + 1] - tile_starts[tile]
        if segments[first] != start_segment:
            if start_segment >= 0:
                _scatter(start_tally, patterns, start_segment, initial_probs, initial_counts)
            start_segment = segments[first]
            _gather(initial_probs, patterns, start_segment, start)

        # forward[t, :K] is unnormalised, and forward[t, K] is one over its sum.
        product, logs, inverse = spread(1.0), spread(0.0), spread(1.0)
        for t in range(n_steps):
            s = first + t
            if t > 0 and segments[s] != move_segment:
                if move_segment >= 0:
                    _scatter(
                        move_tally, patterns, move_segment, transition_probs, transition_counts
                    )
                move_segment = segments[s]
                _gather(transition_probs, patterns, move_segment, moves)
            mass = spread(0.0)
            for j in range(K):
                if t == 0:
                    predicted = load(start, (0, j))
                else:
                    predicted = load(forward, (t - 1, 0)) * load(moves, (0, j))
                    for k in range(1, K):
                        predicted += load(forward, (t - 1, k)) * load(moves, (k, j))
                joint = predicted * inverse * load(emission, (j, s)) + FLOOR
                store(forward, (t, j), joint)
                mass += joint
            inverse = 1.0 / mass
            store(forward, (t, K), inverse)
            product *= mass
            logs += load(log_scale, s)
            if t == n_steps - 1 or not all_between(product, SMALLEST_PRODUCT, 2.0):
                logs += log(product)
                product = spread(1.0)
        store(tile_loglik, tile, logs)
        loglik += logs * load(weight, first)

        for j in range(K):
            store(backward, j, 1.0)
        for t in range(n_steps - 1, -1, -1):
            s = first + t
            inverse = load(forward, (t, K))
            for j in range(K):
                scaled = load(backward, j) * inverse
                store(ahead, j, load(emission, (j, s)) * scaled)
                store(emission, (j, s), load(forward, (t, j)) * scaled * load(weight, s))
            if t == 0:
                break
            if segments[s] != move_segment:
                _scatter(move_tally, patterns, move_segment, transition_probs, transition_counts)
                move_segment = segments[s]
                _gather(transition_probs, patterns, move_segment, moves)
            share = load(forward, (t - 1, K)) * load(weight, s)
            for k in range(K):
                origin, onward = load(forward, (t - 1, k)) * share, spread(0.0)
                for j in range(K):
                    arrival = load(ahead, j)
                    onward += load(moves, (k, j)) * arrival
                    store(move_tally, (k, j), load(move_tally, (k, j)) + origin * arrival)
                store(backward, k, onward)

        agreement = spread(0.0)
        for j in range(K):
            agreement += load(start, (0, j)) * load(ahead, j)
            tally = load(start_tally, (0, j)) + load(ahead, j) * load(weight, first)
            store(start_tally, (0, j), tally)
        rounding = rounding_allowance(n_steps)
        if not all_between(agreement, 1 - rounding, 1 + rounding):
            return np.nan

    _scatter(start_tally, patterns, start_segment, initial_probs, initial_counts)
    if move_segment >= 0:
        _scatter(move_tally, patterns, move_segment, transition_probs, transition_counts)
    return total(loglik)
