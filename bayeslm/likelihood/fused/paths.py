"""Paths through the states from the tiles: sampled, filtered and most probable.

Each falls back on log space for a strip, or where probability space is not exact.
"""

import math

import numpy as np

from bayeslm.likelihood import logspace, recursions
from bayeslm.likelihood.exponential import Indices
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.fused.kernels import forward_at_nodes, mix_nodes, own_or_only
from bayeslm.likelihood.fused.workspace import Workspace
from bayeslm.likelihood.simulation import draw_path
from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import WIDTH, load, maximum, spread, store, where
from bayeslm.type_names.arrays import Floats, Ints


@inlined
def _draw_last_state(
    K: int, forward: Floats, shares: Floats, last: int, lane: int, uniform: float
) -> int:
    """One subject's extended state at their last cell."""
    below = 0.0
    chosen = 0
    for node in range(len(shares)):
        inverse_mass = forward[node, last, K, lane]
        for j in range(K):
            below += shares[node, lane] * forward[node, last, j, lane] * inverse_mass
            chosen += 1 if below <= uniform else 0
    return min(chosen, len(shares) * K - 1)


@inlined
def _draw_origin(
    K: int, filtered: Floats, moves: Floats, state: int, lane: int, uniform: float
) -> int:
    """The combined state that one subject came from, given the one that they moved to."""
    mass = 0.0
    for k in range(K):
        mass += filtered[k, lane] * moves[k, state, lane]
    below = 0.0
    chosen = 0
    for k in range(K - 1):
        below += filtered[k, lane] * moves[k, state, lane]
        chosen += 1 if below <= uniform * mass else 0
    return chosen


@kernel
def _filter_or_sample(
    states: Indices,
    node_log_weights: Floats,
    tile_starts: Ints,
    start_rows: Ints,
    move_rows: Ints,
    initial_probs: Floats,
    transition_probs: Floats,
    emission: Floats,
    forward: Floats,
    shares: Floats,
    first_cells: Ints,
    lengths: Ints,
    uniforms: Floats,
    path: Ints,
    filtered: Floats,
) -> None:
    """Fill ``filtered`` (K, cells), or if that is empty, draw ``path`` by backward sampling."""
    K = len(states)
    for tile in range(len(tile_starts) - 1):
        first = tile_starts[tile]
        start = initial_probs[start_rows[tile]]
        rows = move_rows[first : tile_starts[tile + 1]]
        log_weights = node_log_weights[own_or_only(node_log_weights, tile)]
        forward_at_nodes(
            states, log_weights, start, transition_probs, rows, emission, first, forward, shares
        )
        mix_nodes(shares)
        for lane in range(min(WIDTH, len(lengths) - tile * WIDTH)):
            cell = first_cells[tile * WIDTH + lane]
            last = lengths[tile * WIDTH + lane] - 1
            if len(filtered):
                for t in range(last + 1):
                    for j in range(K):
                        filtered[j, cell + t] = forward[0, t, j, lane] * forward[0, t, K, lane]
                continue
            path[cell + last] = _draw_last_state(
                K, forward, shares, last, lane, uniforms[cell + last]
            )
            node, state = divmod(path[cell + last], K)
            moves = transition_probs[own_or_only(transition_probs, node)]
            for t in range(last - 1, -1, -1):
                uniform = uniforms[cell + t]
                state = _draw_origin(K, forward[node, t], moves[rows[t + 1]], state, lane, uniform)
                path[cell + t] = node * K + state


def _emit_if_exact(work: Workspace) -> bool:
    """Whether the kernels can work on this chunk. If so, its emissions are left ready for them."""
    if not work.chunk.run.in_tiles or not math.isfinite(work.smooth()):
        return False
    work.emit()
    return True


def _cells_of(likelihood: FusedLikelihood, work: Workspace) -> tuple[Ints, Ints]:
    """The first cell and the length of each of a chunk's subjects."""
    subjects = work.chunk.run.subjects
    return likelihood.problem.starts[subjects], likelihood.problem.lengths[subjects]


def sampled_path(likelihood: FusedLikelihood, values: Floats, uniforms: Floats) -> Ints:
    """An extended state for each cell, drawn given the data, as by ``simulation.draw_path``."""
    problem = likelihood.problem
    path = np.empty(len(uniforms), np.int32)
    for work, origin in zip(likelihood.workspaces(values), likelihood.origins, strict=True):
        if _emit_if_exact(work):
            shares = work.buffers.view("shares", problem.space.n_nodes, WIDTH)
            cells = _cells_of(likelihood, work)
            _filter_or_sample(
                *work.forward_arguments, shares, *cells, uniforms, path, np.empty((0, 0))
            )
        else:
            part = problem.take(work.chunk.run.subjects)
            path[origin.cells] = draw_path(part, values, uniforms[origin.cells], given_data=True)
    return path


def filtered_probs(likelihood: FusedLikelihood, values: Floats) -> Floats:
    """(extended states, cells) the probabilities at each cell, given the data up to it."""
    problem = likelihood.problem
    problem.check_covers_prior()
    probs = np.empty((problem.space.size, problem.n_cells))
    for work, origin in zip(likelihood.workspaces(values), likelihood.origins, strict=True):
        if problem.space.n_nodes == 1 and _emit_if_exact(work):
            shares = work.buffers.view("shares", 1, WIDTH)
            cells = _cells_of(likelihood, work)
            _filter_or_sample(
                *work.forward_arguments, shares, *cells, np.empty(0), np.empty(0, np.int32), probs
            )
        else:
            model = logspace.trellis(problem.take(work.chunk.run.subjects), values)
            probs[:, origin.cells] = np.exp(recursions.forward(model)[0]).T
    return probs


@kernel
def _viterbi(
    states: Indices,
    _node_log_weights: Floats,
    tile_starts: Ints,
    start_rows: Ints,
    move_rows: Ints,
    initial_probs: Floats,
    transition_probs: Floats,
    node_emission: Floats,
    forward: Floats,
    first_cells: Ints,
    lengths: Ints,
    path: Ints,
) -> None:
    """Fill ``path``, for a single node. Overwrites the emissions with each best path's origin."""
    K = len(states)
    moves = transition_probs[0]
    emission = node_emission[0]
    best = forward[0]
    for tile in range(len(tile_starts) - 1):
        first = tile_starts[tile]
        rescale = spread(1.0)
        for t in range(tile_starts[tile + 1] - first):
            step = first + t
            largest = spread(0.0)
            for j in range(K):
                origin = spread(0.0)
                if t == 0:
                    best_way = load(initial_probs, (start_rows[tile], 0, j))
                else:
                    best_way = spread(0.0)
                    for k in range(K):
                        way = load(best, (t - 1, k)) * load(moves, (move_rows[step], k, j))
                        origin = where(way - best_way, k, origin)
                        best_way = maximum(best_way, way)
                best_way *= rescale * load(emission, (j, step))
                store(best, (t, j), best_way)
                store(emission, (j, step), origin)
                largest = maximum(largest, best_way)
            rescale = 1.0 / largest
        for lane in range(min(WIDTH, len(lengths) - tile * WIDTH)):
            cell = first_cells[tile * WIDTH + lane]
            last = lengths[tile * WIDTH + lane] - 1
            state = 0
            for j in range(K):
                if best[last, j, lane] > best[last, state, lane]:
                    state = j
            for t in range(last, -1, -1):
                path[cell + t] = state
                state = int(emission[state, first + t, lane])


def viterbi_path(likelihood: FusedLikelihood, values: Floats) -> Ints:
    """Each subject's most probable path; under random effects, together with its node."""
    problem = likelihood.problem
    path = np.empty(problem.n_cells, np.int32)
    for work, origin in zip(likelihood.workspaces(values), likelihood.origins, strict=True):
        if problem.space.n_nodes == 1 and _emit_if_exact(work):
            _viterbi(*work.forward_arguments, *_cells_of(likelihood, work), path)
        else:
            model = logspace.trellis(problem.take(work.chunk.run.subjects), values)
            path[origin.cells] = recursions.viterbi(model)
    return path
