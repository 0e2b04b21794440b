"""Laying subjects out for SIMD.

A *step* is one row of ``WIDTH`` cells. A *tile* is ``WIDTH`` subjects of similar length, side by
side, with a step for each occasion. Subjects too long to fill a tile with others go end to end in a
*strip*, which needs no padding. A *chunk* is a run of tiles, or a strip, that fits in the
processor's cache. A cell's *slot* is its flat position in a (steps, WIDTH) array.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.families.base import TileKernel
from bayeslm.likelihood.chain import Chain
from bayeslm.likelihood.nodes import prior_frames
from bayeslm.likelihood.problem import Problem, ranges
from bayeslm.likelihood.responses import Hazard, Response
from bayeslm.numerics.lanes import WIDTH, aligned, in_lanes
from bayeslm.type_names.arrays import Floats, Ints

# In steps of a tile: what a cell of a strip costs, and what it costs to have a strip at all.
_STRIP_CELL_COST = 0.3
_STRIP_COST = 400
_REPEATS = 8  # of the average kind of cell, from which it pays to compute each kind once


class TiledExits(NamedTuple):
    """What a hazard in continuous time has in place of a family's kernel."""

    are_open: Floats  # (steps, reasons, WIDTH)
    left: Floats  # likewise, 1 where a subject left for that reason
    steps: Ints  # those in which anybody left


class TiledResponse(NamedTuple):
    """A ``Response`` in slots. Arrays that are the same in every step may have a single one."""

    kernel: TileKernel
    seen: Floats  # (steps, WIDTH)
    offset: Floats
    shared: Floats  # (steps, terms, WIDTH)
    slopes: Floats
    random_terms: Floats | None
    frames: Floats | None  # (steps, effects, 1 + effects, WIDTH)
    exits: TiledExits | None
    barred: Floats | None


class Tiles(NamedTuple):
    """Subjects side by side."""

    starts: Ints  # (tiles + 1,) first step of each
    start_rows: Ints  # (tiles,) of the chain's tables
    weight: Floats  # (steps, WIDTH), 0 in padding
    node_log_weights: Floats  # (tiles or 1, nodes, WIDTH)


class Strip(NamedTuple):
    """Subjects end to end."""

    starts: Ints  # (subjects + 1,) first cell of each
    initial_pattern: Ints
    transition_pattern: Ints
    weights: Floats  # (subjects,)


class Run(NamedTuple):
    """The subjects of one chunk, longest first."""

    subjects: Ints
    in_tiles: bool


class Chunk(NamedTuple):
    """All the data that one call of the kernels reads."""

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
        """With the weights that its subjects have in ``problem``."""
        weights = problem.weights[self.run.subjects]
        if isinstance(self.arrangement, Strip):
            return self._replace(arrangement=self.arrangement._replace(weights=weights))
        lengths = problem.lengths[self.run.subjects]
        weight = _in_slots(weights.repeat(lengths), slots(lengths, True), len(self.move_rows))
        return self._replace(arrangement=self.arrangement._replace(weight=weight))


def _strip_size(lengths: Ints) -> int:
    """How many of these descending lengths it is cheapest to keep out of the tiles."""
    padded = np.pad(lengths, (0, WIDTH - len(lengths) % WIDTH)).reshape(-1, WIDTH)
    # The steps that the tiles would have, if they began at each subject.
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
    """The subjects of each chunk, for chunks of about that many cells."""
    lengths = problem.lengths
    last_move = problem.transition_pattern[problem.starts[1:] - 1]
    order = np.lexsort((problem.initial_pattern, last_move, -lengths))
    in_strips = 0
    if problem.gaps is None and problem.space.n_nodes == 1:
        in_strips = _strip_size(lengths[order])
    strips = _even_runs(order[:in_strips], lengths, 1, cells)
    tiled = _even_runs(order[in_strips:], lengths, WIDTH, cells)
    return [Run(run, in_tiles=False) for run in strips] + [Run(run, in_tiles=True) for run in tiled]


def _tile_starts(lengths: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(lengths[::WIDTH])])


def slots(lengths: Ints, in_tiles: bool) -> Ints:
    """The slot of each cell of subjects with these descending lengths."""
    if not in_tiles:
        return np.arange(lengths.sum())
    tile, lane = np.divmod(np.arange(len(lengths)), WIDTH)
    return ranges(_tile_starts(lengths)[tile], lengths) * WIDTH + np.repeat(lane, lengths)


def _in_slots(values: Floats, places: Ints, n_steps: int, fill: float = 0.0) -> Floats:
    """(rows, ...) as (steps, ..., WIDTH), with each row in its slot and ``fill`` in the others."""
    tiled = aligned(n_steps, *values.shape[1:], WIDTH)
    if fill:
        tiled[...] = fill
    tiled[places // WIDTH, ..., places % WIDTH] = values
    return tiled


def _in_every_lane(values: Floats) -> Floats:
    tiled = aligned(*values.shape, WIDTH)
    tiled[...] = values[..., None]
    return tiled


def _kinds(part: Problem) -> tuple[Ints, Ints] | None:
    """If few cells differ in their responses' rows: one cell of each kind, and each cell's kind."""
    if part.has_exits or part.space.nodes.are_placed:
        return None
    kind = np.zeros(part.n_cells, np.int64)
    n_kinds = 1
    for response in part.responses:
        columns = [*response.shared.T, *response.slopes.T]
        if response.random_terms is not None:
            columns += list(response.random_terms.T)
        for column in (*columns, response.offset, response.trials, response.y):
            codes, values = pd.factorize(column)
            kind *= len(values) + 1
            kind[response.cells] += codes + 1
            kind, distinct = pd.factorize(kind)
            n_kinds = len(distinct)
            if _REPEATS * n_kinds > part.n_cells:
                return None
    example = np.empty(n_kinds, np.int64)
    example[kind] = np.arange(part.n_cells)
    return example, kind


def _tile_response(part: Problem, response: Response, places: Ints, n_steps: int) -> TiledResponse:
    def tiled(values: Floats) -> Floats:
        return _in_slots(values, places, n_steps)

    def tiled_or_constant(values: Floats | None, constant: Floats) -> Floats:
        return _in_every_lane(constant) if values is None else tiled(values)

    family = response.family
    harmless_y = 0.0 if family.discrete else 1.0  # where nothing was seen
    y = _in_slots(response.y, places, n_steps, harmless_y)
    trials = tiled(response.trials) if family.has_trials else np.ones((1, 1))
    random_terms = frames = exits = None
    if n_effects := part.space.nodes.n_effects:
        random_terms = tiled_or_constant(response.random_terms, np.ones((1, n_effects)))
        frames = tiled_or_constant(response.frames, prior_frames(1, n_effects))
    if part.has_exits and isinstance(response, Hazard):
        reasons = np.arange(1, len(response.terminal) + 1)
        exits = TiledExits(
            are_open=tiled(response.open_exits.T.astype(float)),
            left=tiled(np.equal.outer(response.y, reasons).astype(float)),
            steps=np.unique(places[response.y > 0] // WIDTH),
        )
    return TiledResponse(
        kernel=family.tile_kernel(y, trials),
        seen=tiled(np.ones(len(places))),
        offset=tiled(response.offset) if response.offset.any() else aligned(1, WIDTH),
        shared=tiled(response.shared),
        slopes=tiled(response.slopes),
        random_terms=random_terms,
        frames=frames,
        exits=exits,
        barred=response.barred,
    )


def _tile_responses(
    part: Problem, cell_slots: Ints, n_steps: int
) -> tuple[list[TiledResponse], Ints | None]:
    """The responses, with a row for each cell or else for each kind; and the kind in each slot."""
    found = _kinds(part)
    if found is None:
        by_cell = [_tile_response(part, r, cell_slots[r.cells], n_steps) for r in part.responses]
        return by_cell, None
    example, kind = found
    by_kind = []
    for response in part.responses:
        rows = np.flatnonzero(example[kind[response.cells]] == response.cells)
        places = kind[response.cells[rows]]
        by_kind.append(_tile_response(part, response.take(rows), places, len(example) // WIDTH + 1))
    kind_in_slot = np.full(n_steps * WIDTH, len(example), np.uint32)  # Padding has no rows.
    kind_in_slot[cell_slots] = kind
    return by_kind, kind_in_slot


def _distinct_rows(patterns: Ints) -> tuple[Ints, Ints]:
    """The distinct rows of (rows, WIDTH), and which of them each row is."""
    changed = np.concatenate([[True], (patterns[1:] != patterns[:-1]).any(axis=1)])
    heads = np.ascontiguousarray(patterns[changed])
    as_bytes = heads.view(f"V{heads.itemsize * WIDTH}").ravel().astype(object)
    numbers = pd.factorize(as_bytes)[0]
    example = np.empty(numbers.max() + 1, np.int64)
    example[numbers] = np.arange(len(numbers))
    return heads[example], numbers[np.cumsum(changed) - 1]


def _move_patterns(part: Problem, cell_slots: Ints, n_steps: int) -> Ints:
    """(steps, WIDTH). First steps and padding take a neighbour's, so that they add no new rows."""
    first = part.starts[:-1]
    second = np.minimum(first + 1, part.starts[1:] - 1)
    by_cell = part.transition_pattern.copy()
    by_cell[first] = by_cell[second]
    patterns = np.zeros((n_steps, WIDTH), np.int32)
    patterns.flat[cell_slots] = by_cell
    filled_step = np.zeros((n_steps, WIDTH), np.int32)
    filled_step.flat[cell_slots] = cell_slots // WIDTH
    return np.take_along_axis(patterns, np.maximum.accumulate(filled_step, axis=0), axis=0)


def _in_rows(patterns: Ints) -> Ints:
    padded = np.zeros(len(patterns) + -len(patterns) % WIDTH, patterns.dtype)
    padded[: len(patterns)] = patterns
    return padded.reshape(-1, WIDTH)


def _node_log_weights(part: Problem) -> Floats:
    if part.frames is None:
        return _in_every_lane(part.node_log_weights)
    return in_lanes(part.node_log_weights)


def build_chunk(problem: Problem, run: Run) -> Chunk:
    """The chunk of these subjects."""
    part = problem.take(run.subjects)
    chain = part.chain
    cell_slots = slots(part.lengths, run.in_tiles)
    n_steps = int(cell_slots.max()) // WIDTH + 1
    arrangement: Tiles | Strip
    if run.in_tiles:
        start_patterns, start_rows = _distinct_rows(_in_rows(part.initial_pattern))
        move_patterns, move_rows = _distinct_rows(_move_patterns(part, cell_slots, n_steps))
        arrangement = Tiles(
            starts=_tile_starts(part.lengths),
            start_rows=start_rows,
            weight=_in_slots(np.repeat(part.weights, part.lengths), cell_slots, n_steps),
            node_log_weights=_node_log_weights(part),
        )
    else:
        start_patterns = _in_rows(np.arange(len(chain.initial.design)))
        move_patterns = _in_rows(np.arange(len(chain.transition.design)))
        move_rows = np.zeros(0, np.int64)
        arrangement = Strip(
            starts=part.starts,
            initial_pattern=part.initial_pattern,
            transition_pattern=part.transition_pattern,
            weights=part.weights,
        )
    patterns = (start_patterns, start_patterns, move_patterns)
    responses, kinds = _tile_responses(part, cell_slots, n_steps)
    return Chunk(
        run=run,
        arrangement=arrangement,
        responses=responses,
        kinds=kinds,
        chain=chain,
        start_patterns=start_patterns,
        move_patterns=move_patterns,
        move_rows=move_rows,
        designs=[
            in_lanes(logits.design[own.ravel()])
            for logits, own in zip(chain.parts, patterns, strict=True)
        ],
        gaps=None if part.gaps is None else _in_slots(part.gaps, cell_slots, n_steps),
    )
