"""From the ways of giving a delta to a shift of the linear predictor at each imputed response."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from numbers import Real

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.arms import Arms, position_among
from bayeslm.analysis.imputation.events import Events
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.errors import InputError, check_choice, check_kind, listing, spelt, unknown
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Floats, Ints

Delta = float | Mapping[Label, float | Mapping[Label, float]]
_FURTHEST_START = 5  # from time 0 to the first visit, in spans of the visits


class Growth(StrEnum):
    """What a delta is multiplied by, counted from the event or from leaving."""

    VISIT = "visit"
    TIME = "time"


def check_growth(delta_per: str | None) -> Growth | None:
    if delta_per is None:
        return None
    check_choice("value of delta_per", delta_per, list(Growth))
    return Growth(delta_per)


@dataclass(frozen=True, eq=False)
class Departures:
    """Some cells of a panel, and how they stand to each subject's event or leaving."""

    panel: Panel
    cells: Cells
    events: Events | None = None
    baseline: Label = None  # the time of a baseline visit that is not among the panel's

    @property
    def _since(self) -> Ints:
        """Each subject's first occasion after an event or after leaving."""
        timeline = self.panel.timeline
        left = np.where(timeline.dropped_out, timeline.stays, timeline.horizon)
        return left if self.events is None else np.minimum(left, self.events.since)

    @property
    def _are_after(self) -> Bools:
        return self.cells.occasion >= self._since[self.cells.subject]

    def _time_since(self) -> Floats:
        """From the event's time; or else from the last visit, or the exit, before the cell."""
        panel = self.panel
        subject = self.cells.subject
        since = self._since[subject]
        if panel.continuous:
            leaving = Cells(subject, np.minimum(since, self.cells.occasion))
            return panel.real_time.times_at(self.cells) - panel.real_time.times_at(leaving)
        if panel.occasions.dtype.kind not in "iuf":
            raise InputError(
                f"delta_per='time' needs numbers in '{panel.time}'. Use delta_per='visit'."
            )
        times = panel.occasions.to_numpy(float)
        # Somebody with no visit at all left at the baseline, which is otherwise time 0.
        baseline = min(times[0], 0.0) if self.baseline is None else self.baseline
        start = np.append(baseline, times)[np.minimum(since, len(times))]
        from_event = np.zeros(len(subject), bool)
        if self.events is not None:
            event_time = self.events.time[subject]
            from_event = (self.events.since[subject] == since) & ~np.isnan(event_time)
            start = np.where(from_event, event_time, start)
        if self.baseline is None and ((since == 0) & ~from_event).any():
            _refuse_distant_start(times, panel.time)
        return times[self.cells.occasion] - start

    def multiples(self, growth: Growth | None) -> Floats:
        """How many deltas each cell gets: none in a gap, or for somebody who is censored."""
        multiple: Floats | float = 1.0
        if growth == Growth.TIME:
            multiple = self._time_since()
        elif growth == Growth.VISIT:
            _refuse_visits_in_continuous_time(self.panel)
            multiple = self.cells.occasion - self._since[self.cells.subject] + 1.0
        return np.where(self._are_after, multiple, 0.0)

    def shifts(self, delta: Delta, arms: Arms, growth: Growth | None = None) -> Floats:
        """Each cell's shift. The keys of a dict are arms, or else events or reasons for leaving."""
        if isinstance(delta, pd.Series):
            delta = dict(delta)
        if isinstance(delta, Mapping) and self._is_by_reason(delta, arms):
            deltas = np.zeros(len(self.cells.subject))
            for reason, own in delta.items():
                theirs = self._subjects_by_reason[spelt(reason)][self.cells.subject]
                deltas[theirs] = self._by_arm_and_visit(own, arms)[theirs]
        else:
            deltas = self._by_arm_and_visit(delta, arms)
        return deltas * self.multiples(growth)

    @property
    def _subjects_by_reason(self) -> dict[str, Bools]:
        """Who had each event, or left for each reason that responses go on after."""
        timeline = self.panel.timeline
        found = {}
        if timeline.reasons is not None:
            for code, label in enumerate(timeline.reasons.labels, start=1):
                if not timeline.terminal[code - 1]:
                    found[spelt(label)] = timeline.exits == code
        if self.events is not None:
            for position, label in enumerate(self.events.reasons):
                theirs = self.events.reason == position
                found[spelt(label)] = theirs | found.get(spelt(label), False)
        return found

    def _is_by_reason(self, delta: Mapping[Label, object], arms: Arms) -> bool:
        keys = [spelt(key) for key in delta]
        reasons = list(self._subjects_by_reason)
        recorded = self.panel.timeline.reasons
        terminal = [] if recorded is None else [spelt(label) for label in recorded.labels]
        terminal = [label for label in terminal if label not in reasons]
        are_arms = set(keys) <= set(map(spelt, arms.levels))
        if not set(keys) & {*reasons, *terminal}:
            if (reasons or terminal) and arms.name is None and not are_arms:
                raise InputError(f"{unknown('exit reason', keys[0], reasons)} For arms, pass by.")
            return False
        if are_arms:
            raise InputError(
                f"{listing(delta)} in delta could be arms or reasons for leaving. Rename the reasons."
            )
        for key in keys:
            if key in terminal:
                raise InputError(f"'{key}' is terminal, so nothing is imputed after it.")
            check_choice("exit reason", key, reasons)
        return True

    def _by_arm_and_visit(self, delta: Delta, arms: Arms) -> Floats:
        if isinstance(delta, pd.Series):
            delta = dict(delta)
        check_kind("delta", delta, Real | Mapping, "a number, or a dict from arms to numbers")
        if not isinstance(delta, Mapping):
            return self._by_visit(delta)
        if arms.name is None and list(delta) != arms.levels:
            raise InputError(
                "A delta for each arm needs by, the column of arms. For one by visit in all arms, "
                "write {'all': {visit: delta}}."
            )
        deltas = np.zeros(len(self.cells.subject))
        for arm, own in delta.items():
            theirs = arms.of_subject[self.cells.subject] == arms.position(arm)
            deltas[theirs] = self._by_visit(own)[theirs]
        return deltas

    def _by_visit(self, delta: float | Mapping[Label, float]) -> Floats:
        if not isinstance(delta, Mapping | pd.Series):
            return np.full(len(self.cells.subject), _finite(delta))
        _refuse_visits_in_continuous_time(self.panel)
        visits = list(self.panel.occasions)
        deltas = np.zeros(len(visits))
        for time, own in delta.items():
            deltas[position_among(visits, time, "occasion")] = _finite(own)
        return deltas[self.cells.occasion]


def _finite(delta: float) -> float:
    check_kind("An arm's delta", delta, Real, "a number, or a dict from visits to numbers")
    if not np.isfinite(delta):
        raise InputError(f"delta must be finite, not {delta}.")
    return float(delta)


def _refuse_distant_start(times: Floats, name: str) -> None:
    """Time 0 is no baseline for calendar years."""
    if len(times) > 1 and times[0] > _FURTHEST_START * np.ptp(times):
        raise InputError(
            f"delta_per='time' counts from the baseline for a subject with no response, and "
            f"'{name}' does not show when that was. Count '{name}' from the baseline, or use "
            "delta_per='visit'."
        )


def _refuse_visits_in_continuous_time(panel: Panel) -> None:
    if panel.continuous:
        raise InputError(
            "A delta by visit is not supported with occasions='continuous'. For one that grows "
            "after leaving, pass delta_per='time'."
        )
