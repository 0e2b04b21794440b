"""The chain's probabilities for each dropout time."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.panel import Panel
from bayeslm.families.sample import quantile
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Array, Floats, Ints

_MOST_GROUPS = 30


def dropout_groups(panel: Panel) -> tuple[Ints, Array]:
    """Each subject's group, and its S. Many distinct values become fifths, named by their medians."""
    dropout_time = panel.dropout_time
    labels, groups = np.unique(dropout_time, return_inverse=True)
    if len(labels) > _MOST_GROUPS:
        edges = [quantile(dropout_time, panel.weights, share) for share in (0.2, 0.4, 0.6, 0.8)]
        groups = np.unique(np.searchsorted(edges, dropout_time), return_inverse=True)[1]
        members = (groups == group for group in range(groups.max() + 1))
        labels = np.array([quantile(dropout_time[own], panel.weights[own], 0.5) for own in members])
    return groups, labels


def _averager(
    groups: Ints, patterns: Ints, weights: Floats, n_patterns: int
) -> tuple[Floats | sparse.csr_array, Ints]:
    """The matrix that averages patterns within groups, and the groups that have any."""
    totals = np.bincount(groups, weights)
    present = np.flatnonzero(totals)
    matrix = sparse.csr_array(
        (weights / totals[groups], (groups, patterns)), shape=(len(totals), n_patterns)
    )[present]
    return (matrix.toarray() if n_patterns < 1000 else matrix), present


class ChainByDropout:
    """With covariates in the chain, these are averages over the subjects who share an S."""

    def __init__(self, structure: Structure, at: Mapping[str, Label] | None = None) -> None:
        problem = structure.problem
        if at:
            chain, starts, later = structure.chain.arrays(structure.panel, problem.lengths, at)
            problem = replace(
                problem, chain=chain, initial_pattern=starts, transition_pattern=later
            )
        self.problem = problem
        self.parameters = structure.parameters
        groups, labels = dropout_groups(structure.panel)
        if at and "S" in at:
            groups, labels = 0 * groups, np.array([at["S"]])
        n_starts, n_moves = len(problem.chain.initial.design), len(problem.chain.transition.design)
        self._starts, present = _averager(
            groups, problem.initial_pattern, problem.weights, n_starts
        )
        self.coords: dict[str, dict[str, list[Label]]] = {}
        by_start = {"S": labels[present].tolist()}
        if problem.space.n_classes > 1:
            self.coords["membership_probs"] = by_start | {"class": self.parameters.classes}
        if problem.space.n_states > 1:
            self.coords["initial_probs"] = by_start | {"state": self.parameters.states}
        if problem.space.moves.sum(axis=1).max() > 1 and not problem.space.continuous:
            moves = problem.lengths - 1
            patterns = np.delete(problem.transition_pattern, problem.starts[:-1])
            self._moves, present = _averager(
                np.repeat(groups, moves), patterns, np.repeat(problem.weights, moves), n_moves
            )
            self.coords["transition_probs"] = {
                "transition_S": labels[present].tolist(),
                "from_state": self.parameters.histories,
                "to_state": self.parameters.states,
            }

    def probs(self, name: str, values: Floats) -> Floats:
        """One of the arrays in ``coords``."""
        role = name.removesuffix("_probs")
        probs = getattr(self.problem.chain, role).probs(
            values[getattr(self.problem.layout.positions, role)]
        )
        matrix = self._moves if role == "transition" else self._starts
        shape = [len(labels) for labels in self.coords[name].values()]
        return np.reshape(matrix @ probs.reshape(len(probs), -1), shape)

    def index(self, name: str) -> pd.MultiIndex:
        coords = self.coords[name]
        return pd.MultiIndex.from_product(list(coords.values()), names=["S", *list(coords)[1:]])
