"""Predictive checks made for panels: would the model produce data like these?"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.arms import Arms
from bayeslm.assembly.by_dropout import dropout_groups
from bayeslm.assembly.replicas import Replicator, last_visits
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.errors import check_count, check_level
from bayeslm.families.sample import quantile
from bayeslm.likelihood.course import running_total
from bayeslm.likelihood.problem import Problem
from bayeslm.results.base import Result, check_result
from bayeslm.running.seeds import stream
from bayeslm.type_names.aliases import Label, Seed
from bayeslm.type_names.arrays import Floats, Ints

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_TOTALS = 20


def _means(groups: Ints, values: Floats, weights: Floats, size: int) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.bincount(groups, values * weights, size) / np.bincount(groups, weights, size)


class _Statistics:
    """The statistics of one response, with groups and thresholds fixed by the real data."""

    def __init__(
        self, design: ResponseDesign, index: int, category: int | None, panel: Panel, real: Problem
    ) -> None:
        self.index, self.category, self.panel = index, category, panel
        self.name = (
            design.name if category is None else f"{design.name}={design.family.levels[category]}"
        )
        self.discrete = design.family.discrete
        y = self.values(real)
        self.median = quantile(
            y, np.repeat(real.weights, real.lengths)[real.responses[index].cells], 0.5
        )
        self.by_length = panel.dropout is None and not panel.continuous
        self.groups, self.labels = dropout_groups(panel)
        # A joint model's replicates have dropout times of their own.
        self.first_of_group = pd.Series(panel.dropout_time).groupby(self.groups).min().to_numpy()
        self.binary = self.discrete and y.max() <= 1 and len(panel.occasions) <= _MOST_TOTALS

    def values(self, problem: Problem) -> Floats:
        y = problem.responses[self.index].y
        return y if self.category is None else 1.0 * (y == self.category)

    def __call__(
        self, problem: Problem, lengths: Ints, origin: Ints
    ) -> Iterator[tuple[str, Label, float]]:
        """``origin`` is the real subject whose design each of the problem's subjects has."""
        response = problem.responses[self.index]
        y = self.values(problem)
        T = len(self.panel.occasions)
        cells = Cells.up_to(problem.lengths).take(response.cells)
        weights, n = problem.weights[cells.subject], len(problem.lengths)
        for label, mean in zip(
            self.panel.occasions, _means(cells.occasion, y, weights, T), strict=False
        ):
            yield "mean by occasion", label, mean
        groups, labels = self.groups[origin], self.labels
        if self.by_length and T <= 30:
            groups, labels = lengths - 1, np.arange(1, T + 1)
        elif problem.has_exits and self.panel.dropout is None:
            since = running_total(problem, np.asarray(problem.gaps))[
                problem.starts[:-1] + lengths - 1
            ]
            S = self.panel.times[self.panel.first_rows[origin]] + since
            groups = np.searchsorted(
                self.first_of_group[1:] - 1e-9 * np.ptp(self.panel.times), S, side="right"
            )
        elif self.by_length:
            groups = np.searchsorted(self.first_of_group[1:], lengths, side="right")
        for label, mean in zip(
            labels, _means(groups[cells.subject], y, weights, len(labels)), strict=True
        ):
            yield "mean by S", label, mean

        symbols = y if self.discrete else y > self.median
        same_subject, same = np.diff(cells.subject) == 0, symbols[1:] == symbols[:-1]
        adjacent = same_subject & (np.diff(cells.occasion) == 1)
        seen = problem.weights * (np.bincount(cells.subject, minlength=n) > 0)
        yield "runs per subject", "", 1 + weights[1:] @ (same_subject & ~same) / seen.sum()
        if adjacent.any():
            yield "lag-1 agreement", "", np.average(same[adjacent], weights=weights[1:][adjacent])

        totals = np.bincount(cells.subject, y, n)
        if self.binary:
            for total in range(T + 1):
                yield "share with total", total, np.average(totals == total, weights=seen)
        else:
            quantiles = np.quantile(totals, _QUANTILES, weights=seen, method="inverted_cdf")
            for q, value in zip(_QUANTILES, quantiles, strict=True):
                yield "quantile of totals", q, value


def predictive_check(
    result: Result,
    draws: int = 300,
    *,
    by: str | None = None,
    level: float = 0.95,
    seed: Seed = None,
) -> pd.DataFrame:
    """Observed statistics beside their distribution in replicated data.

    ``p`` is the share of replicates above the observed value, with ties counted half; near 0 or 1
    is a misfit. A ``Fit`` replicates at its estimate, a ``Posterior`` at its draws. ``by`` splits
    every statistic by arm.
    """
    check_result(result)
    check_count("draws", draws, least=2)
    check_level(level)
    structure, rng = result.structure, stream(result.seed if seed is None else seed, 7)
    statistics = [
        _Statistics(design, index, category, structure.panel, structure.problem)
        for index, design in enumerate(structure.outcomes)
        for category in (
            range(len(design.family.levels)) if design.family.name == "categorical" else [None]
        )
    ]

    arms = Arms.of(structure.panel, by)

    def measure(problem: Problem, origin: Ints) -> dict[tuple[Label, ...], float]:
        found: dict[tuple[Label, ...], float] = {}
        for arm, members in zip(arms.levels, arms.indicators[origin].T, strict=True):
            part = problem if members.all() else problem.take(np.flatnonzero(members))
            lengths = last_visits(part, len(structure.outcomes))
            for one in statistics:
                found |= {
                    (one.name, name, group, arm): value
                    for name, group, value in one(part, lengths, origin[members])
                }
        return found

    replicator, subjects = Replicator.of(structure).unweighted(), np.arange(result.n_subjects)
    observed = {
        key: value
        for key, value in measure(structure.problem, subjects).items()
        if not np.isnan(value)
    }
    origin = subjects.repeat(structure.weights.astype(np.int64))
    replicas = (
        measure(replicator.draw(values, rng)[0], origin) for values in result.decoding_values(draws)
    )
    table = pd.DataFrame([[replica.get(key, np.nan) for key in observed] for replica in replicas])
    actual = np.array(list(observed.values()))
    tied = np.isclose(table, actual, rtol=1e-12, atol=0)
    keys = pd.DataFrame(list(observed), columns=["response", "statistic", "group", "arm"])
    return (keys if by else keys.drop(columns="arm")).assign(
        observed=actual,
        expected=table.mean(),
        lower=table.quantile((1 - level) / 2),
        upper=table.quantile((1 + level) / 2),
        p=(((table > actual) & ~tied).sum() + tied.sum(axis=0) / 2) / table.count(),
    )
