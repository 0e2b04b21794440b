"""Laying subjects out for SIMD.

A *step* is one row of ``WIDTH`` cells. A *tile* is ``WIDTH`` subjects of similar length, side by
side, with a step for each occasion. Subjects too long to fill a tile with others go end to end in a
*strip*, which needs no padding. A *chunk* is a run of tiles, or a strip, that fits in the
processor's cache.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.families.base import TileKernel
from bayeslm.likelihood.chain import Chain
from bayeslm.likelihood.problem import Problem, Response, ranges
from bayeslm.numerics.lanes import WIDTH, aligned
from bayeslm.type_names.arrays import Floats, Ints

# In steps of a tile: what a cell of a strip costs, and what it costs to have a strip at all.
_STRIP_CELL_COST, _STRIP_COST = 0.3, 400


_REPEATS = 8  # of the average kind of cell, from which it pays to compute each kind once


class TiledResponse(NamedTuple):
    kernel: TileKernel
    seen: Floats  # (steps, WIDTH)
    offset: Floats  # a single row if there is no offset
    shared: Floats  # (steps, terms, WIDTH)
    slopes: Floats


class Tiles(NamedTuple):
    starts: Ints  # (tiles + 1,) first step of each
    start_rows: Ints  # (tiles,) of the chain's tables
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
    kinds: Ints | None  # if the responses hold kinds of cells, the kind in each slot
    chain: Chain  # on this chunk's patterns only
    start_patterns: Ints  # (rows, WIDTH) of the chain's tables
    move_patterns: Ints
    move_rows: Ints  # (steps,)
    designs: list[Floats]  # of the chain's parts, (rows, terms, WIDTH)
    gaps: Floats | None  # (steps, WIDTH)

    def reweighted(self, problem: Problem) -> "Chunk":
        weights, lengths = problem.weights[self.run.subjects], problem.lengths[self.run.subjects]
        if isinstance(self.arrangement, Strip):
            return self._replace(arrangement=self.arrangement._replace(weights=weights))
        weight = _spread(weights.repeat(lengths), slots(lengths, True), len(self.move_rows))
        return self._replace(arrangement=self.arrangement._replace(weight=weight))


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
    has_strips = problem.gaps is None and problem.space.n_nodes == 1
    long, rest = np.split(order, [_strip_size(lengths[order]) if has_strips else 0])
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


def _kinds(part: Problem) -> tuple[Ints, Ints] | None:
    """If few cells differ in their responses' rows: one cell of each kind, and each cell's kind."""
    kind, count = np.zeros(part.n_cells, np.int64), 1
    for response in part.responses:
        for column in (
            *response.shared.T,
            *response.slopes.T,
            response.offset,
            response.trials,
            response.y,
        ):
            codes, values = pd.factorize(column)
            kind *= len(values) + 1
            kind[response.cells] += codes + 1
            kind, distinct = pd.factorize(kind)
            if _REPEATS * (count := len(distinct)) > part.n_cells:
                return None
    example = np.empty(count, np.int64)
    example[kind] = np.arange(part.n_cells)
    return example, kind


def _tile_response(response: Response, places: Ints, n_steps: int) -> TiledResponse:
    family = response.family
    # Where nothing was seen, y is a harmless value.
    y = _spread(response.y, places, n_steps, fill=0.0 if family.discrete else 1.0)
    trials = _spread(response.trials, places, n_steps) if family.has_trials else np.ones((1, 1))
    return TiledResponse(
        family.tile_kernel(y, trials),
        _spread(np.ones(len(places)), places, n_steps),
        _spread(response.offset, places, n_steps) if response.offset.any() else aligned(1, WIDTH),
        _spread(response.shared, places, n_steps),
        _spread(response.slopes, places, n_steps),
    )


def _tile_responses(
    part: Problem, cell_slots: Ints, n_steps: int
) -> tuple[list[TiledResponse], Ints | None]:
    if part.has_exits or (found := _kinds(part)) is None:
        return [_tile_response(r, cell_slots[r.cells], n_steps) for r in part.responses], None
    (example, kind), responses = found, []
    for response in part.responses:
        rows = np.flatnonzero(example[kind[response.cells]] == response.cells)
        places = kind[response.cells[rows]]
        responses.append(_tile_response(response.take(rows), places, len(example) // WIDTH + 1))
    by_slot = np.full(n_steps * WIDTH, len(example), np.uint32)  # Padding is a kind with no rows.
    by_slot[cell_slots] = kind
    return responses, by_slot


def _distinct_rows(patterns: Ints) -> tuple[Ints, Ints]:
    changed = np.concatenate([[True], (patterns[1:] != patterns[:-1]).any(axis=1)])
    heads = np.ascontiguousarray(patterns[changed])
    rows = pd.factorize(heads.view(f"V{heads.itemsize * WIDTH}").ravel().astype(object))[0]
    example = np.empty(rows.max() + 1, np.int64)
    example[rows] = np.arange(len(rows))
    return heads[example], rows[np.cumsum(changed) - 1]


def _move_patterns(part: Problem, cell_slots: Ints, n_steps: int) -> Ints:
    """(steps, WIDTH). First steps and padding take a neighbour's, so that they add no new rows."""
    patterns = np.zeros((n_steps, WIDTH), np.int32)
    first = part.starts[:-1]
    own = part.transition_pattern.copy()
    own[first] = own[np.minimum(first + 1, part.starts[1:] - 1)]
    patterns.flat[cell_slots] = own
    source = np.zeros((n_steps, WIDTH), np.int32)
    source.flat[cell_slots] = cell_slots // WIDTH
    return np.take_along_axis(patterns, np.maximum.accumulate(source, axis=0), axis=0)


def _in_rows(patterns: Ints) -> Ints:
    return np.pad(patterns, (0, -len(patterns) % WIDTH)).reshape(-1, WIDTH)


def build_chunk(problem: Problem, run: Run) -> Chunk:
    part = problem.take(run.subjects)
    chain, cell_slots = part.chain, slots(part.lengths, run.in_tiles)
    n_steps = int(cell_slots.max()) // WIDTH + 1
    arrangement: Tiles | Strip
    if run.in_tiles:
        starts, start_rows = _distinct_rows(_in_rows(part.initial_pattern))
        moves, move_rows = _distinct_rows(_move_patterns(part, cell_slots, n_steps))
        weight = _spread(np.repeat(part.weights, part.lengths), cell_slots, n_steps)
        arrangement = Tiles(_tile_starts(part.lengths), start_rows, weight)
    else:
        starts, moves = (_in_rows(np.arange(len(logits.design))) for logits in chain.parts[1:])
        move_rows = np.zeros(0, np.int64)
        arrangement = Strip(
            part.starts, part.initial_pattern, part.transition_pattern, part.weights
        )
    designs = [
        _spread(logits.design[patterns.ravel()], np.arange(patterns.size), len(patterns))
        for logits, patterns in zip(chain.parts, (starts, starts, moves), strict=True)
    ]
    gaps = None if part.gaps is None else _spread(part.gaps, cell_slots, n_steps)
    responses, kinds = _tile_responses(part, cell_slots, n_steps)
    return Chunk(run, arrangement, responses, kinds, chain, starts, moves, move_rows, designs, gaps)
