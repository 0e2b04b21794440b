"""The compiled forward and backward passes, over subjects laid out in tiles (see ``tiles``).

Axes: Q nodes, K combined states, steps, and a last axis of ``WIDTH`` subjects. The chain's moves
have a *block* for each node if exits make them differ, and otherwise a single one.
"""

import numpy as np

from bayeslm.likelihood.exponential import Indices
from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import (
    Lanes,
    add_to,
    all_between,
    exp,
    load,
    log,
    maximum,
    spread,
    store,
    total,
)
from bayeslm.type_names.arrays import Floats, Ints

# Added to every forward probability, so that the forward pass can only overstate the likelihood.
FLOOR = 1e-200
# A running product of likelihoods moves into the logs below this, before FLOOR could underflow it.
SMALLEST_PRODUCT = 1e-90
# A node with no more than this share of any subject of a tile needs no backward pass.
_NEGLIGIBLE_SHARE = 1e-18


@kernel
def expected_log(smoothed: Floats, emission: Floats, log_scale: Floats) -> float:
    """The sum of smoothed times log-density."""
    value = spread(0.0)
    for k in range(len(emission)):
        for step in range(emission.shape[1]):
            ratio = load(emission, (k, step))
            # The last term carries a NaN through, which the vector log does not.
            log_density = log(ratio + 1e-300) + load(log_scale, step) + 0.0 * ratio
            value += load(smoothed, (k, step)) * log_density
    return total(value)


@inlined
def rounding_allowance(n_steps: int) -> float:
    """How far rounding alone can set the forward and the backward likelihood apart."""
    return 1e-13 + 1e-15 * n_steps


@kernel
def from_kinds(
    states: Indices,
    kinds: Ints,
    table: Floats,
    table_scale: Floats,
    emission: Floats,
    log_scale: Floats,
) -> None:
    """Give each cell the emission (states, cells) of its kind of row."""
    for cell in range(len(kinds)):
        kind = kinds[cell]
        log_scale[cell] = table_scale[kind]
        for k in range(len(states)):
            emission[k, cell] = table[k, kind]


@kernel
def into_kinds(states: Indices, kinds: Ints, smoothed: Floats, table: Floats) -> None:
    """Fill ``table`` with the sum of ``smoothed`` over the cells of each kind."""
    table.fill(0.0)
    for cell in range(len(kinds)):
        kind = kinds[cell]
        for k in range(len(states)):
            table[k, kind] += smoothed[k, cell]


@kernel
def into_cells(slots: Ints, cells: Ints, tiled: Floats, out: Floats) -> None:
    """``out[:, cells] = tiled[:, slots]``."""
    for k in range(len(out)):
        for i in range(len(cells)):
            out[k, cells[i]] = tiled[k, slots[i]]


@inlined
def own_or_only(array: Floats, index: int) -> int:
    """The index, or 0 for an array whose only entry holds for every index."""
    return index if len(array) > 1 else 0


@inlined
def _forward_pass(
    states: Indices,
    start: Floats,
    moves: Floats,
    move_rows: Ints,
    emission: Floats,
    first_step: int,
    forward: Floats,
) -> Lanes:
    """The log-likelihoods of one tile at one node, less the emissions' scales.

    Leaves ``forward[t, :K]`` unnormalised, with one over its sum in ``forward[t, K]``.
    """
    K = len(states)
    n_steps = len(move_rows)
    product = spread(1.0)
    loglik = spread(0.0)
    inverse_mass = spread(1.0)
    for t in range(n_steps):
        row = move_rows[t]
        mass = spread(0.0)
        for j in range(K):
            if t == 0:
                predicted = load(start, (0, j))
            else:
                predicted = load(forward, (t - 1, 0)) * load(moves, (row, 0, j))
                for k in range(1, K):
                    predicted += load(forward, (t - 1, k)) * load(moves, (row, k, j))
            joint = predicted * inverse_mass * load(emission, (j, first_step + t)) + FLOOR
            store(forward, (t, j), joint)
            mass += joint
        inverse_mass = 1.0 / mass
        store(forward, (t, K), inverse_mass)
        product *= mass
        if t == n_steps - 1 or not all_between(product, SMALLEST_PRODUCT, 2.0):
            loglik += log(product)
            product = spread(1.0)
    return loglik


@inlined
def forward_at_nodes(
    states: Indices,
    log_weights: Floats,
    start: Floats,
    transition_probs: Floats,
    move_rows: Ints,
    emission: Floats,
    first_step: int,
    forward: Floats,
    log_joint: Floats,
) -> None:
    """One tile's forward passes. Fills ``log_joint`` with each node's log weight and likelihood."""
    for node in range(len(log_weights)):
        moves = transition_probs[own_or_only(transition_probs, node)]
        loglik = _forward_pass(
            states, start, moves, move_rows, emission[node], first_step, forward[node]
        )
        store(log_joint, node, loglik + load(log_weights, node))


@inlined
def _backward_pass(
    states: Indices,
    moves: Floats,
    move_rows: Ints,
    emission: Floats,
    first_step: int,
    forward: Floats,
    weight: Floats,
    share: Lanes,
    backward: Floats,
    ahead: Floats,
    move_tally: Floats,
) -> None:
    """For one tile and node: turn the emissions into smoothed probabilities, and tally the moves.

    Leaves in ``ahead`` the likelihood given each first state, over the forward pass's likelihood.
    """
    K = len(states)
    for j in range(K):
        store(backward, j, 1.0)
    for t in range(len(move_rows) - 1, -1, -1):
        step = first_step + t
        row = move_rows[t]
        inverse_mass = load(forward, (t, K))
        counted = load(weight, step) * share
        for j in range(K):
            scaled = load(backward, j) * inverse_mass
            store(ahead, j, load(emission, (j, step)) * scaled)
            store(emission, (j, step), load(forward, (t, j)) * scaled * counted)
        if t == 0:
            break
        counted *= load(forward, (t - 1, K))
        for k in range(K):
            origin = load(forward, (t - 1, k)) * counted
            onward = spread(0.0)
            for j in range(K):
                arrival = load(ahead, j)
                onward += load(moves, (row, k, j)) * arrival
                add_to(move_tally, (row, k, j), origin * arrival)
            store(backward, k, onward)


@inlined
def mix_nodes(shares: Floats) -> Lanes:
    """Turn the nodes' log joint densities into their shares, and give the log of their sum."""
    largest = load(shares, 0)
    if len(shares) == 1:
        store(shares, 0, 1.0)
        return largest
    for node in range(1, len(shares)):
        largest = maximum(largest, load(shares, node))
    mass = spread(0.0)
    for node in range(len(shares)):
        store(shares, node, exp(load(shares, node) - largest))
        mass += load(shares, node)
    inverse_mass = 1.0 / mass
    for node in range(len(shares)):
        store(shares, node, load(shares, node) * inverse_mass)
    return largest + log(mass)


@kernel
def forward_only(
    states: Indices,
    node_log_weights: Floats,
    tile_starts: Ints,
    start_rows: Ints,
    move_rows: Ints,
    initial_probs: Floats,
    transition_probs: Floats,
    emission: Floats,
    forward: Floats,
    log_joint: Floats,
) -> None:
    """Fill ``log_joint`` (tiles, nodes) with an upper bound, less the emissions' scales."""
    for tile in range(len(tile_starts) - 1):
        first = tile_starts[tile]
        forward_at_nodes(
            states,
            node_log_weights[own_or_only(node_log_weights, tile)],
            initial_probs[start_rows[tile]],
            transition_probs,
            move_rows[first : tile_starts[tile + 1]],
            emission,
            first,
            forward,
            log_joint[tile],
        )


@kernel
def forward_backward(
    states: Indices,
    node_log_weights: Floats,
    tile_starts: Ints,
    start_rows: Ints,
    move_rows: Ints,
    initial_probs: Floats,
    transition_probs: Floats,
    emission: Floats,
    forward: Floats,
    weight: Floats,
    log_scale: Floats,
    scratch: Floats,
    start_tally: Floats,
    move_tally: Floats,
    tile_loglik: Floats,
) -> float:
    """The weighted log-likelihood, or NaN if probability space cannot give it exactly.

    Overwrites ``emission`` (nodes, K, steps) with weighted smoothed probabilities. The tallies get
    the derivatives in the initial and the transition probabilities.

    Underflow can only make the backward pass understate the likelihood, and the floor can only make
    the forward pass overstate it. Where the two agree, both are exact.
    """
    K = len(states)
    backward = scratch[:K]
    ahead = scratch[K : 2 * K]
    shares = scratch[2 * K :]
    start_tally.fill(0.0)
    move_tally.fill(0.0)
    weighted_loglik = spread(0.0)
    for tile in range(len(tile_starts) - 1):
        first = tile_starts[tile]
        end = tile_starts[tile + 1]
        start_row = start_rows[tile]
        start = initial_probs[start_row]
        rows = move_rows[first:end]
        log_weights = node_log_weights[own_or_only(node_log_weights, tile)]
        forward_at_nodes(
            states, log_weights, start, transition_probs, rows, emission, first, forward, shares
        )
        loglik = mix_nodes(shares)
        for step in range(first, end):
            loglik += load(log_scale, step)
        store(tile_loglik, tile, loglik)
        weighted_loglik += loglik * load(weight, first)

        backward_over_forward = spread(0.0)
        for node in range(len(shares)):
            share = load(shares, node)
            if all_between(share, -1.0, _NEGLIGIBLE_SHARE):
                for j in range(K):
                    for step in range(first, end):
                        store(emission, (node, j, step), 0.0)
                continue
            _backward_pass(
                states,
                transition_probs[own_or_only(transition_probs, node)],
                rows,
                emission[node],
                first,
                forward[node],
                weight,
                share,
                backward,
                ahead,
                move_tally[own_or_only(move_tally, node)],
            )
            for j in range(K):
                arrival = load(ahead, j) * share
                backward_over_forward += load(start, (0, j)) * arrival
                add_to(start_tally, (start_row, 0, j), arrival * load(weight, first))
        rounding = rounding_allowance(end - first)
        if not all_between(backward_over_forward, 1 - rounding, 1 + rounding):
            return np.nan
    return total(weighted_loglik)
