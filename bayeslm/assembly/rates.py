"""How the chain moves at mean covariates: intensities, or on a grid one step's probabilities."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.assembly.by_dropout import dropout_groups
from bayeslm.assembly.hazard_rows import NO_RESPONSE_YET, hazard_frame
from bayeslm.assembly.structure import Structure
from bayeslm.likelihood.course import over_time
from bayeslm.likelihood.problem import Hazard
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Floats


def _mean_move_design(structure: Structure, at: Mapping[str, Label]) -> Floats:
    """The mean row of the moves' design. Each subject counts once, however many moves they make."""
    problem = structure.problem
    chain, _, patterns = structure.chain.arrays(structure.panel, problem.lengths, at)
    design = chain.transition.design[np.delete(patterns, problem.starts[:-1])]
    if not len(design):
        return np.asarray(chain.transition.design[0])
    n_moves = problem.lengths - 1
    shares = (problem.weights / np.maximum(n_moves, 1)).repeat(n_moves)
    return np.asarray(np.average(design, axis=0, weights=shares))


def _mean_hazard(structure: Structure, at: Mapping[str, Label]) -> Hazard | None:
    """One row of the hazard, at its mean covariates, if it has reasons."""
    panel = structure.panel
    if structure.hazard is None or panel.timeline.reasons is None:
        return None
    at_risk = panel.timeline.at_risk(panel.visits)
    cells = at_risk.cells
    frame = hazard_frame(structure.hazard.formula, structure.formulas, panel, at_risk)
    if NO_RESPONSE_YET in frame:  # The figures are for the steps between visits.
        frame[NO_RESPONSE_YET] = 0.0
    frame = frame.assign(**{name: value for name, value in at.items() if name in frame})
    shares = (panel.weights / np.maximum(structure.problem.lengths - 1, 1))[cells.subject]
    rows = structure.hazard.arrays(frame, cells.occasion).average(shares)
    return Hazard(**vars(rows), terminal=panel.timeline.terminal)


class Rates:
    """Call it with ``values`` for an array (groups of S, J, J + reasons).

    It holds intensities, or on a grid the chances of being in each state, or gone, one step later.
    The exits are those of the last class, with random effects of 0.
    """

    def __init__(self, structure: Structure, at: Mapping[str, Label] | None = None) -> None:
        problem = structure.problem
        at = dict(at or {})
        self.continuous = problem.space.continuous
        self.by_dropout = "S" in structure.chain.transition.covariates and "S" not in at
        self.dropout_times = dropout_groups(structure.panel)[1]
        if self.by_dropout:
            settings = [at | {"S": S} for S in self.dropout_times]
        else:
            self.dropout_times = self.dropout_times[:1]
            settings = [at]
        designs = np.array([_mean_move_design(structure, setting) for setting in settings])
        self._moves = replace(problem.chain.transition, design=designs)
        self._hazard = _mean_hazard(structure, at)
        self._layout = problem.layout
        self._space = problem.space.without_random_effects()

        self.states: list[Label] = list(structure.parameters.states)
        self.targets = list(self.states)
        if self._hazard is not None:
            self.targets += [f"exit: {reason}" for reason in self._hazard.family.predictor_labels]
        # (J, targets) the ways out of each state.
        self.possible = np.ones((len(self.states), len(self.targets)), bool)
        self.possible[:, : len(self.states)] = problem.space.allowed
        if structure.hazard is not None and self._hazard is not None:
            self.possible[:, len(self.states) :] = structure.hazard.allowed_exits(len(self.states))
        np.fill_diagonal(self.possible, False)

    def __call__(self, values: Floats) -> Floats:
        params = self._layout.split(values)
        moves = self._moves.probs(params.transition)
        if self._hazard is None:
            return moves
        by_reason = self._hazard.leaving(self._space, params.responses[-1])
        leaving = by_reason[:, -len(self.states) :, 0].T
        if self.continuous:
            exits = np.broadcast_to(leaving, (len(moves), *leaving.shape))
            return np.concatenate([moves, exits], axis=-1)
        # On a grid, leaving depends on the state that the move would have led to.
        return np.concatenate([moves * (1 - leaving.sum(axis=1)), moves @ leaving], axis=-1)

    def after(self, values: Floats, time: float) -> Floats:
        """The chances of each state and exit after that time, or after that many steps."""
        rates = self(values)
        if self.continuous:
            return over_time(rates, np.array(time))
        one_step = np.tile(np.eye(len(self.targets)), (len(rates), 1, 1))
        one_step[:, : len(self.states)] = rates
        return np.linalg.matrix_power(one_step, int(time))[:, : len(self.states)]

    def keys(self, **levels: list[Label]) -> pd.DataFrame:
        """A row for each combination of the levels, and of S if the moves depend on it."""
        axes = [self.dropout_times, *(pd.Index(own, dtype=object) for own in levels.values())]
        index = pd.MultiIndex.from_product(axes, names=["S", *levels])
        keys = index.to_frame(index=False).infer_objects()
        return keys if self.by_dropout else keys.drop(columns="S")
