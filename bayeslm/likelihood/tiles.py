"""Laying subjects out for SIMD.

A *tile* is ``WIDTH`` subjects of similar length, side by side. Each of its occasions is a *step*:
one row of ``WIDTH`` numbers. Subjects are sorted by length, so a long one pads only its own tile.
A *chunk* is a run of tiles small enough to stay in the processor's cache.
"""

from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.likelihood.chain import Chain
from bayeslm.likelihood.problem import Problem, Response, ranges
from bayeslm.numerics.lanes import WIDTH, aligned


class TiledResponse(NamedTuple):
    y: Floats  # (steps, WIDTH), with a harmless value where nothing was seen
    seen: Floats
    trials: Floats
    constant: Floats
    offset: Floats  # a single row if there is no offset
    shared: Floats  # (steps, terms, WIDTH)
    slopes: Floats


class Chunk(NamedTuple):
    subjects: Ints
    tile_starts: Ints  # (tiles + 1,) first step of each
    segments: Ints  # (steps,) the row of ``patterns`` that holds the step's chain patterns
    patterns: Ints  # (segments, WIDTH)
    weight: Floats  # (steps, WIDTH), 0 in padding
    responses: list[TiledResponse]
    chain: Chain  # on this chunk's patterns only


def split_subjects(problem: Problem, cells: int) -> list[Ints]:
    """The subjects of each chunk, in tile order."""
    last_move = problem.transition_pattern[problem.starts[1:] - 1]
    order = np.lexsort((problem.initial_pattern, last_move, -problem.lengths))
    tile_cells = np.cumsum(problem.lengths[order[::WIDTH]]) * WIDTH
    n_chunks = -(-tile_cells[-1] // cells)
    cuts = np.searchsorted(tile_cells, np.arange(1, n_chunks) * tile_cells[-1] / n_chunks) + 1
    return [run for run in np.split(order, np.unique(cuts) * WIDTH) if len(run)]


def slots(lengths: Ints) -> tuple[Ints, Ints]:
    """The first step of each tile, and each cell's flat position in a (steps, WIDTH) array."""
    tile_starts = np.concatenate([[0], np.cumsum(lengths[::WIDTH])])
    tile, lane = np.divmod(np.arange(len(lengths)), WIDTH)
    return tile_starts, ranges(tile_starts[tile], lengths) * WIDTH + np.repeat(lane, lengths)


def _spread(values: Floats, places: Ints, n_steps: int, fill: float = 0.0) -> Floats:
    tiled = aligned(n_steps, *values.shape[1:], WIDTH)
    if fill:
        tiled[...] = fill
    tiled[places // WIDTH, ..., places % WIDTH] = values
    return tiled


def _tile_response(response: Response, cell_slots: Ints, n_steps: int) -> TiledResponse:
    places, family, nothing = cell_slots[response.cells], response.family, aligned(1, WIDTH)
    constant = family.tile_constant(response.y)
    return TiledResponse(
        _spread(response.y, places, n_steps, fill=0.0 if family.discrete else 1.0),
        _spread(np.ones(len(places)), places, n_steps),
        _spread(response.trials, places, n_steps) if family.has_trials else np.ones(1),
        _spread(constant, places, n_steps) if family.has_tile_constant else nothing,
        _spread(response.offset, places, n_steps) if response.offset.any() else nothing,
        _spread(response.shared, places, n_steps),
        _spread(response.slopes, places, n_steps),
    )


def _segments(part: Problem, tile_starts: Ints, cell_slots: Ints) -> tuple[Ints, Ints]:
    """Number the runs of steps whose lanes keep their patterns, so that each is gathered once."""
    n_steps = tile_starts[-1]
    is_first = np.zeros(n_steps, bool)
    is_first[tile_starts[:-1]] = True
    patterns = np.zeros((n_steps, WIDTH), np.int32)
    patterns.flat[cell_slots] = part.transition_pattern
    # Padding repeats the lane's last real move.
    source = np.zeros((n_steps, WIDTH), np.int32)
    source.flat[cell_slots] = cell_slots // WIDTH
    patterns = np.take_along_axis(patterns, np.maximum.accumulate(source, axis=0), axis=0)
    patterns[is_first] = 0
    patterns.flat[cell_slots[part.starts[:-1]]] = part.initial_pattern

    order = np.argsort(~is_first, kind="stable")
    ordered = patterns[order]
    changed = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    segments = np.empty(n_steps, np.int64)
    segments[order] = np.cumsum(changed) - 1
    return segments, ordered[changed]


def build_chunk(problem: Problem, subjects: Ints) -> Chunk:
    part = problem.take(subjects)
    tile_starts, cell_slots = slots(part.lengths)
    n_steps = int(tile_starts[-1])
    return Chunk(
        subjects,
        tile_starts,
        *_segments(part, tile_starts, cell_slots),
        _spread(np.repeat(part.weights, part.lengths), cell_slots, n_steps),
        [_tile_response(response, cell_slots, n_steps) for response in part.responses],
        part.chain,
    )
