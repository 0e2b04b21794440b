"""Survival and incidence among those at risk, where each subject counts only from their own entry."""

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.population import Combine, Population
from bayeslm.forecast.forecast import Forecast
from bayeslm.type_names.arrays import Floats

_KNOTS = 20  # over the times of entry, evenly spaced and again at their quantiles


def _entries(forecast: Forecast) -> Floats:
    """When each subject began to count: a time, or on a grid an occasion's position."""
    panel = forecast.panel
    if forecast.times is not None:
        return panel.real_time.start_times
    entries = panel.timeline.entry
    if forecast.structure.hazard is not None:  # The chain and the exits then run from the start.
        return np.zeros(len(entries))
    if (
        panel.timeline.ended & (panel.lengths == 0)
    ).any():  # Nobody was kept for having a response.
        entries = panel.cells.occasion[panel.first_rows]
    return np.where(entries == entries.min(), -1.0, entries)


def _with_knots(asked: Floats, entries: Floats, weights: Floats) -> Floats:
    shares = np.linspace(0, 1, _KNOTS + 1)
    even = entries.min() + shares * np.ptp(entries)
    knots = np.append(even, np.quantile(entries, shares, weights=weights, method="inverted_cdf"))
    return np.union1d(knots[knots < asked[-1]], asked)


class LifeTable(Population):
    """Multiplies up each interval's expected exits among those at risk in it.

    A plain average would count each entrant as a survivor of the time before they came. One who
    enters within an interval is at risk for the rest of it.
    """

    def __init__(self, plain: Population) -> None:
        entries = _entries(plain.forecast)
        self._occasions = plain.occasions
        asked = plain.forecast.times
        if asked is None:
            times = list(plain.occasions)
            asked = np.arange(len(times), dtype=float)
            ends = asked
        else:
            ends = _with_knots(asked, entries, plain.weights)
            times = list(ends)
        super().__init__(
            result=plain.result,
            by=plain.arms.name,
            outcome=plain.outcome,
            times=times,
            at=plain.at,
            adjust=plain.adjust,
            reason=plain.reason,
        )
        self._asked = np.isin(ends, asked)
        lengths = np.diff(ends, prepend=ends[0] - 1)
        self._share = ((ends - entries[:, None]) / lengths).clip(0, 1)

    @property
    def occasions(self) -> pd.Index:
        return self._occasions

    def _layers(self, forecast: Forecast, values: Floats) -> list[Floats]:
        """The exits of interest in each interval, all exits, those at risk, and those who entered."""
        if self.reason is None:
            gone = self._entered - super()._layers(forecast, values)[1]
            own = gone
        else:
            shares = self._incidence(forecast, values)
            own = forecast.table(shares[:, self.reason])
            gone = forecast.table(shares.sum(axis=1))
        lost = np.diff(gone, prepend=0)
        at_risk = self._share * self._entered * (1 - gone + lost)
        return [np.diff(own, prepend=0), lost, at_risk, self._entered]

    def _ratio(self, averages: Floats, survival: bool) -> Floats:
        own, lost, at_risk, entered = np.split(averages, 4)
        at_risk = np.where(at_risk > 0, np.maximum(at_risk, lost), np.inf)
        alive = np.cumprod(1 - lost / at_risk, axis=1)
        before = np.column_stack([np.ones(len(alive)), alive[:, :-1]])
        found = alive if survival else np.cumsum(before * own / at_risk, axis=1)
        return np.where(entered > 0, found, np.nan)[:, self._asked]

    def _spread(self, final: Combine, means: Floats, influence: Floats) -> Floats:
        """Each subject's influence. Every interval bears on all later times."""
        sizes = np.where(np.abs(means) > 1e-12, 1e-6 * np.abs(means), 0.0).ravel()
        used = sizes > 0
        steps = np.diag(sizes)[used].reshape(-1, *means.shape)
        slopes = [(final(means + s) - final(means - s)) / (2 * s.sum()) for s in steps]
        by_subject = influence.swapaxes(1, 2).reshape(means.size, -1)[used]
        table = np.reshape(slopes, (len(steps), *final(means).shape))
        return np.einsum("sqt,sn->qnt", table, by_subject, optimize=True)


def among_those_at_risk(population: Population) -> Population:
    """What gives the population's survival or incidence."""
    return LifeTable(population) if np.ptp(_entries(population.forecast)) > 0 else population
