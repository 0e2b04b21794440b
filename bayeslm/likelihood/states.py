"""The hidden process as one first-order chain.

Subject classes and second-order memory are handled by enlarging the state. A *history* is what
the next move depends on: a state, or under order 2 a first state or a (previous, current) pair.
A *combined state* is a class and a history. There are J states, H histories and K combined states.

A random intercept is integrated over Q *nodes*. Responses see Q K *extended states*, node by node,
but the chain never moves between nodes, so its matrices stay K by K.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslm.type_names.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class StateSpace:
    allowed: Bools  # (J, J) the possible moves; the identity for time-constant classes
    order: int = 1
    n_classes: int = 1
    n_nodes: int = 1
    continuous: bool = False

    @property
    def n_states(self) -> int:
        return len(self.allowed)

    @cached_property
    def is_plain(self) -> bool:
        return self.order == 1 and self.n_classes == 1

    @cached_property
    def n_histories(self) -> int:
        return self.n_states if self.order == 1 else self.n_states * (self.n_states + 1)

    @property
    def n_combined(self) -> int:
        return self.n_classes * self.n_histories

    @property
    def size(self) -> int:
        return self.n_nodes * self.n_combined

    @cached_property
    def nodes(self) -> Floats:
        """Evenly spaced standard normal values. Unlike an adaptive Gauss rule, they cannot miss one
        of the several modes that states give a subject's intercept. More nodes also reach further.
        """
        reach = 5 + np.log2((self.n_nodes - 1) / 20) if self.n_nodes > 1 else 0.0
        return np.linspace(-reach, reach, self.n_nodes)

    @cached_property
    def node_log_weights(self) -> Floats:
        return -0.5 * self.nodes**2 - np.log(np.exp(-0.5 * self.nodes**2).sum())

    @cached_property
    def node_of(self) -> Floats:
        return self.nodes.repeat(self.n_combined)

    @cached_property
    def state_of(self) -> Ints:
        return np.arange(self.size) % self.n_states

    @cached_property
    def class_of(self) -> Ints:
        return np.arange(self.size) // self.n_histories % self.n_classes

    @cached_property
    def successor(self) -> Ints:
        """(H, J) the history after a move to each state."""
        J, current = self.n_states, self.state_of[: self.n_histories, None]
        return np.arange(J) + (0 * current if self.order == 1 else J + J * current)

    @cached_property
    def reachable(self) -> Bools:
        """(H,) false for a pair of states that is itself a forbidden move."""
        return np.concatenate([np.ones(self.n_states, bool), self.allowed.ravel()])[
            : self.n_histories
        ]

    @cached_property
    def moves(self) -> Bools:
        """(H, J) the states that can follow each history. One that cannot occur stays put."""
        current = self.state_of[: self.n_histories]
        stay = np.eye(self.n_states, dtype=bool)[current]
        if self.continuous:  # Staying has no intensity.
            return self.allowed & ~stay
        return np.where(self.reachable[:, None], self.allowed[current], stay)

    def history_order(self, states: Ints) -> Ints:
        """The permutation of histories (..., H) that goes with one of states (..., J)."""
        if self.order == 1:
            return states
        J = self.n_states
        pairs = J + J * states[..., :, None] + states[..., None, :]
        return np.concatenate([states, pairs.reshape(*states.shape[:-1], J * J)], axis=-1)

    def by_state(self, probs: Floats) -> Floats:
        """(..., extended states) to (..., J)."""
        return probs.reshape(*probs.shape[:-1], -1, self.n_states).sum(axis=-2)

    def by_class(self, probs: Floats) -> Floats:
        """(..., extended states) to (..., classes)."""
        return probs.reshape(*probs.shape[:-1], -1, self.n_classes, self.n_histories).sum(
            axis=(-3, -1)
        )
