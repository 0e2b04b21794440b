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
_MOST_DENSE_PATTERNS = 1000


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
    shares = weights / totals[groups]
    matrix = sparse.csr_array((shares, (groups, patterns)), shape=(len(totals), n_patterns))[
        present
    ]
    if n_patterns < _MOST_DENSE_PATTERNS:
        return matrix.toarray(), present
    return matrix, present


class ChainByDropout:
    """The probabilities of the classes, first states and moves, averaged within each S.

    ``coords`` has the axes of each array that the model has. If ``pooled``, all subjects are
    one group.
    """

    def __init__(
        self, structure: Structure, at: Mapping[str, Label] | None = None, pooled: bool = False
    ) -> None:
        problem = structure.problem
        if at:
            chain, starts, later = structure.chain.arrays(structure.panel, problem.lengths, at)
            problem = replace(
                problem, chain=chain, initial_pattern=starts, transition_pattern=later
            )
        self.problem = problem
        groups, labels = dropout_groups(structure.panel)
        if at and "S" in at:
            groups = np.zeros_like(groups)
            labels = np.array([at["S"]])
        elif pooled:
            groups = np.zeros_like(groups)

        parameters = structure.parameters
        space = problem.space
        self.coords: dict[str, dict[str, list[Label]]] = {}
        self._starts, present = _averager(
            groups, problem.initial_pattern, problem.weights, len(problem.chain.initial.design)
        )
        by_start = {"S": labels[present].tolist()}
        if space.n_classes > 1:
            self.coords["membership_probs"] = by_start | {"class": parameters.classes}
        if space.n_states > 1:
            self.coords["initial_probs"] = by_start | {"state": parameters.states}
        if space.moves.sum(axis=1).max() > 1 and not space.continuous:
            n_moves = problem.lengths - 1
            self._moves, present = _averager(
                groups=np.repeat(groups, n_moves),
                patterns=np.delete(problem.transition_pattern, problem.starts[:-1]),
                weights=np.repeat(problem.weights, n_moves),
                n_patterns=len(problem.chain.transition.design),
            )
            self.coords["transition_probs"] = {
                "transition_S": labels[present].tolist(),
                "from_state": parameters.histories,
                "to_state": parameters.states,
            }

    def probs(self, name: str, values: Floats) -> Floats:
        """One of the arrays in ``coords``."""
        role = name.removesuffix("_probs")
        coef = values[getattr(self.problem.layout.positions, role)]
        probs = getattr(self.problem.chain, role).probs(coef)
        matrix = self._moves if role == "transition" else self._starts
        shape = [len(labels) for labels in self.coords[name].values()]
        return np.reshape(matrix @ probs.reshape(len(probs), -1), shape)

    def flat(self, name: str, values: Floats) -> Floats:
        """That array, in the order of ``index``."""
        return self.probs(name, values).ravel()

    def index(self, name: str) -> pd.MultiIndex:
        """The labels of that array's flattened elements."""
        coords = self.coords[name]
        return pd.MultiIndex.from_product(list(coords.values()), names=["S", *list(coords)[1:]])

    def wide(self, name: str, draws: Floats) -> pd.DataFrame:
        """That array's mean over the draws, with its last axis as the columns."""
        mean = np.mean([self.probs(name, values) for values in draws], axis=0)
        return pd.Series(mean.ravel(), index=self.index(name)).unstack(sort=False)
