"""Survival and incidence among those at risk, where each subject counts only from their own entry."""

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.population import Combine, Population
from bayeslm.data.panel.cells import Cells
from bayeslm.forecast.forecast import Forecast
from bayeslm.type_names.arrays import Array, Bools, Floats

_KNOTS = 20  # over the times of entry or exit, evenly spaced and again at their quantiles


def _entries(forecast: Forecast) -> Floats:
    """When each subject began to count: a time, or on a grid an occasion's position."""
    panel = forecast.panel
    if forecast.times is not None:
        return panel.real_time.start_times
    entries = panel.timeline.entry
    if forecast.structure.hazard is not None:  # The chain and the exits then run from the start.
        return np.full(len(entries), -1.0)
    died_unseen = panel.timeline.ended & (panel.lengths == 0)
    if died_unseen.any():  # Nobody was kept for having a response.
        entries = panel.cells.occasion[panel.first_rows]
    return np.where(entries == entries.min(), -1.0, entries)


def _has_changing_covariates(population: Population) -> bool:
    """Whether the exits depend on a covariate whose later course is hidden by leaving."""
    structure = population.result.structure
    if structure.hazard is None:
        return False
    names = [name for terms in structure.formulas.intensities for name in terms.columns]
    known = ("S", structure.panel.time, *population.at)
    return any(
        name not in known and structure.panel.constant_within(name) is None
        for name in structure.formulas.without_responses(names)
    )


def _with_knots(asked: Floats, times: Floats, weights: Floats) -> Floats:
    shares = np.linspace(0, 1, _KNOTS + 1)
    even = times.min() + shares * np.ptp(times)
    knots = np.append(even, np.quantile(times, shares, weights=weights, method="inverted_cdf"))
    return np.union1d(knots[knots < asked[-1]], asked)


class LifeTable(Population):
    """Multiplies up each interval's expected exits among those at risk in it.

    A plain average would count each entrant as a survivor of the time before they came. One who
    enters within an interval is at risk for the rest of it.

    A covariate that changes is known only while its subject is followed. With such a one, each
    interval is averaged over the subjects who really were at risk when it began.
    """

    def __init__(self, plain: Population) -> None:
        entries = _entries(plain.forecast)
        is_real = _has_changing_covariates(plain)
        self._occasions = plain.occasions
        asked = plain.forecast.times
        if asked is None:
            times = list(plain.occasions)
            asked = np.arange(len(times), dtype=float)
            ends = asked
        else:
            ends = _with_knots(asked, entries, plain.weights)
            if is_real:
                exits = np.minimum(plain.forecast.panel.real_time.end_times, asked[-1])
                ends = _with_knots(ends, exits, plain.weights)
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
        self._followed = self._really_followed(ends) if is_real else None

    def _really_followed(self, ends: Floats) -> Bools:
        """(subjects, intervals) who had entered, and was still followed, when each began."""
        timeline = self.forecast.panel.timeline
        begins = np.append(-np.inf, ends[:-1])
        entries: Array = timeline.survived_to
        exits: Array = timeline.observed_span - 1
        if self.forecast.times is not None:
            entries = self.forecast.panel.real_time.entry_times
            exits = self.forecast.panel.real_time.end_times
        is_awaited = timeline.enters_late[:, None] & (entries[:, None] > begins)
        return (exits[:, None] > begins) & ~is_awaited

    def _to_real_risk_set(self, present: Floats, followed: Bools, values: Floats) -> Floats:
        """The factors that turn each subject's chance of being ``present`` into the fact."""
        factors = np.ones(present.shape)
        if self.forecast.panel.timeline.enters_late.any():  # The layers will be divided by this.
            present = present / self._really.survival_to_entry(values)[:, None]
        for members in self.arms.indicators.T:
            has_anybody = (followed & (self._share > 0))[members].any(axis=0)
            for interval in range(present.shape[1]):
                if has_anybody[interval]:
                    chances = np.maximum(present[members, interval], 1e-300)
                    factors[members, interval] = followed[members, interval] / chances
                elif interval > 0:  # Past all follow-up, the model carries the last subjects on.
                    factors[members, interval] = factors[members, interval - 1]
        return factors

    @property
    def occasions(self) -> pd.Index:
        return self._occasions

    def _over_real_exposure(
        self, own: Floats, gone: Floats, values: Floats
    ) -> tuple[Floats, Floats]:
        """In continuous time: each interval's cumulative hazards, up to a real exit within it.

        The chance of an exit over the whole interval would keep the dead at their last covariates.
        """
        forecast = self.forecast
        assert forecast.times is not None
        timeline = forecast.panel.real_time
        ends = Cells.one_each(timeline.planned - 1).numbers(forecast.lengths)
        if self.reason is None:
            has_left = timeline.ended
            gone_at_end = 1 - forecast.states(values)[:, ends].sum(axis=0)
            own_at_end = gone_at_end
        else:
            has_left = timeline.dropped_out
            shares = forecast.incidence(values, ends)
            gone_at_end = shares.sum(axis=1)
            own_at_end = shares[:, self.reason]
        is_followed = timeline.end_times[:, None] > np.append(-np.inf, forecast.times[:-1])
        is_cut = has_left[:, None] & is_followed & (timeline.end_times[:, None] < forecast.times)
        before = gone - np.diff(gone, prepend=0)
        lost = np.where(is_cut, gone_at_end[:, None], gone) - before
        own = np.where(is_cut, own_at_end[:, None], own) - (own - np.diff(own, prepend=0))
        chance = np.clip(lost / np.maximum(1 - before, 1e-300), 1e-12, 1 - 1e-12)
        to_hazard = np.where(is_followed, -np.log1p(-chance) / chance, 1.0)
        return own * to_hazard, lost * to_hazard

    def _layers(self, forecast: Forecast, values: Floats) -> list[Floats]:
        """The exits of interest in each interval, all exits, those at risk, and those who entered."""
        if self.reason is None:
            gone = self._entered - super()._layers(forecast, values)[2]
            own = gone
        else:
            shares = self._incidence(forecast, values)
            own = forecast.table(shares[:, self.reason])
            gone = forecast.table(shares.sum(axis=1))
        lost = np.diff(gone, prepend=0)
        present = 1 - gone + lost
        layers = [np.diff(own, prepend=0), lost, self._share * self._entered * present]
        if self._followed is not None and forecast is self.forecast:
            if forecast.times is not None:
                layers[:2] = self._over_real_exposure(own, gone, values)
            factors = self._to_real_risk_set(present, self._followed, values)
            layers = [layer * factors for layer in layers]
        return [*layers, self._entered]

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
    if np.ptp(_entries(population.forecast)) > 0 or _has_changing_covariates(population):
        return LifeTable(population)
    return population
