"""A chunk's initial and transition probabilities, lane by lane, and the score of their parameters."""

import math
from functools import partial

import numpy as np

from bayeslm.likelihood import exponential
from bayeslm.likelihood.chain import Logits
from bayeslm.likelihood.fused.memory import Buffers
from bayeslm.likelihood.fused.tiles import Chunk
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import WIDTH, exp, load, maximum, spread, store, total
from bayeslm.type_names.arrays import Bools, Floats, Ints


@kernel
def _fill(design: Floats, coef: Floats, allowed: Bools, are_rates: bool, probs: Floats) -> None:
    n_rows, n_origins, n_choices, _ = probs.shape
    for row in range(n_rows):
        for k in range(n_origins):
            top, mass = spread(0.0 if are_rates else -math.inf), spread(0.0)
            for j in range(n_choices):
                linear = spread(0.0 if allowed[k, j] else -math.inf)
                for d in range(design.shape[1]):
                    linear += load(design, (row, d)) * coef[k, j, d]
                store(probs, (row, k, j), linear)
                top = top if are_rates else maximum(top, linear)
            for j in range(n_choices):
                odds = exp(load(probs, (row, k, j)) - top) if allowed[k, j] else spread(0.0)
                store(probs, (row, k, j), odds)
                mass += odds
            inverse = 1.0 / mass
            for j in range(0 if are_rates else n_choices):
                store(probs, (row, k, j), load(probs, (row, k, j)) * inverse)


@kernel
def _add_score(
    design: Floats, probs: Floats, tally: Floats, are_rates: bool, sums: Floats, score: Floats
) -> None:
    """``tally`` holds the derivatives in the probabilities."""
    n_rows, n_origins, n_choices, _ = probs.shape
    sums.fill(0.0)
    for row in range(n_rows):
        for k in range(n_origins):
            size = spread(0.0)
            for j in range(0 if are_rates else n_choices):
                size += load(tally, (row, k, j)) * load(probs, (row, k, j))
            for j in range(n_choices):
                residual = (load(tally, (row, k, j)) - size) * load(probs, (row, k, j))
                for d in range(design.shape[1]):
                    store(
                        sums, (k, j, d), load(sums, (k, j, d)) + residual * load(design, (row, d))
                    )
    for k in range(n_origins):
        for j in range(n_choices):
            for d in range(design.shape[1]):
                score[k, j, d] += total(load(sums, (k, j, d)))


class _Table:
    """One multinomial regression. Each row has a pattern in each lane."""

    def __init__(self, part: int, logits: Logits, design: Floats, buffers: Buffers) -> None:
        coef, score, shape = buffers.params[1:][part], buffers.score[1:][part], logits.allowed.shape
        self.probs = buffers.view(("probs", part), len(design), *shape, WIDTH)
        self.tally = buffers.view(("tally", part), *self.probs.shape)
        sums = buffers.view(("sums", part), *coef.shape, WIDTH)
        self.fill = partial(_fill, design, coef, logits.allowed, logits.are_rates, self.probs)
        self.add_score = partial(
            _add_score, design, self.probs, self.tally, logits.are_rates, sums, score
        )


class ChainTables:
    """Over combined states: ``starts`` (rows, 1, K, WIDTH) and ``moves`` (blocks, rows, K, K, WIDTH).

    In continuous time the moves have a row for each step, and under exits a block for each node.
    """

    def __init__(self, chunk: Chunk, has_exits: bool, buffers: Buffers) -> None:
        self.chunk, self.space = chunk, chunk.chain.space
        space, K = self.space, self.space.n_combined
        parts = zip(chunk.chain.parts, chunk.designs, strict=True)
        self.classes, self.first, self.later = (
            _Table(i, *pair, buffers) for i, pair in enumerate(parts)
        )
        self.starts, self.start_tally = self.first.probs, self.first.tally
        self.rates, self.rate_tally = self.later.probs, self.later.tally
        if not space.is_plain:
            self.starts, self.start_tally = (
                buffers.view(name, len(self.starts), 1, K, WIDTH)
                for name in ("starts", "start_tally")
            )
            self.rates, self.rate_tally = (
                buffers.view(name, len(self.rates), K, K, WIDTH) for name in ("rates", "rate_tally")
            )
        self.moves, self.move_tally, self.move_rows = (
            self.rates[None],
            self.rate_tally[None],
            chunk.move_rows,
        )
        if chunk.gaps is not None:
            n_steps, blocks = len(chunk.gaps), space.n_nodes if has_exits else 1
            self.moves, self.move_tally = (
                buffers.view(name, blocks, n_steps, K, K, WIDTH) for name in ("moves", "move_tally")
            )
            self.leak, self.leak_tally = (
                buffers.view(name, has_exits * space.size, n_steps, WIDTH)
                for name in ("leak", "leak_tally")
            )
            self.move_rows = np.arange(n_steps)
            self._generator = (
                exponential.state_indices(K), self.rates, chunk.move_rows, chunk.gaps, self.leak,
                buffers.view("series", exponential.SCRATCH, K, K, WIDTH),
            )  # fmt: skip

    def _first_histories(self, table: Floats) -> Floats:
        """A view (rows, classes, J, WIDTH) of the combined states that a subject can start in."""
        return table.reshape(len(table), self.space.n_classes, -1, WIDTH)[
            :, :, : self.space.n_states
        ]

    def fill(self) -> None:
        self.first.fill()
        self.later.fill()
        if not self.space.is_plain:
            self.classes.fill()
            self.starts.fill(0.0)
            self._first_histories(self.starts)[...] = (
                self.classes.probs[:, 0, :, None] * self.first.probs
            )
            self.rates.fill(0.0)
            self.rates[:, *self.chunk.chain.move_slots] = self.later.probs[:, None]
        if self.chunk.gaps is not None:
            exponential.exponentials(
                *self._generator, self.moves.reshape(-1, *self.moves.shape[2:])
            )

    def pull_back(self) -> None:
        """In continuous time, from the tally of the moves to those of the rates and the leaks."""
        if self.chunk.gaps is not None:
            self.rate_tally.fill(0.0)
            tally = self.move_tally.reshape(-1, *self.moves.shape[2:])
            exponential.pull_back(*self._generator, tally, self.rate_tally, self.leak_tally)

    def add_score(self) -> None:
        if not self.space.is_plain:
            tally = self._first_histories(self.start_tally)
            self.classes.tally[:, 0] = (tally * self.first.probs).sum(axis=2)
            self.first.tally[:, 0] = (tally * self.classes.probs[:, 0, :, None]).sum(axis=1)
            self.later.tally[...] = self.rate_tally[:, *self.chunk.chain.move_slots].sum(axis=1)
            self.classes.add_score()
        self.first.add_score()
        self.later.add_score()

    def counts(self) -> tuple[Floats, Floats]:
        """``Expectations.starts`` and ``moves``, for the chunk's own patterns."""
        chunk = self.chunk
        return (
            _by_pattern(self.starts * self.start_tally, chunk.start_patterns, chunk.chain.initial),
            _by_pattern(self.rates * self.rate_tally, chunk.move_patterns, chunk.chain.transition),
        )


def _by_pattern(counts: Floats, patterns: Ints, logits: Logits) -> Floats:
    size = counts.shape[1] * counts.shape[2]
    places = patterns[:, None] * np.int64(size) + np.arange(size)[:, None]
    totals = np.bincount(places.ravel(), counts.ravel(), len(logits.design) * size)
    return totals.reshape(-1, *counts.shape[1:3]).astype(float)
