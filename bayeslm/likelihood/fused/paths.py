"""Forward filtering in tiles, and then backward sampling or the filtered probabilities; and Viterbi."""

import math

import numpy as np

from bayeslm.likelihood import logspace, recursions
from bayeslm.likelihood.exponential import States, state_indices
from bayeslm.likelihood.fused.buffers import Workspace
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.fused.kernels import forward_pass, mix_nodes
from bayeslm.likelihood.fused.tiles import Tiles
from bayeslm.likelihood.problem import Problem
from bayeslm.likelihood.simulation import draw_path
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import WIDTH, load, maximum, spread, store, where
from bayeslm.type_names.arrays import Floats, Ints


@kernel
def _filter_or_sample(
    states: States,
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
    K, Q, by_node = len(states), len(node_log_weights), len(transition_probs) > 1
    for tile in range(len(tile_starts) - 1):
        first, start = tile_starts[tile], initial_probs[start_rows[tile]]
        rows = move_rows[first : tile_starts[tile + 1]]
        for q in range(Q):
            logs = forward_pass(
                states, start, transition_probs[q * by_node], rows, emission[q], first, forward[q]
            )
            store(shares, q, logs + node_log_weights[q])
        mix_nodes(shares)
        for lane in range(min(WIDTH, len(lengths) - tile * WIDTH)):
            cell, last = first_cells[tile * WIDTH + lane], lengths[tile * WIDTH + lane] - 1
            if len(filtered):
                for t in range(last + 1):
                    for j in range(K):
                        filtered[j, cell + t] = forward[0, t, j, lane] * forward[0, t, K, lane]
                continue
            below, chosen = 0.0, 0
            for q in range(Q):
                for j in range(K):
                    below += shares[q, lane] * forward[q, last, j, lane] * forward[q, last, K, lane]
                    chosen += below <= uniforms[cell + last]
            node, state = divmod(min(chosen, Q * K - 1), K)
            path[cell + last], block = node * K + state, node * by_node
            for t in range(last - 1, -1, -1):
                mass, below, chosen = 0.0, 0.0, 0
                for k in range(K):
                    mass += (
                        forward[node, t, k, lane]
                        * transition_probs[block, rows[t + 1], k, state, lane]
                    )
                for k in range(K - 1):
                    below += (
                        forward[node, t, k, lane]
                        * transition_probs[block, rows[t + 1], k, state, lane]
                    )
                    chosen += below <= uniforms[cell + t] * mass
                path[cell + t], state = node * K + chosen, chosen


def _in_tiles(
    problem: Problem, work: Workspace, uniforms: Floats, path: Ints, filtered: Floats
) -> bool:
    """False, with nothing done, for a strip, or where probability space is not exact."""
    tiles, space, subjects = work.chunk.arrangement, problem.space, work.chunk.run.subjects
    if not isinstance(tiles, Tiles) or not math.isfinite(work.smooth()):
        return False
    work.emit()
    _filter_or_sample(
        state_indices(space.n_combined), space.node_log_weights, tiles.starts, tiles.start_rows,
        work.chain.move_rows, work.chain.starts, work.chain.moves,
        work.smoothed.reshape(space.n_nodes, space.n_combined, -1, WIDTH), work.forward,
        work.buffers.view("shares", space.n_nodes, WIDTH), problem.starts[subjects],
        problem.lengths[subjects], uniforms, path, filtered,
    )  # fmt: skip
    return True


def sampled_path(likelihood: FusedLikelihood, values: Floats, uniforms: Floats) -> Ints:
    """What ``simulation.draw_path`` gives for the data, for many draws on one problem."""
    problem, path = likelihood.problem, np.empty(len(uniforms), np.int32)
    for work, origin in zip(likelihood.workspaces(values), likelihood.origins, strict=True):
        if not _in_tiles(problem, work, uniforms, path, np.empty((0, 0))):
            part = problem.take(work.chunk.run.subjects)
            path[origin.cells] = draw_path(part, values, uniforms[origin.cells], given_data=True)
    return path


def filtered_probs(likelihood: FusedLikelihood, values: Floats) -> Floats:
    """(extended states, cells), each given the data up to it."""
    problem = likelihood.problem
    probs = np.empty((problem.space.size, problem.n_cells))
    for work, origin in zip(likelihood.workspaces(values), likelihood.origins, strict=True):
        if problem.space.n_nodes > 1 or not _in_tiles(
            problem, work, np.empty(0), np.empty(0, np.int32), probs
        ):
            model = logspace.trellis(problem.take(work.chunk.run.subjects), values)
            probs[:, origin.cells] = np.exp(recursions.forward(model)[0]).T
    return probs


@kernel
def _viterbi(
    states: States,
    tile_starts: Ints,
    start_rows: Ints,
    move_rows: Ints,
    initial_probs: Floats,
    transition_probs: Floats,
    emission: Floats,
    best: Floats,
    first_cells: Ints,
    lengths: Ints,
    path: Ints,
) -> None:
    """Overwrites the emissions with the states that each best path came from."""
    K = len(states)
    for tile in range(len(tile_starts) - 1):
        first, inverse = tile_starts[tile], spread(1.0)
        for t in range(tile_starts[tile + 1] - first):
            largest = spread(0.0)
            for j in range(K):
                top, origin = (
                    load(initial_probs, (start_rows[tile], 0, j)) * (1.0 * (t == 0)),
                    spread(0.0),
                )
                for k in range(K if t else 0):
                    way = load(best, (t - 1, k)) * load(
                        transition_probs, (move_rows[first + t], k, j)
                    )
                    origin, top = where(way - top, k, origin), maximum(top, way)
                top *= inverse * load(emission, (j, first + t))
                store(best, (t, j), top)
                store(emission, (j, first + t), origin)
                largest = maximum(largest, top)
            inverse = 1.0 / largest
        for lane in range(min(WIDTH, len(lengths) - tile * WIDTH)):
            cell, last, state = (
                first_cells[tile * WIDTH + lane],
                lengths[tile * WIDTH + lane] - 1,
                0,
            )
            for j in range(K):
                state = j if best[last, j, lane] > best[last, state, lane] else state
            for t in range(last, -1, -1):
                path[cell + t], state = state, int(emission[state, first + t, lane])


def viterbi_path(likelihood: FusedLikelihood, values: Floats) -> Ints:
    """Each subject's most probable path; under a random intercept, together with its node."""
    problem, path = likelihood.problem, np.empty(likelihood.problem.n_cells, np.int32)
    for work, origin in zip(likelihood.workspaces(values), likelihood.origins, strict=True):
        tiles, subjects = work.chunk.arrangement, work.chunk.run.subjects
        if (
            problem.space.n_nodes > 1
            or not isinstance(tiles, Tiles)
            or not math.isfinite(work.smooth())
        ):
            path[origin.cells] = recursions.viterbi(
                logspace.trellis(problem.take(subjects), values)
            )
            continue
        work.emit()
        _viterbi(
            state_indices(problem.space.n_combined), tiles.starts, tiles.start_rows, work.chain.move_rows,
            work.chain.starts, work.chain.moves[0], work.smoothed, work.forward[0],
            problem.starts[subjects], problem.lengths[subjects], path,
        )  # fmt: skip
    return path
