"""Intercurrent events: which each subject had, from which visit on, and the strategy for it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from numbers import Real

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.arms import position_among
from bayeslm.analysis.imputation.visit_grid import subject_column
from bayeslm.data.columns import is_text, refuse_near_duplicate_levels, sorted_levels
from bayeslm.data.panel.panel import Panel
from bayeslm.data.preparation import Prepared
from bayeslm.errors import InputError, check_kind, listing, spelt, unknown
from bayeslm.families.base import Family
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Array, Bools, Floats, Ints

Strategies = str | Mapping[Label, Label]  # one for all events, or one for each reason


class Strategy(StrEnum):
    """What is done with the responses from an event on, after ICH E9(R1)."""

    TREATMENT_POLICY = "treatment_policy"
    HYPOTHETICAL = "hypothetical"
    JUMP_TO_REFERENCE = "jump_to_reference"
    COPY_REFERENCE = "copy_reference"
    COPY_INCREMENTS = "copy_increments"
    RETRIEVED_DROPOUT = "retrieved_dropout"
    COMPOSITE = "composite"  # asked for by giving the response's value

    @property
    def in_words(self) -> str:
        return self.replace("_", " ")


REFERENCE_BASED = (Strategy.JUMP_TO_REFERENCE, Strategy.COPY_REFERENCE, Strategy.COPY_INCREMENTS)
_NAMED = [str(strategy) for strategy in Strategy if strategy != Strategy.COMPOSITE]
_NO_EVENT = ("0", "false", "n", "no", "no event", "none")


@dataclass(frozen=True)
class EventPlan:
    """The columns that record the events, and the strategies for them, as the user gave them."""

    event: str | None = None
    event_time: str | None = None
    strategies: Strategies | None = None

    def __post_init__(self) -> None:
        if self.event is None and (self.strategies is not None or self.event_time is not None):
            raise InputError(
                "strategies and event_time need event: a column with each subject's intercurrent "
                "event, which is empty for those who had none."
            )
        if self.strategies is not None:
            check_kind("strategies", self.strategies, str | Mapping, "a dict from events to rules")
        for name in self.columns:
            check_kind("Each of event and event_time", name, str, "a column's name")

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.event, self.event_time) if name is not None]

    def subject_columns(self, prepared: Prepared) -> dict[str, pd.Series]:
        """Each subject's value of those columns."""
        if self.event_time is not None and prepared.panel.in_sequence:
            raise InputError(
                "event_time is not supported with occasions='sequence', where a visit has no one "
                "time. Use the planned visit as the time, and give event_time on that scale."
            )
        advice = "Give each subject one event: the first that the plan has a strategy for."
        return {
            name: subject_column(prepared, name, "one value for each subject", advice)
            for name in self.columns
        }

    def with_composite_levels(self, responses: pd.Series) -> pd.Series:
        """The categories seen, and those that only a composite strategy gives, as for a death."""
        if not isinstance(self.strategies, Mapping):
            return responses
        values = [_as_value(entry, responses) for entry in self.strategies.values()]
        if responses.dtype == "category":
            levels = [value for value in values if value in responses.cat.categories]
        elif responses.dtype.kind in "iuf":
            levels = [value for value in values if isinstance(value, Real) and value % 1 == 0]
        else:
            return responses
        return pd.concat([responses, pd.Series(levels, dtype=responses.dtype)], ignore_index=True)


NO_EVENTS = EventPlan()


@dataclass(frozen=True, eq=False)
class Events:
    """The intercurrent events of a trial's subjects."""

    reasons: list[Label]
    strategies: list[Strategy]  # of the reasons
    values: list[Label]  # of the reasons: the response that a composite strategy gives, or None
    reason: Ints  # of the subjects: a position among the reasons, or -1
    since: Ints  # of the subjects: the first visit that is affected, or else the number of visits
    time: Floats  # of the subjects' events, where it is a number; otherwise NaN

    @classmethod
    def of(cls, prepared: Prepared, plan: EventPlan, response: str, family: Family) -> "Events":
        """Without a time, an event affects the visits after the subject's last response."""
        panel = prepared.panel
        n_subjects = len(panel.subjects)
        never = np.full(n_subjects, len(panel.occasions))
        time = np.full(n_subjects, np.nan)
        if plan.event is None:
            return cls([], [], [], np.full(n_subjects, -1), never, time)
        columns = plan.subject_columns(prepared)
        given = columns[plan.event]
        if is_text(given):
            refuse_near_duplicate_levels(given)
        reasons = sorted_levels(given)
        chosen = [
            _strategy(entry, panel.rows[response], family)
            for entry in _entries_for(reasons, plan.strategies, plan.event)
        ]
        reason = pd.Index(reasons, dtype=object).get_indexer(given.astype(object))
        since = panel.lengths
        if plan.event_time is not None:
            times = columns[plan.event_time]
            _check_paired(given, times)
            since = never.copy()
            since[reason >= 0] = _first_affected_visits(times.dropna(), panel)
            if times.dtype.kind in "iuf":
                time = times.to_numpy(float, na_value=np.nan)
        return cls(
            reasons=reasons,
            strategies=[strategy for strategy, _ in chosen],
            values=[value for _, value in chosen],
            reason=reason,
            since=np.where(reason >= 0, since, never),
            time=time,
        )

    @property
    def strategy(self) -> Array:
        """Each subject's. With no event, their responses are used like any other."""
        return np.array([*self.strategies, Strategy.TREATMENT_POLICY])[self.reason]

    def have(self, *strategies: Strategy) -> Bools:
        """Who had an event with one of these strategies."""
        return np.isin(self.strategy, strategies) & (self.reason >= 0)

    @property
    def in_words(self) -> str:
        parts = []
        for reason, strategy, value in zip(self.reasons, self.strategies, self.values, strict=True):
            words = strategy.in_words
            if strategy == Strategy.COMPOSITE:
                words += f", with the response taken as {spelt(value)}"
            parts.append(f"{spelt(reason)}: {words}")
        return "; ".join(parts)


def _entries_for(reasons: list[Label], strategies: Strategies | None, column: str) -> list[Label]:
    """What the plan says of each reason. It may also speak of events that nobody had."""
    if isinstance(strategies, str):
        denials = [spelt(reason) for reason in reasons if spelt(reason).casefold() in _NO_EVENT]
        if denials:
            raise InputError(
                f"In column '{column}', '{denials[0]}' would count as an event. Leave the column "
                "empty for a subject who had none. If it is one, name it in a dict of strategies."
            )
        return [strategies] * len(reasons)
    by_name = {spelt(reason): entry for reason, entry in (strategies or {}).items()}
    names = [spelt(reason) for reason in reasons]
    lacking = [repr(name) for name in names if name not in by_name]
    if lacking:
        raise InputError(
            f"strategies has nothing for {listing(lacking, 30)}. The events in column '{column}' "
            f"are: {listing(names, 30)}. Give each one of {listing(_NAMED)}, or a value of the "
            "response. Leave the column empty for a subject who had no event."
        )
    return [by_name[name] for name in names]


def _as_value(entry: Label, responses: pd.Series) -> Label:
    """On the command line, a number comes as text."""
    if isinstance(entry, str) and responses.dtype.kind in "iuf":
        with suppress(ValueError):
            return float(entry)
    return entry


def _strategy(entry: Label, responses: pd.Series, family: Family) -> tuple[Strategy, Label]:
    """The strategy that an entry names, and the response's value if it gives one."""
    name = str(entry).strip().replace(" ", "_")
    if name in _NAMED:
        return Strategy(name), None
    value = _as_value(entry, responses)
    try:
        code = encoded_value(value, family)
    except InputError:
        code = np.nan
    if np.isfinite(code):
        return Strategy.COMPOSITE, value
    if isinstance(value, Real):
        raise InputError(
            f"In strategies, {spelt(value)} is not a value that the {family.name} response "
            f"'{responses.name}' can take."
        )
    raise InputError(
        f"{unknown('strategy', entry, _NAMED)} For the composite strategy, give a value of "
        f"'{responses.name}'."
    )


def encoded_value(value: Label, family: Family) -> float:
    """One response as the family numbers it. A binomial one is not held to a number of trials."""
    return float(family.encode(pd.Series([value]), np.array([np.inf]))[0])


def _check_paired(reasons: pd.Series, times: pd.Series) -> None:
    for given, lacking in ((reasons, times), (times, reasons)):
        alone = given.index[given.notna() & lacking.isna()]
        if len(alone):
            raise InputError(
                f"Subject {listing(alone, 4)} has a value in '{given.name}' but none in "
                f"'{lacking.name}'. An event needs both its reason and its time."
            )


def _first_affected_visits(times: pd.Series, panel: Panel) -> Ints:
    """For each time, the first visit at or after it."""
    visits = panel.occasions
    kinds = {times.dtype.kind, visits.dtype.kind}
    are_comparable = kinds <= set("iuf") or kinds in ({"M"}, {"m"})
    if are_comparable and visits.is_monotonic_increasing:
        if "f" in kinds:  # A file may keep the same time in single precision and in double.
            times = times.astype(float) - 1e-7 * times.astype(float).abs()
        return np.asarray(visits.searchsorted(times.array), np.int64)
    kind = f"{panel.occasion_name}, in column '{times.name}':"
    position = {time: position_among(list(visits), time, kind) for time in times.unique()}
    return np.array([position[time] for time in times], np.int64)
