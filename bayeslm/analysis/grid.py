"""Every subject at every planned occasion, before and after dropout: what predictions are made on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats, Ints
from bayeslm.assembly.structure import Structure
from bayeslm.data.columns import sorted_levels
from bayeslm.data.panel import Cells, Panel
from bayeslm.data.times import place_times, rank_times
from bayeslm.errors import InputError, as_list, check_choice, listing, name_rows, unknown
from bayeslm.likelihood.problem import Problem
from bayeslm.limits import check_limit

_MOST_ARMS = 20


def _in_order(labels: pd.Index) -> bool | None:
    """Whether text times ascend. None where the text does not say."""
    try:
        return bool((np.diff(rank_times(pd.Series(labels.astype(str)))[0]) > 0).all())
    except InputError:
        return None


def extended_occasions(structure: Structure, times: Sequence[Any]) -> pd.Index:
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


def with_values(structure: Structure, panel: Panel, values: Mapping[str, Any]) -> Panel:
    """The panel with some covariates set to one value for everybody."""
    settable = [name for name in structure.formulas.covariates if name not in (panel.time, "S")]
    for name in values:
        check_choice("covariate to set", name, settable)
        if np.ndim(values[name]):
            raise InputError(f"at takes one value for '{name}'. Call again for each other one.")
    return replace(panel, rows=panel.rows.assign(**values)) if values else panel


@dataclass(frozen=True, eq=False)
class Outcome:
    """One number for a response: its mean, a category's probability, or an ordinal mean score."""

    index: int
    label: str
    scores: Floats  # of the family's outcomes
    scale: str  # where a normal interval for it is symmetric

    @classmethod
    def choose(cls, structure: Structure, response: str | None, category: Any) -> "Outcome":
        names = structure.formulas.response_names
        if response is None and len(names) > 1:
            raise InputError(
                f"The model has several responses. Choose one with response: {listing(names)}."
            )
        check_choice("response", response or names[0], names)
        index = names.index(response or names[0])
        name, family = names[index], structure.designs[index].family
        labels = family.outcome_labels
        if len(labels) == 1:
            if category is not None:
                raise InputError(f"category is not supported with the {family.name} family.")
            scale = {"identity": "identity", "log": "log"}.get(family.link, "logit")
            return cls(
                index,
                f"probability of {name}" if scale == "logit" else f"mean of {name}",
                np.ones(1),
                scale,
            )
        if category is not None:
            check_choice(f"category of {name}", str(category), labels)
            return cls(
                index,
                f"probability of {name} = {category}",
                1.0 * (np.array(labels) == str(category)),
                "logit",
            )
        if family.name == "categorical":
            raise InputError(
                f"A categorical response has no mean. Choose one with category: {listing(labels)}."
            )
        numeric = pd.Index(family.levels).dtype.kind in "iuf"
        return cls(
            index,
            f"mean score of {name}",
            np.array(family.levels if numeric else range(1, len(labels) + 1), float),
            "identity",
        )

    def of_responses(self, y: Floats, trials: Floats) -> Floats:
        return y / trials if len(self.scores) == 1 else self.scores[y.astype(np.int64)]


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

    def keys(self, columns: dict[str, Any]) -> pd.DataFrame:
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
        response, own = (
            problem.responses[outcome.index],
            problem.layout.split(values).responses[outcome.index],
        )
        means = response.family.mean(*response.predictors(problem.space, own))
        return np.einsum("o,okc,kc->c", outcome.scores, means, state_probs).reshape(self.shape)


@dataclass(frozen=True, eq=False)
class Arms:
    """The groups that a column forms. With no column, everybody is in one."""

    name: str | None
    levels: list[Any]
    of_subject: Ints

    @classmethod
    def of(cls, panel: Panel, by: str | None) -> "Arms":
        if by is None:
            return cls(None, ["all"], np.zeros(len(panel.subjects), np.int64))
        columns = [name for name in panel.rows if name not in (panel.subject, panel.time)]
        if by not in columns:
            raise InputError(
                f"{unknown('column of the model', by, columns)} An arm must be in one of its "
                "formulas."
            )
        column = panel.rows[by]
        levels = sorted_levels(column)
        codes = pd.Index(levels).get_indexer(pd.Index(column))
        arms = pd.Series(codes).groupby(panel.cells.subject).max().to_numpy()
        if (
            bad := (codes != arms[panel.cells.subject]) & (codes >= 0)
            | (arms[panel.cells.subject] < 0)
        ).any():
            raise InputError(
                f"An arm must have one value for each subject, but '{by}' does not in "
                f"{name_rows(column.index[bad])}."
            )
        if len(levels) > _MOST_ARMS:
            raise InputError(
                f"'{by}' has {len(levels):,} values; at most {_MOST_ARMS} arms can be compared."
            )
        return cls(by, levels, arms)

    def position(self, level: Any) -> int:
        return position_among(self.levels, level, f"value of {self.name}")

    def against(self, reference: Any) -> tuple[int, list[int]]:
        """The reference arm, which is the first by default, and the others."""
        if len(self.levels) < 2:
            raise InputError(f"There is nothing to compare: {self.name} has one value.")
        base = 0 if reference is None else self.position(reference)
        return base, [arm for arm in range(len(self.levels)) if arm != base]

    def means(self, values: Floats, weights: Floats) -> Floats:
        """(arms, ...) from (subjects, ...)."""
        shares = weights * (self.of_subject == np.arange(len(self.levels))[:, None])
        return shares / shares.sum(axis=1, keepdims=True) @ values

    def variances_of_means(self, values: Floats, weights: Floats) -> Floats:
        squares = self.means((values - self.means(values, weights)[self.of_subject]) ** 2, weights)
        with np.errstate(all="ignore"):
            return (squares.T / (np.bincount(self.of_subject, weights) - 1)).T


def position_among(levels: Sequence[Any], value: Any, kind: str) -> int:
    """A value's position, also if it is given as text, as on the command line."""
    for position, level in enumerate(levels):
        if level == value or str(value) in (
            str(level),
            str(level).removesuffix(".0").removesuffix(" 00:00:00"),
        ):
            return position
    raise unknown(kind, value, levels)
