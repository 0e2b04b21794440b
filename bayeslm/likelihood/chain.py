"""From chain logits to probabilities, and from expected counts back to their score."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayeslm.likelihood.layout import Parameters
from bayeslm.likelihood.states import StateSpace
from bayeslm.numerics.jit import inlined, kernel
from bayeslm.type_names.arrays import Bools, Floats, Ints


@inlined
def _log_softmax(terms: Floats, coef: Floats, allowed: Bools, out: Floats) -> None:
    """Fill ``out`` (choices,) with the log probabilities of one row at one pattern."""
    largest = -math.inf
    for j in range(len(out)):
        out[j] = 0.0 if allowed[j] else -math.inf
        for term in range(len(terms)):
            out[j] += terms[term] * coef[j, term]
        largest = max(largest, out[j])
    mass = 0.0
    for j in range(len(out)):
        out[j] -= largest
        mass += math.exp(out[j])
    log_mass = math.log(mass)
    for j in range(len(out)):
        out[j] -= log_mass


@kernel
def fill_probs(design: Floats, coef: Floats, allowed: Bools, in_logs: bool, probs: Floats) -> None:
    """Fill probs (patterns, rows, choices) with the softmax over the allowed choices."""
    n_patterns, n_rows, n_choices = probs.shape
    for pattern in range(n_patterns):
        for row in range(n_rows):
            _log_softmax(design[pattern], coef[row], allowed[row], probs[pattern, row])
            if not in_logs:
                for j in range(n_choices):
                    probs[pattern, row, j] = math.exp(probs[pattern, row, j])


@kernel
def add_logit_score(design: Floats, probs: Floats, counts: Floats, score: Floats) -> None:
    """Add the multinomial score of the expected counts to score (rows, choices, terms)."""
    n_patterns, n_rows, n_choices = probs.shape
    for pattern in range(n_patterns):
        for row in range(n_rows):
            row_total = 0.0
            for j in range(n_choices):
                row_total += counts[pattern, row, j]
            for j in range(n_choices):
                residual = counts[pattern, row, j] - row_total * probs[pattern, row, j]
                for term in range(design.shape[1]):
                    score[row, j, term] += residual * design[pattern, term]


@kernel
def add_logit_objective(
    design: Floats, coef: Floats, allowed: Bools, counts: Floats, table: Floats, score: Floats
) -> float:
    """The multinomial log-likelihood of the counts. Adds its score, and uses ``table`` as scratch."""
    fill_probs(design, coef, allowed, True, table)
    n_patterns, n_rows, n_choices = table.shape
    loglik = 0.0
    for pattern in range(n_patterns):
        for row in range(n_rows):
            for j in range(n_choices):
                if allowed[row, j]:
                    loglik += counts[pattern, row, j] * table[pattern, row, j]
                table[pattern, row, j] = math.exp(table[pattern, row, j])
    add_logit_score(design, table, counts, score)
    return loglik


@dataclass(frozen=True, eq=False)
class Logits:
    """One multinomial regression, on the distinct rows of its design: its *patterns*."""

    design: Floats  # (patterns, terms)
    allowed: Bools  # (rows, choices)
    are_rates: bool = False  # In continuous time they are log intensities, and have no reference.

    def probs(self, coef: Floats, in_logs: bool = False) -> Floats:
        """(patterns, rows, choices) the probabilities, or the intensities."""
        if self.are_rates:
            linear = np.where(self.allowed, np.tensordot(self.design, coef, (1, 2)), -np.inf)
            return linear if in_logs else np.exp(linear)
        probs = np.empty((len(self.design), *self.allowed.shape))
        fill_probs(self.design, coef, self.allowed, in_logs, probs)
        return probs

    def take(self, patterns: Ints) -> "Logits":
        """With only these patterns."""
        return replace(self, design=self.design[patterns])


@dataclass(frozen=True, eq=False)
class Chain:
    """The regressions for a subject's class, first state and moves."""

    space: StateSpace
    membership: Logits  # shares its patterns with ``initial``
    initial: Logits
    transition: Logits

    @property
    def parts(self) -> tuple[Logits, Logits, Logits]:
        return self.membership, self.initial, self.transition

    def take(self, starts: Ints, moves: Ints) -> "Chain":
        """With only these patterns of the first state, and of the moves."""
        return Chain(
            space=self.space,
            membership=self.membership.take(starts),
            initial=self.initial.take(starts),
            transition=self.transition.take(moves),
        )

    @cached_property
    def move_slots(self) -> tuple[Ints, Ints]:
        """Where (classes, H, J) moves lie in the (K, K) matrix."""
        space = self.space
        first = np.arange(space.n_classes)[:, None, None] * space.n_histories
        return first + np.arange(space.n_histories)[:, None], first + space.successor

    def combined(self, params: Parameters, in_logs: bool = False) -> tuple[Floats, Floats]:
        """The combined states' first probabilities (patterns, 1, K) and moves (patterns, K, K)."""
        space = self.space
        initial = self.initial.probs(params.initial, in_logs)
        moves = self.transition.probs(params.transition, in_logs)
        if space.is_plain:
            return initial, moves
        classes = self.membership.probs(params.membership, in_logs).transpose(0, 2, 1)
        never = -np.inf if in_logs else 0.0
        start = np.full((len(initial), space.n_classes, space.n_histories), never)
        start[..., : space.n_states] = classes + initial if in_logs else classes * initial
        matrix = np.full((len(moves), space.n_combined, space.n_combined), never)
        matrix[:, *self.move_slots] = moves[:, None]
        return start.reshape(-1, 1, space.n_combined), matrix

    def part_counts(self, starts: Floats, moves: Floats) -> tuple[Floats, Floats, Floats]:
        """Expected counts over combined states, as counts for each of ``parts``."""
        space = self.space
        by_move = np.ascontiguousarray(moves[:, *self.move_slots].sum(axis=1))
        return space.by_class(starts), space.by_state(starts), by_move

    def add_score(
        self, params: Parameters, starts: Floats, moves: Floats, score: Parameters
    ) -> None:
        """Add the score of the expected counts of first states and of moves."""
        counts = self.part_counts(starts, moves)
        for part, coef, count, own_score in zip(
            self.parts, params.chain, counts, score.chain, strict=True
        ):
            if part.are_rates:
                own_score += np.tensordot(count, part.design, (0, 0))
            elif coef.size:
                add_logit_score(part.design, part.probs(coef), count, own_score)
