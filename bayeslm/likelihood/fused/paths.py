"""Forward filtering in tiles, and then backward sampling or the filtered probabilities."""

import math

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.likelihood import logspace, recursions
from bayeslm.likelihood.exponential import States, state_indices
from bayeslm.likelihood.fused.buffers import Workspace
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.fused.kernels import forward_pass, mix_nodes
from bayeslm.likelihood.fused.tiles import Tiles
from bayeslm.likelihood.problem import Problem
from bayeslm.likelihood.simulation import draw_path
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import WIDTH, store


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
