"""A chunk's initial and transition probabilities, lane by lane, and the score of their parameters.

A table's *tally* has its shape, and holds the log-likelihood's derivatives in its entries.
"""

import math
from functools import partial

import numpy as np

from bayeslm.likelihood import exponential
from bayeslm.likelihood.chain import Logits
from bayeslm.likelihood.fused.memory import Buffers
from bayeslm.likelihood.fused.tiles import Chunk
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import WIDTH, add_to, exp, load, maximum, spread, store, total
from bayeslm.type_names.arrays import Bools, Floats, Ints


@kernel
def _fill(design: Floats, coef: Floats, allowed: Bools, are_rates: bool, probs: Floats) -> None:
    """Fill probs (rows, origins, choices) with the softmax, or for rates the exp, of the logits."""
    n_rows, n_origins, n_choices, _ = probs.shape
    for row in range(n_rows):
        for k in range(n_origins):
            largest = spread(0.0 if are_rates else -math.inf)
            for j in range(n_choices):
                logit = spread(0.0 if allowed[k, j] else -math.inf)
                for term in range(design.shape[1]):
                    logit += load(design, (row, term)) * coef[k, j, term]
                store(probs, (row, k, j), logit)
                if not are_rates:
                    largest = maximum(largest, logit)
            mass = spread(0.0)
            for j in range(n_choices):
                odds = exp(load(probs, (row, k, j)) - largest) if allowed[k, j] else spread(0.0)
                store(probs, (row, k, j), odds)
                mass += odds
            if not are_rates:
                inverse_mass = 1.0 / mass
                for j in range(n_choices):
                    store(probs, (row, k, j), load(probs, (row, k, j)) * inverse_mass)


@kernel
def _add_score(
    design: Floats, probs: Floats, tally: Floats, are_rates: bool, sums: Floats, score: Floats
) -> None:
    """The way back through ``_fill``. ``sums`` is scratch, with the shape of the score."""
    n_rows, n_origins, n_choices, _ = probs.shape
    n_terms = design.shape[1]
    sums.fill(0.0)
    for row in range(n_rows):
        for k in range(n_origins):
            departures = spread(0.0)
            if not are_rates:
                for j in range(n_choices):
                    departures += load(tally, (row, k, j)) * load(probs, (row, k, j))
            for j in range(n_choices):
                residual = (load(tally, (row, k, j)) - departures) * load(probs, (row, k, j))
                for term in range(n_terms):
                    add_to(sums, (k, j, term), residual * load(design, (row, term)))
    for k in range(n_origins):
        for j in range(n_choices):
            for term in range(n_terms):
                score[k, j, term] += total(load(sums, (k, j, term)))


class _Table:
    """One multinomial regression of the chain. Each row has a pattern in each lane."""

    def __init__(self, part: int, chunk: Chunk, buffers: Buffers) -> None:
        logits = chunk.chain.parts[part]
        design = chunk.designs[part]
        coef = buffers.params.chain[part]
        score = buffers.score.chain[part]
        self.probs = buffers.view(("probs", part), len(design), *logits.allowed.shape, WIDTH)
        self.tally = buffers.view(("tally", part), *self.probs.shape)
        sums = buffers.view(("sums", part), *coef.shape, WIDTH)
        self.fill = partial(_fill, design, coef, logits.allowed, logits.are_rates, self.probs)
        self.add_score = partial(
            _add_score, design, self.probs, self.tally, logits.are_rates, sums, score
        )


class ChainTables:
    """Over combined states: ``starts`` (rows, 1, K) and ``moves`` (blocks, rows, K, K).

    In continuous time the moves have a row for each step, and under exits a block for each node.
    """

    def __init__(self, chunk: Chunk, has_exits: bool, buffers: Buffers) -> None:
        self._chunk = chunk
        self._space = space = chunk.chain.space
        K = space.n_combined
        self._membership = _Table(0, chunk, buffers)
        self._initial = _Table(1, chunk, buffers)
        self._transition = _Table(2, chunk, buffers)
        self.starts = self._initial.probs
        self.start_tally = self._initial.tally
        self._rates = self._transition.probs  # On a grid, they are probabilities.
        self._rate_tally = self._transition.tally
        if not space.is_plain:
            self.starts = buffers.view("starts", len(self.starts), 1, K, WIDTH)
            self.start_tally = buffers.view("start_tally", *self.starts.shape)
            self._rates = buffers.view("rates", len(self._rates), K, K, WIDTH)
            self._rate_tally = buffers.view("rate_tally", *self._rates.shape)
        self.moves = self._rates[None]
        self.move_tally = self._rate_tally[None]
        self.move_rows = chunk.move_rows
        if chunk.gaps is not None:
            self._prepare_exponentials(chunk.gaps, has_exits, buffers)

    def _prepare_exponentials(self, gaps: Floats, has_exits: bool, buffers: Buffers) -> None:
        K = self._space.n_combined
        n_steps = len(gaps)
        n_blocks = self._space.n_nodes if has_exits else 1
        n_leaks = self._space.size if has_exits else 0
        self.moves = buffers.view("moves", n_blocks, n_steps, K, K, WIDTH)
        self.move_tally = buffers.view("move_tally", *self.moves.shape)
        self.move_rows = np.arange(n_steps)
        self.leak = buffers.view("leak", n_leaks, n_steps, WIDTH)
        self.leak_tally = buffers.view("leak_tally", *self.leak.shape)
        generator = (
            exponential.state_indices(K),
            self._rates,
            self._chunk.move_rows,
            gaps,
            self.leak,
            buffers.view("series", exponential.SCRATCH, K, K, WIDTH),
        )
        self._exponentiate = partial(
            exponential.exponentials, *generator, self.moves.reshape(-1, K, K, WIDTH)
        )
        self._pull_back = partial(
            exponential.pull_back,
            *generator,
            self.move_tally.reshape(-1, K, K, WIDTH),
            self._rate_tally,
            self.leak_tally,
        )

    def _first_histories(self, table: Floats) -> Floats:
        """A view (rows, classes, J, WIDTH) of the combined states that a subject can start in."""
        by_class = table.reshape(len(table), self._space.n_classes, -1, WIDTH)
        return by_class[:, :, : self._space.n_states]

    def fill(self) -> None:
        """Compute ``starts`` and ``moves`` at the buffers' parameters."""
        self._initial.fill()
        self._transition.fill()
        if not self._space.is_plain:
            self._membership.fill()
            class_probs = self._membership.probs[:, 0, :, None]
            self.starts.fill(0.0)
            self._first_histories(self.starts)[...] = class_probs * self._initial.probs
            self._rates.fill(0.0)
            self._rates[:, *self._chunk.chain.move_slots] = self._transition.probs[:, None]
        if self._chunk.gaps is not None:
            self._exponentiate()

    def pull_back(self) -> None:
        """In continuous time, go from the tally of the moves to those of the rates and leaks."""
        if self._chunk.gaps is not None:
            self._rate_tally.fill(0.0)
            self._pull_back()

    def add_score(self) -> None:
        """Add the score of the chain's parameters, from the tallies."""
        if not self._space.is_plain:
            starts = self._first_histories(self.start_tally)
            class_probs = self._membership.probs[:, 0, :, None]
            self._membership.tally[:, 0] = (starts * self._initial.probs).sum(axis=2)
            self._initial.tally[:, 0] = (starts * class_probs).sum(axis=1)
            moves = self._rate_tally[:, *self._chunk.chain.move_slots]
            self._transition.tally[...] = moves.sum(axis=1)
            self._membership.add_score()
        self._initial.add_score()
        self._transition.add_score()

    def counts(self) -> tuple[Floats, Floats]:
        """``Expectations.starts`` and ``moves``, for the chunk's own patterns."""
        chunk = self._chunk
        starts = self.starts * self.start_tally
        moves = self._rates * self._rate_tally
        return (
            _by_pattern(starts, chunk.start_patterns, chunk.chain.initial),
            _by_pattern(moves, chunk.move_patterns, chunk.chain.transition),
        )


def _by_pattern(counts: Floats, patterns: Ints, logits: Logits) -> Floats:
    """Counts (rows, origins, choices, WIDTH), summed over the lanes that have the same pattern."""
    size = counts.shape[1] * counts.shape[2]
    places = patterns[:, None] * np.int64(size) + np.arange(size)[:, None]
    totals = np.bincount(places.ravel(), counts.ravel(), len(logits.design) * size)
    return totals.reshape(-1, *counts.shape[1:3]).astype(float)
