"""Every subject at every planned occasion, before and after dropout: what predictions are made on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.aliases import ColumnsByName, Label
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.arrays import Floats
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.data.panel.times import place_times, rank_times
from bayeslm.errors import InputError, as_list, check_choice
from bayeslm.likelihood.problem import Problem
from bayeslm.limits import check_limit


def _in_order(labels: pd.Index) -> bool | None:
    """Whether text times ascend. None where the text does not say."""
    try:
        return bool((np.diff(rank_times(pd.Series(labels.astype(str)))[0]) > 0).all())
    except InputError:
        return None


def extended_occasions(structure: Structure, times: Sequence[Label]) -> pd.Index:
    """The fitted occasions, then later ones. An even grid carries on, so that no step is skipped."""
    fitted, name = structure.panel.occasions, structure.panel.time
    times = as_list(times)
    if not times:
        return fitted
    listed = place_times(pd.Series(fitted, name=name), [*fitted, *times])[1]
    if listed.dtype.kind == "O" and _in_order(fitted) and _in_order(listed) is False:
        raise InputError(f"times must come after the last occasion, {fitted[-1]}, and in order.")
    if listed.dtype.kind not in "iuf" or len(fitted) < 2:
        return listed
    step = listed[1] - listed[0]
    steps = np.asarray((listed - listed[0]) / step)
    if not np.allclose(steps[: len(fitted)], np.arange(len(fitted))):
        return listed
    if not np.allclose(steps, steps.round()):
        raise InputError(
            f"The occasions are {step:g} apart, and times must carry on in such steps."
        )
    check_limit("occasions", round(steps[-1]) + 1, "The forecast")
    filled = listed[0] + step * np.arange(round(steps[-1]) + 1)
    filled[steps.round().astype(np.int64)] = listed
    return pd.Index(filled)


def with_values(structure: Structure, panel: Panel, values: Mapping[str, Label]) -> Panel:
    """The panel with some covariates set to one value for everybody."""
    settable = [name for name in structure.formulas.covariates if name not in (panel.time, "S")]
    for name in values:
        check_choice("covariate to set", name, settable)
        if np.ndim(values[name]):
            raise InputError(f"at takes one value for '{name}'. Call again for each other one.")
    return panel.with_values(values)


@dataclass(frozen=True, eq=False)
class Grid:
    structure: Structure
    panel: Panel

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.panel.subjects), len(self.panel.occasions)

    @cached_property
    def cells(self) -> Cells:
        return Cells.up_to(self.problem.lengths)

    @cached_property
    def problem(self) -> Problem:
        """Responses have a row at every cell, with NaN where they were not seen."""
        n, T = self.shape
        check_limit("array cells", 10 * n * T, "The grid of all subjects at all occasions")
        return self.structure.problem_on(self.panel, np.full(n, T), self.structure.outcomes)

    @cached_property
    def evidence(self) -> Problem:
        """The same chain, with rows only where something was seen."""
        n, T = self.shape
        return replace(self.structure.problem_on(self.panel, np.full(n, T)), weights=np.ones(n))

    def keys(self, columns: ColumnsByName) -> pd.DataFrame:
        if self.panel.in_sequence:  # A visit that never happened has a number, but no time.
            columns = {"occasion": self.cells.occasion + 1} | columns
        return self.panel.tidy(self.cells, columns)

    def state_probs(self, values: Floats) -> Floats:
        """(K, cells) the probabilities of the states given covariates and S, but no response."""
        problem = self.problem
        initial, moves = problem.chain.combined(problem.layout.split(values))
        patterns = problem.transition_pattern.reshape(self.shape)
        probs = np.empty((*self.shape, problem.space.size))
        probs[:, 0] = initial[problem.initial_pattern, 0]
        for t in range(1, self.shape[1]):
            probs[:, t] = np.einsum("nk,nkj->nj", probs[:, t - 1], moves[patterns[:, t]])
        return probs.reshape(-1, problem.space.size).T

    def expected(self, outcome: Outcome, values: Floats, state_probs: Floats) -> Floats:
        """(subjects, occasions)."""
        problem = self.problem
        response = problem.responses[outcome.index]
        own = problem.layout.split(values).responses[outcome.index]
        means = response.family.mean(*response.predictors(problem.space, own))
        return np.einsum("o,okc,kc->c", outcome.scores, means, state_probs).reshape(self.shape)
