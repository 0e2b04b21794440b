"""The hidden process as one first-order chain.

Subject classes and second-order memory are handled by enlarging the state. A *history* is what
the next move depends on: a state, or under order 2 a first state or a (previous, current) pair.
A *combined state* is a class and a history. There are J states, H histories and K combined states.

Random effects are integrated over Q *nodes*. Responses see Q K *extended states*, node by node,
but the chain never moves between nodes, so its matrices stay K by K.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayeslm.likelihood.nodes import Nodes
from bayeslm.type_names.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The states, and how histories, classes and nodes enlarge them."""

    allowed: Bools  # (J, J) the possible moves; the identity for time-constant classes
    order: int = 1
    n_classes: int = 1
    nodes: Nodes = Nodes()
    continuous: bool = False

    @property
    def n_states(self) -> int:
        return len(self.allowed)

    @cached_property
    def is_plain(self) -> bool:
        """Whether the combined states are just the states."""
        return self.order == 1 and self.n_classes == 1

    @cached_property
    def n_histories(self) -> int:
        return self.n_states if self.order == 1 else self.n_states * (self.n_states + 1)

    @property
    def n_combined(self) -> int:
        return self.n_classes * self.n_histories

    @property
    def n_nodes(self) -> int:
        return len(self.nodes.points)

    @property
    def size(self) -> int:
        """The number of extended states."""
        return self.n_nodes * self.n_combined

    def without_random_effects(self) -> "StateSpace":
        """With a single node, at which every random effect is 0."""
        return replace(self, nodes=Nodes())

    @cached_property
    def state_of(self) -> Ints:
        """The current state of each extended state."""
        return np.arange(self.size) % self.n_states

    @cached_property
    def class_of(self) -> Ints:
        """The class of each extended state."""
        return np.arange(self.size) // self.n_histories % self.n_classes

    @cached_property
    def successor(self) -> Ints:
        """(H, J) the history after a move to each state."""
        J = self.n_states
        if self.order == 1:
            return np.tile(np.arange(J), (J, 1))
        current = self.state_of[: self.n_histories, None]
        return J + J * current + np.arange(J)

    @cached_property
    def reachable(self) -> Bools:
        """(H,) false for a pair of states that is itself a forbidden move."""
        first_states = np.ones(self.n_states, bool)
        if self.order == 1:
            return first_states
        return np.concatenate([first_states, self.allowed.ravel()])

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
        """(..., J) the sums of (..., extended states) for each state."""
        return probs.reshape(*probs.shape[:-1], -1, self.n_states).sum(axis=-2)

    def by_class(self, probs: Floats) -> Floats:
        """(..., classes) the sums of (..., extended states) for each class."""
        split = probs.reshape(*probs.shape[:-1], -1, self.n_classes, self.n_histories)
        return split.sum(axis=(-3, -1))
