"""Predictive checks made for panels: would the model produce data like these?"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.arms import Arms
from bayeslm.assembly.by_dropout import dropout_groups
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.cells import Cells
from bayeslm.errors import InputError, check_count, check_kind, check_level
from bayeslm.families.categorical import Categorical
from bayeslm.families.numbering import users_numbers
from bayeslm.families.sample import quantile
from bayeslm.families.state import State
from bayeslm.forecast.replicas import Replicator, last_visits
from bayeslm.help_text import documented
from bayeslm.likelihood.course import running_total
from bayeslm.likelihood.problem import Problem
from bayeslm.results.base import Result, check_result
from bayeslm.running.progress import progress_bar
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.aliases import Label, Seed
from bayeslm.type_names.arrays import Array, Floats, Ints

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_TOTALS = 20
_MOST_DROPOUT_TIMES = 30


class _Figure(NamedTuple):
    statistic: str
    group: Label
    value: float


def _means(groups: Ints, values: Floats, weights: Floats, size: int) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.bincount(groups, values * weights, size) / np.bincount(groups, weights, size)


def _visit_numbers(problem: Problem, cells: Ints) -> Ints:
    """The occasions of these cells. In continuous time, only a subject's visits are counted."""
    starts = problem.starts[problem.subject_of[cells]]
    if problem.gaps is None:
        return cells - starts
    visits = np.unique(np.concatenate([response.cells for response in problem.outcomes]))
    return np.searchsorted(visits, cells) - np.searchsorted(visits, starts)


class _Statistics:
    """The statistics of one response, with groups and thresholds fixed by the real data."""

    def __init__(self, structure: Structure, index: int, category: int | None) -> None:
        design = structure.outcomes[index]
        real = structure.problem
        self.index = index
        self.category = category
        self.panel = structure.panel
        self.name = design.name
        if category is not None:
            self.name = f"{design.name}={design.family.levels[category]}"
        self.discrete = design.family.discrete
        y = self.values(real)
        self.median = quantile(y, real.weights[real.subject_of[real.outcomes[index].cells]], 0.5)
        self.groups, self.labels = dropout_groups(self.panel)
        # A joint model's replicates have dropout times of their own.
        self.group_starts = pd.Series(self.panel.dropout_time).groupby(self.groups).min().to_numpy()
        self.binary = (
            self.discrete and np.isin(y, (0, 1)).all() and len(self.panel.occasions) <= _MOST_TOTALS
        )

    def values(self, problem: Problem) -> Floats:
        response = problem.outcomes[self.index]
        if self.category is None:
            return users_numbers(response.family, response.y)
        return (response.y == self.category).astype(float)

    def _dropout_groups(self, problem: Problem, origin: Ints) -> tuple[Ints, Array]:
        """Each subject's group of S, and the groups' labels."""
        panel = self.panel
        if problem.hazard is None and (panel.dropout is not None or panel.continuous):
            return self.groups[origin], self.labels
        lengths = (
            last_visits(problem) if problem.hazard is not None else panel.lengths[origin].clip(1)
        )
        if problem.gaps is not None:
            elapsed = running_total(problem, problem.gaps)[problem.starts[:-1] + lengths - 1]
            S = panel.real_time.start_times[origin] + elapsed
            edges = self.group_starts[1:] - 1e-9 * np.ptp(panel.real_time.times)
            return np.searchsorted(edges, S, side="right"), self.labels
        if len(panel.occasions) <= _MOST_DROPOUT_TIMES:
            return lengths - 1, np.arange(1, len(panel.occasions) + 1)
        return np.searchsorted(self.group_starts[1:], lengths, side="right"), self.labels

    def _persistence(
        self, y: Floats, cells: Cells, weights: Floats, seen: Floats
    ) -> Iterator[_Figure]:
        symbols = y if self.discrete else y > self.median
        same_subject = np.diff(cells.subject) == 0
        same = symbols[1:] == symbols[:-1]
        adjacent = same_subject & (np.diff(cells.occasion) == 1)
        changes = weights[1:] @ (same_subject & ~same)
        yield _Figure("runs per subject", "", 1 + changes / seen.sum())
        if adjacent.any():
            agreement = np.average(same[adjacent], weights=weights[1:][adjacent])
            yield _Figure("lag-1 agreement", "", agreement)

    def _totals(self, totals: Floats, seen: Floats) -> Iterator[_Figure]:
        if self.binary:
            for total in range(len(self.panel.occasions) + 1):
                yield _Figure("share with total", total, np.average(totals == total, weights=seen))
            return
        quantiles = np.quantile(totals, _QUANTILES, weights=seen, method="inverted_cdf")
        for share, value in zip(_QUANTILES, quantiles, strict=True):
            yield _Figure("quantile of totals", share, value)

    def __call__(self, problem: Problem, origin: Ints) -> Iterator[_Figure]:
        """``origin`` is the real subject whose design each of the problem's subjects has."""
        numbers = problem.outcomes[self.index].cells
        if not len(numbers):
            return
        y = self.values(problem)
        cells = Cells(problem.subject_of[numbers], _visit_numbers(problem, numbers))
        weights = problem.weights[cells.subject]
        by_occasion = _means(cells.occasion, y, weights, len(self.panel.occasions))
        for label, mean in zip(self.panel.occasions, by_occasion, strict=False):
            yield _Figure("mean by occasion", label, mean)
        groups, labels = self._dropout_groups(problem, origin)
        by_dropout = _means(groups[cells.subject], y, weights, len(labels))
        for label, mean in zip(labels, by_dropout, strict=True):
            yield _Figure("mean by S", label, mean)
        n_subjects = len(problem.lengths)
        seen = np.where(np.bincount(cells.subject, minlength=n_subjects), problem.weights, 0.0)
        yield from self._persistence(y, cells, weights, seen)
        yield from self._totals(np.bincount(cells.subject, y, n_subjects).astype(float), seen)


def _all_statistics(structure: Structure) -> list[_Statistics]:
    found = []
    for index, design in enumerate(structure.outcomes):
        if isinstance(design.family, State) and design.family.recording.ambiguous:
            raise InputError(
                "predictive_check is not supported with ambiguous, since replicated data have no "
                "vague records. Use prevalence."
            )
        if isinstance(design.family, Categorical):
            found += [_Statistics(structure, index, k) for k in range(len(design.family.levels))]
        else:
            found.append(_Statistics(structure, index, None))
    return found


def _groups_of(structure: Structure, by: str | None) -> Arms:
    """By any column that has one value for each subject, in the model or not."""
    if by is None:
        return Arms.of(structure.panel, None)
    check_kind("by", by, str, "a column's name")
    return Arms.of(structure.prepared.with_columns([by]), by)


@documented()
def predictive_check(
    result: Result,
    draws: int = 300,
    *,
    by: str | None = None,
    level: float = 0.95,
    seed: Seed = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Observed statistics beside their distribution in replicated data.

    A ``Fit`` replicates at its estimate, and a ``Posterior`` at its draws.

    Parameters
    ----------
    {result}
    draws : int, default 300
        The number of replicates.
    by : str, optional
        A column with one value for each subject, in the model or not, that splits every statistic.
    {level}
    {seed}
    {progress}

    Returns
    -------
    DataFrame
        ``response``, ``statistic``, ``group``, and with ``by`` the ``arm``; the ``observed`` value; the
        replicates' mean, as ``expected``, with ``lower`` and ``upper``; and ``p``, the share of them
        above the observed value, with ties counted half. A ``p`` near 0 or 1 is a misfit.

    Examples
    --------
    {example fit}
    >>> checks = blm.predictive_check(fit, 20, by="arm", seed=1)
    """
    check_result(result)
    check_count("draws", draws, least=2)
    check_level(level)
    structure = result.structure
    rng = stream(result.seed if seed is None else seed, Stream.PREDICTIVE_CHECK)
    statistics = _all_statistics(structure)
    arms = _groups_of(structure, by)

    def measure(problem: Problem, origin: Ints) -> dict[tuple[Label, ...], float]:
        found: dict[tuple[Label, ...], float] = {}
        for arm, members in zip(arms.levels, arms.indicators[origin].T, strict=True):
            part = problem if members.all() else problem.plain().take(np.flatnonzero(members))
            for own in statistics:
                for statistic, group, value in own(part, origin[members]):
                    found[own.name, statistic, group, arm] = value
        return found

    replicator = Replicator.of(structure).unweighted()
    subjects = np.arange(len(structure.weights))
    real = measure(structure.problem, subjects)
    observed = {key: value for key, value in real.items() if not np.isnan(value)}
    origin = subjects.repeat(structure.weights.astype(np.int64))
    rows = []
    with progress_bar("Replicates" if progress else None, draws) as update:
        for values in result.decoding_values(draws):
            replica = measure(replicator.draw(values, rng)[0], origin)
            rows.append([replica.get(key, np.nan) for key in observed])
            update(len(rows))

    table = pd.DataFrame(rows)
    actual = np.array(list(observed.values()))
    tied = np.isclose(table, actual, rtol=1e-12, atol=0)
    above = ((table > actual) & ~tied).sum() + tied.sum(axis=0) / 2
    keys = pd.DataFrame(list(observed), columns=["response", "statistic", "group", "arm"])
    return (keys if by else keys.drop(columns="arm")).assign(
        observed=actual,
        expected=table.mean(),
        lower=table.quantile((1 - level) / 2),
        upper=table.quantile((1 + level) / 2),
        p=above / table.count(),
    )
