"""A continuous-time chain's intensities, at mean covariates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayeslm.assembly.by_dropout import dropout_groups
from bayeslm.assembly.hazard_rows import hazard_rows
from bayeslm.assembly.structure import Structure
from bayeslm.likelihood.problem import Hazard
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Floats


class Rates:
    """Call it with ``values`` for (groups of S, J, J + reasons). The exits are those of the last
    class, with a random intercept of 0.
    """

    def __init__(self, structure: Structure, at: Mapping[str, Label] | None = None) -> None:
        panel, problem, at = structure.panel, structure.problem, dict(at or {})
        self.by_dropout = "S" in structure.chain.transition.covariates and "S" not in at
        self.labels = dropout_groups(panel)[1][: None if self.by_dropout else 1]
        moves, designs = problem.lengths - 1, []
        for S in self.labels:
            chain, _, patterns = structure.chain.arrays(
                panel, problem.lengths, at | ({"S": S} if self.by_dropout else {})
            )
            shares = (problem.weights / np.maximum(moves, 1)).repeat(moves)
            design = chain.transition.design[np.delete(patterns, problem.starts[:-1])]
            designs.append(
                np.average(design, 0, shares) if len(design) else chain.transition.design[0]
            )
        self._moves = replace(chain.transition, design=np.array(designs))
        self._layout, self._space = problem.layout, replace(problem.space, n_nodes=1)
        self.states: list[Label] = list(structure.parameters.states)
        self.targets, self._hazard = list(self.states), None
        if structure.formulas.hazard is not None and panel.exits is not None:
            frame, cells = hazard_rows(structure.formulas.hazard, panel)
            frame = frame.assign(**{name: value for name, value in at.items() if name in frame})
            shares = (panel.weights / np.maximum(moves, 1))[cells.subject]
            rows = structure.designs[-1].arrays(frame, cells.occasion).average(shares)
            self._hazard = Hazard(**vars(rows), terminal=panel.exits.terminal)
            self.targets += [f"exit: {reason}" for reason in panel.exits.reasons]
        self.possible = np.ones((len(self.states), len(self.targets)), bool)
        self.possible[:, : len(self.states)] = problem.space.moves

    def __call__(self, values: Floats) -> Floats:
        params = self._layout.split(values)
        moves = self._moves.probs(params.transition)
        if self._hazard is None:
            return moves
        exits = self._hazard.leaving(self._space, params.responses[-1])[:, -len(self.states) :].T
        return np.concatenate([moves, exits.repeat(len(moves), axis=0)], axis=-1)

    def keys(self, **levels: list[Label]) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(
            [self.labels, *map(partial(pd.Index, dtype=object), levels.values())],
            names=["S", *levels],
        )
        return index.to_frame(index=False).infer_objects().iloc[:, 1 - self.by_dropout :]
