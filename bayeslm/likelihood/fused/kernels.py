"""The compiled passes of the fused engine, over subjects laid out in tiles (see ``tiles``).

Axes: K states, which are the extended ones outside the chain's pass, M linear predictors, steps, and
a last axis of ``WIDTH`` subjects.
"""

import numpy as np

from bayeslm.likelihood.exponential import States
from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import (
    Lanes,
    all_between,
    exp,
    load,
    log,
    maximum,
    spread,
    store,
    total,
    where,
)
from bayeslm.type_names.arrays import Floats, Ints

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


@kernel
def from_kinds(
    kinds: Ints, table: Floats, table_scale: Floats, emission: Floats, log_scale: Floats
) -> None:
    """Give each cell the emission (K, flat) of its kind of row."""
    for cell in range(len(kinds)):
        log_scale[cell] = table_scale[kinds[cell]]
    for k in range(len(table)):
        for cell in range(len(kinds)):
            emission[k, cell] = table[k, kinds[cell]]


@kernel
def into_cells(slots: Ints, cells: Ints, tiled: Floats, out: Floats) -> None:
    for k in range(len(out)):
        for i in range(len(cells)):
            out[k, cells[i]] = tiled[k, slots[i]]


@kernel
def into_kinds(kinds: Ints, smoothed: Floats, table: Floats) -> None:
    table.fill(0.0)
    for cell in range(len(kinds)):
        for k in range(len(table)):
            table[k, kinds[cell]] += smoothed[k, cell]


@inlined
def forward_pass(
    states: States,
    start: Floats,
    moves: Floats,
    move_rows: Ints,
    emission: Floats,
    first: int,
    forward: Floats,
) -> Lanes:
    """For one tile and node. forward[t, :K] is unnormalised, and forward[t, K] is one over its sum."""
    K, n_steps = len(states), len(move_rows)
    product, logs, inverse = spread(1.0), spread(0.0), spread(1.0)
    for t in range(n_steps):
        row, mass = move_rows[t], spread(0.0)
        for j in range(K):
            if t == 0:
                predicted = load(start, (0, j))
            else:
                predicted = load(forward, (t - 1, 0)) * load(moves, (row, 0, j))
                for k in range(1, K):
                    predicted += load(forward, (t - 1, k)) * load(moves, (row, k, j))
            joint = predicted * inverse * load(emission, (j, first + t)) + FLOOR
            store(forward, (t, j), joint)
            mass += joint
        inverse = 1.0 / mass
        store(forward, (t, K), inverse)
        product *= mass
        if t == n_steps - 1 or not all_between(product, SMALLEST_PRODUCT, 2.0):
            logs += log(product)
            product = spread(1.0)
    return logs


@inlined
def _backward_pass(
    states: States,
    moves: Floats,
    move_rows: Ints,
    emission: Floats,
    first: int,
    forward: Floats,
    weight: Floats,
    share: Lanes,
    backward: Floats,
    ahead: Floats,
    move_tally: Floats,
) -> None:
    K = len(states)
    for j in range(K):
        store(backward, j, 1.0)
    for t in range(len(move_rows) - 1, -1, -1):
        s, row = first + t, move_rows[t]
        inverse, counted = load(forward, (t, K)), load(weight, s) * share
        for j in range(K):
            scaled = load(backward, j) * inverse
            store(ahead, j, load(emission, (j, s)) * scaled)
            store(emission, (j, s), load(forward, (t, j)) * scaled * counted)
        if t == 0:
            break
        counted *= load(forward, (t - 1, K))
        for k in range(K):
            origin, onward = load(forward, (t - 1, k)) * counted, spread(0.0)
            for j in range(K):
                arrival = load(ahead, j)
                onward += load(moves, (row, k, j)) * arrival
                store(move_tally, (row, k, j), load(move_tally, (row, k, j)) + origin * arrival)
            store(backward, k, onward)


@inlined
def mix_nodes(shares: Floats) -> Lanes:
    """Turn the nodes' log-likelihoods into their shares, and give the log of their sum."""
    top, mass = load(shares, 0), spread(0.0)
    for q in range(1, len(shares)):
        top = maximum(top, load(shares, q))
    for q in range(len(shares)):
        store(shares, q, exp(load(shares, q) - top))
        mass += load(shares, q)
    inverse = 1.0 / mass
    for q in range(len(shares)):
        store(shares, q, load(shares, q) * inverse)
    return top + log(mass)


@kernel
def forward_backward(
    states: States,
    node_log_weights: Floats,
    tile_starts: Ints,
    start_rows: Ints,
    move_rows: Ints,
    weight: Floats,
    initial_probs: Floats,
    transition_probs: Floats,
    emission: Floats,
    log_scale: Floats,
    forward: Floats,
    scratch: Floats,
    start_tally: Floats,
    move_tally: Floats,
    tile_loglik: Floats,
) -> float:
    """The weighted log-likelihood, or NaN if probability space cannot give it exactly.

    Overwrites ``emission`` (nodes, K, steps, WIDTH) with weighted smoothed probabilities. The tallies
    get the derivatives in the probabilities; those of moves have a first axis for one node or each.
    Underflow can only make the backward pass understate the likelihood, and the floor can only make
    the forward pass overstate it. Where the two agree, both are exact.
    """
    K, Q = len(states), len(node_log_weights)
    backward, ahead, shares = scratch[:K], scratch[K : 2 * K], scratch[2 * K :]
    start_tally.fill(0.0)
    move_tally.fill(0.0)
    loglik, by_node = spread(0.0), len(transition_probs) > 1
    for tile in range(len(tile_starts) - 1):
        first, end, at = tile_starts[tile], tile_starts[tile + 1], start_rows[tile]
        start, rows = initial_probs[at], move_rows[first:end]
        for q in range(Q):
            moves = transition_probs[q * by_node]
            logs = forward_pass(states, start, moves, rows, emission[q], first, forward[q])
            store(shares, q, logs + node_log_weights[q])
        logs = mix_nodes(shares) if Q > 1 else load(shares, 0)
        for s in range(first, end):
            logs += load(log_scale, s)
        store(tile_loglik, tile, logs)
        loglik += logs * load(weight, first)

        agreement = spread(0.0)
        for q in range(Q):
            share = load(shares, q) if Q > 1 else spread(1.0)
            if all_between(share, -1.0, 1e-18):
                for j in range(K):
                    for s in range(first, end):
                        store(emission, (q, j, s), 0.0)
                continue
            _backward_pass(
                states, transition_probs[q * by_node], rows, emission[q], first, forward[q], weight,
                share, backward, ahead, move_tally[q * by_node],
            )  # fmt: skip
            for j in range(K):
                arrival = load(ahead, j) * share
                agreement += load(start, (0, j)) * arrival
                store(
                    start_tally,
                    (at, 0, j),
                    load(start_tally, (at, 0, j)) + arrival * load(weight, first),
                )
        rounding = rounding_allowance(end - first)
        if not all_between(agreement, 1 - rounding, 1 + rounding):
            return np.nan
    return total(loglik)
