"""Every subject at every planned occasion, before and after dropout: what predictions are made on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.aliases import ColumnsByName, Label
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.arrays import Bools, Floats
from bayeslm.assembly.chain_design import LogitDesign
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.data.panel.times import place_times, rank_times
from bayeslm.data.panel.validation import check_settable
from bayeslm.errors import InputError, as_list, listing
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
    check_settable(values, settable)
    return panel.with_values(values)


@dataclass(frozen=True, eq=False)
class Grid:
    structure: Structure
    panel: Panel
    _in_arm: dict[tuple[str, Label], "Grid"] = field(default_factory=dict)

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

    def in_arm(self, by: str, arm: Label) -> "Grid":
        """With everybody in that arm."""
        if (by, arm) not in self._in_arm:
            self._in_arm[by, arm] = Grid(self.structure, self.panel.with_values({by: arm}))
        return self._in_arm[by, arm]

    def keys(self, columns: ColumnsByName) -> pd.DataFrame:
        if self.panel.in_sequence:  # A visit that never happened has a number, but no time.
            columns = {"occasion": self.cells.occasion + 1} | columns
        return self.panel.tidy(self.cells, columns)

    def undetermined(self, index: int) -> Bools:
        """(subjects, occasions) where a response's mean needs a term that the data cannot identify."""

        def broken(design: ResponseDesign | LogitDesign, cells: Cells) -> Bools:
            if design.aliases is None or not len(cells.subject):
                return np.zeros(len(cells.subject), bool)
            frame = self.panel.frame_at(design.encoder.terms.columns, cells)
            return design.aliases.broken_in(design.encoder.apply(frame)[0])

        in_chain = np.zeros(len(self.cells.subject), bool)
        for part in self.structure.chain.parts:
            # That a chain carries on after its own S is an assumption, not a matter for the data.
            if "S" not in part.covariates:
                where = (self.cells.occasion > 0) == (part.role == "transition")
                in_chain[where] |= broken(part, self.cells.take(where))
        own = broken(self.structure.designs[index], self.cells).reshape(self.shape)
        return own | np.logical_or.accumulate(in_chain.reshape(self.shape), axis=1)

    def name_occasions(self, marked: Bools) -> str:
        which = marked.any(axis=0)
        return f"{self.panel.occasion_name} {listing(self.panel.occasions[which])}"


def state_probs(problem: Problem, values: Floats) -> Floats:
    """(K, cells) the chance of each state given covariates and S alone. Subjects are of one length."""
    initial, moves = problem.chain.combined(problem.layout.split(values))
    patterns = problem.transition_pattern.reshape(len(problem.lengths), -1)
    probs = np.empty((*patterns.shape, problem.space.size))
    probs[:, 0] = initial[problem.initial_pattern, 0]
    for t in range(1, patterns.shape[1]):
        probs[:, t] = np.einsum("nk,nkj->nj", probs[:, t - 1], moves[patterns[:, t]])
    return probs.reshape(-1, problem.space.size).T


def predictors(problem: Problem, index: int, values: Floats) -> tuple[Floats, Floats]:
    """Of one response: eta (M, K, rows) and the extras (A, K, 1)."""
    own = problem.layout.split(values).responses[index]
    return problem.responses[index].predictors(problem.space, own)


def expected(
    problem: Problem, outcome: Outcome, values: Floats, probs: Floats | None = None
) -> Floats:
    """The outcome's mean in each of its rows, over ``probs`` (K, cells) or else the chain alone."""
    response = problem.responses[outcome.index]
    probs = state_probs(problem, values) if probs is None else probs
    means = response.family.mean(*predictors(problem, outcome.index, values))
    at_rows = probs if len(response.y) == problem.n_cells else probs[:, response.cells]
    return np.einsum("o,okc,kc->c", outcome.scores, means, at_rows)


def not_identified(where: str) -> str:
    return (
        f"The data cannot identify the mean at {where}: it needs a combination of covariates in "
        "which no response was seen. It is left blank. To extrapolate, use a simpler formula."
    )
