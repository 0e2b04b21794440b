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
def _log_softmax(
    design: Floats, coef: Floats, allowed: Bools, p: int, row: int, out: Floats
) -> None:
    top = -math.inf
    for j in range(len(out)):
        out[j] = 0.0 if allowed[row, j] else -math.inf
        for d in range(design.shape[1]):
            out[j] += design[p, d] * coef[row, j, d]
        top = max(top, out[j])
    mass = 0.0
    for j in range(len(out)):
        out[j] -= top
        mass += math.exp(out[j])
    log_mass = math.log(mass)
    for j in range(len(out)):
        out[j] -= log_mass


@kernel
def fill_probs(design: Floats, coef: Floats, allowed: Bools, in_logs: bool, probs: Floats) -> None:
    """Fill probs (patterns, rows, choices) with the softmax over the allowed choices."""
    for p in range(probs.shape[0]):
        for row in range(probs.shape[1]):
            _log_softmax(design, coef, allowed, p, row, probs[p, row])
            if not in_logs:
                for j in range(probs.shape[2]):
                    probs[p, row, j] = math.exp(probs[p, row, j])


@kernel
def add_logit_score(design: Floats, probs: Floats, counts: Floats, score: Floats) -> None:
    """Add the multinomial score of the expected counts to score (rows, choices, terms)."""
    for p in range(probs.shape[0]):
        for row in range(probs.shape[1]):
            size = 0.0
            for j in range(probs.shape[2]):
                size += counts[p, row, j]
            for j in range(probs.shape[2]):
                residual = counts[p, row, j] - size * probs[p, row, j]
                for d in range(design.shape[1]):
                    score[row, j, d] += residual * design[p, d]


@kernel
def add_logit_objective(
    design: Floats, coef: Floats, allowed: Bools, counts: Floats, table: Floats, score: Floats
) -> float:
    """The multinomial log-likelihood of the counts. Adds its score, and uses ``table`` as scratch."""
    fill_probs(design, coef, allowed, True, table)
    value = 0.0
    for p in range(table.shape[0]):
        for row in range(table.shape[1]):
            for j in range(table.shape[2]):
                value += counts[p, row, j] * table[p, row, j] if allowed[row, j] else 0.0
                table[p, row, j] = math.exp(table[p, row, j])
    add_logit_score(design, table, counts, score)
    return value


@dataclass(frozen=True, eq=False)
class Logits:
    """One multinomial regression, on the distinct rows of its design: its *patterns*."""

    design: Floats  # (patterns, terms)
    allowed: Bools  # (rows, choices)
    are_rates: bool = False  # In continuous time they are log intensities, and have no reference.

    def probs(self, coef: Floats, in_logs: bool = False) -> Floats:
        if self.are_rates:
            linear = np.where(self.allowed, np.tensordot(self.design, coef, (1, 2)), -np.inf)
            return linear if in_logs else np.exp(linear)
        probs = np.empty((len(self.design), *self.allowed.shape))
        fill_probs(self.design, coef, self.allowed, in_logs, probs)
        return probs

    def take(self, patterns: Ints) -> "Logits":
        return replace(self, design=self.design[patterns])


@dataclass(frozen=True, eq=False)
class Chain:
    space: StateSpace
    membership: Logits  # shares its patterns with ``initial``
    initial: Logits
    transition: Logits

    @property
    def parts(self) -> tuple[Logits, Logits, Logits]:
        return self.membership, self.initial, self.transition

    def take(self, starts: Ints, moves: Ints) -> "Chain":
        taken = self.membership.take(starts), self.initial.take(starts), self.transition.take(moves)
        return Chain(self.space, *taken)

    @cached_property
    def move_slots(self) -> tuple[Ints, Ints]:
        """Where (classes, H, J) moves lie in the (K, K) matrix."""
        space = self.space
        first = np.arange(space.n_classes)[:, None, None] * space.n_histories
        return first + np.arange(space.n_histories)[:, None], first + space.successor

    def combined(self, params: Parameters, in_logs: bool = False) -> tuple[Floats, Floats]:
        """Over combined states: (patterns, 1, K), and (patterns, K, K) probabilities or rates."""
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
        counts = self.part_counts(starts, moves)
        for part, coef, count, out in zip(self.parts, params[1:], counts, score[1:], strict=True):
            if part.are_rates:
                out += np.tensordot(count, part.design, (0, 0))
            elif coef.size:
                add_logit_score(part.design, part.probs(coef), count, out)
