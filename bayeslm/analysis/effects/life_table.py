"""Survival and incidence in continuous time, where subjects enter at different times."""

import numpy as np

from bayeslm.analysis.effects.population import Combine, Population
from bayeslm.assembly.grid import Grid
from bayeslm.type_names.arrays import Bools, Floats

_KNOTS = 20  # over the times of entry, evenly spaced and again at their quantiles


def _entries(population: Population) -> Floats:
    panel = population.grid.panel
    return panel.times[panel.first_rows]


class LifeTable(Population):
    """Multiplies up each interval's expected exits among those at risk in it.

    A plain average would count each entrant as a survivor of the time before they came. One who
    enters within an interval is at risk for the rest of it.
    """

    def __init__(self, plain: Population) -> None:
        asked, entries = np.asarray(plain.grid.occasions), _entries(plain)
        shares = np.linspace(0, 1, _KNOTS + 1)
        knots = np.append(
            entries.min() + shares * np.ptp(entries),
            np.quantile(entries, shares, weights=plain.grid.panel.weights, method="inverted_cdf"),
        )
        times = np.union1d(knots[knots < asked[-1]], asked)
        super().__init__(
            plain.result,
            plain.arms.name,
            plain.outcome,
            list(times),
            plain.at,
            plain.adjust,
            plain.reason,
        )
        self._asked = np.isin(times, asked)
        lengths = np.diff(times, prepend=times[0] - 1)
        self._share = ((times - entries[:, None]) / lengths).clip(0, 1)

    def _layers(self, grid: Grid, values: Floats) -> list[Floats]:
        if self.reason is None:
            own = gone = self._entered - super()._layers(grid, values)[1]
        else:
            shares = self._incidence(grid, values)
            own, gone = grid.table(shares[:, self.reason]), grid.table(shares.sum(axis=1))
        own, lost = (np.diff(table, prepend=0) for table in (own, gone))
        return [own, lost, self._share * self._entered * (1 - gone + lost), self._entered]

    def _ratio(self, averages: Floats, survival: bool) -> Floats:
        own, lost, at_risk, entered = np.split(averages, 4)
        at_risk = np.where(at_risk > 0, np.maximum(at_risk, lost), np.inf)
        alive = np.cumprod(1 - lost / at_risk, axis=1)
        before = np.column_stack([np.ones(len(alive)), alive[:, :-1]])
        found = alive if survival else np.cumsum(before * own / at_risk, axis=1)
        return np.where(entered > 0, found, np.nan)[:, self._asked]

    def _spread(self, final: Combine, means: Floats, influence: Floats) -> Floats:
        """Every interval bears on all later times."""
        steps = np.diag((1e-6 * np.abs(means) * (np.abs(means) > 1e-12)).ravel())
        steps = steps[used := steps.any(axis=1)].reshape(-1, *means.shape)
        slopes = [(final(means + s) - final(means - s)) / (2 * s.sum()) for s in steps]
        by_subject = influence.swapaxes(1, 2).reshape(means.size, -1)[used]
        slopes_table = np.reshape(slopes, (len(steps), *final(means).shape))
        return np.einsum("sqt,sn->qnt", slopes_table, by_subject, optimize=True)

    def _undetermined(self) -> Bools:
        return super()._undetermined()[:, self._asked]

    def _name(self, marked: Bools) -> str:
        wide = np.zeros((len(marked), len(self._asked)), bool)
        wide[:, self._asked] = marked
        return super()._name(wide)


def among_those_at_risk(population: Population) -> Population:
    """What gives the population's survival or incidence."""
    if population.grid.panel.continuous and np.ptp(_entries(population)) > 0:
        return LifeTable(population)
    return population
