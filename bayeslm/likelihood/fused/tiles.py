"""Laying subjects out for SIMD.

A *step* is one row of ``WIDTH`` cells. A *tile* is ``WIDTH`` subjects of similar length, side by
side, with a step for each occasion. Subjects too long to fill a tile with others go end to end in a
*strip*, which needs no padding. A *chunk* is a run of tiles, or a strip, that fits in the
processor's cache.
"""

from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.likelihood.chain import Chain
from bayeslm.likelihood.problem import Problem, Response, ranges
from bayeslm.numerics.lanes import WIDTH, aligned

# In steps of a tile: what a cell of a strip costs, and what it costs to have a strip at all.
_STRIP_CELL_COST, _STRIP_COST = 0.3, 400


class TiledResponse(NamedTuple):
    y: Floats  # (steps, WIDTH), with a harmless value where nothing was seen
    seen: Floats
    trials: Floats
    constant: Floats
    offset: Floats  # a single row if there is no offset
    shared: Floats  # (steps, terms, WIDTH)
    slopes: Floats
    # If few rows differ: the flat place of one of each kind, and each place's kind, or -1.
    kinds: tuple[Ints, Ints] | None


class Tiles(NamedTuple):
    starts: Ints  # (tiles + 1,) first step of each
    segments: Ints  # (steps,) the row of ``patterns`` that holds the step's chain patterns
    patterns: Ints  # (segments, WIDTH)
    weight: Floats  # (steps, WIDTH), 0 in padding


class Strip(NamedTuple):
    starts: Ints  # (subjects + 1,) first cell of each
    initial_pattern: Ints
    transition_pattern: Ints
    weights: Floats  # (subjects,)


class Run(NamedTuple):
    """The subjects of one chunk, longest first."""

    subjects: Ints
    in_tiles: bool


class Chunk(NamedTuple):
    run: Run
    arrangement: Tiles | Strip
    responses: list[TiledResponse]
    chain: Chain  # on this chunk's patterns only


def _strip_size(lengths: Ints) -> int:
    """How many of these descending lengths it is cheapest to keep out of the tiles."""
    padded = np.pad(lengths, (0, WIDTH - len(lengths) % WIDTH)).reshape(-1, WIDTH)
    steps_from = padded[::-1].cumsum(axis=0)[::-1].ravel()
    strip_cost = _STRIP_COST + _STRIP_CELL_COST * np.cumsum(lengths)
    return int(np.argmin(np.append(0, strip_cost) + steps_from[: len(lengths) + 1]))


def _even_runs(subjects: Ints, lengths: Ints, width: int, cells: int) -> list[Ints]:
    """Cut between groups of ``width`` subjects, into runs of about that many cells."""
    if not len(subjects):
        return []
    filled = np.cumsum(lengths[subjects[::width]]) * width
    n_runs = -(-filled[-1] // cells)
    cuts = np.searchsorted(filled, np.arange(1, n_runs) * filled[-1] / n_runs) + 1
    return [run for run in np.split(subjects, np.unique(cuts) * width) if len(run)]


def split_subjects(problem: Problem, cells: int) -> list[Run]:
    lengths, last_move = problem.lengths, problem.transition_pattern[problem.starts[1:] - 1]
    order = np.lexsort((problem.initial_pattern, last_move, -lengths))
    long, rest = np.split(order, [_strip_size(lengths[order])])
    return [
        *(Run(run, False) for run in _even_runs(long, lengths, 1, cells)),
        *(Run(run, True) for run in _even_runs(rest, lengths, WIDTH, cells)),
    ]


def _tile_starts(lengths: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(lengths[::WIDTH])])


def slots(lengths: Ints, in_tiles: bool) -> Ints:
    """Each cell's flat position in a (steps, WIDTH) array."""
    if not in_tiles:
        return np.arange(lengths.sum())
    tile, lane = np.divmod(np.arange(len(lengths)), WIDTH)
    return ranges(_tile_starts(lengths)[tile], lengths) * WIDTH + np.repeat(lane, lengths)


def _spread(values: Floats, places: Ints, n_steps: int, fill: float = 0.0) -> Floats:
    tiled = aligned(n_steps, *values.shape[1:], WIDTH)
    if fill:
        tiled[...] = fill
    tiled[places // WIDTH, ..., places % WIDTH] = values
    return tiled


def _kinds(response: Response, places: Ints, n_steps: int) -> tuple[Ints, Ints] | None:
    kind = np.zeros(len(places), np.int64)
    for column in (
        response.y,
        response.trials,
        response.offset,
        *response.shared.T,
        *response.slopes.T,
    ):
        values, codes = np.unique(column, return_inverse=True)
        _, first, kind = np.unique(
            kind * len(values) + codes, return_index=True, return_inverse=True
        )
        if not 0 < 4 * len(first) < len(places):
            return None
    by_place = np.full(n_steps * WIDTH, -1)
    by_place[places] = kind
    return places[first], by_place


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
        None if family.tile_kernel() else _kinds(response, places, n_steps),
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


def _tiles(part: Problem, cell_slots: Ints) -> Tiles:
    starts = _tile_starts(part.lengths)
    weight = _spread(np.repeat(part.weights, part.lengths), cell_slots, int(starts[-1]))
    return Tiles(starts, *_segments(part, starts, cell_slots), weight)


def build_chunk(problem: Problem, run: Run) -> Chunk:
    part = problem.take(run.subjects)
    cell_slots = slots(part.lengths, run.in_tiles)
    n_steps = int(cell_slots.max()) // WIDTH + 1
    arrangement = (
        _tiles(part, cell_slots)
        if run.in_tiles
        else Strip(part.starts, part.initial_pattern, part.transition_pattern, part.weights)
    )
    responses = [_tile_response(response, cell_slots, n_steps) for response in part.responses]
    return Chunk(run, arrangement, responses, part.chain)
