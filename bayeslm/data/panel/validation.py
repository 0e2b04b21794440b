"""From the columns that a model uses to a panel in which no needed covariate is missing."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.data.layout.constant import is_given_once
from bayeslm.data.panel.building import build_panel
from bayeslm.data.panel.no_response import with_everybody
from bayeslm.data.panel.panel import Panel
from bayeslm.data.spec import Specification
from bayeslm.errors import (
    Caution,
    InputError,
    check_choice,
    check_kind,
    counted,
    listing,
    name_rows,
)
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Ints


class Where(Enum):
    """The visits at which some columns are needed."""

    EVERY_VISIT = auto()
    FIRST_OCCASION = auto()
    LATER_OCCASIONS = auto()
    AFTER_FIRST_RESPONSE = auto()


class Need(NamedTuple):
    """Columns that must have a value at some visits, or beside one ``response``."""

    columns: list[str]
    where: Where = Where.EVERY_VISIT
    response: str | None = None
    holds: bool = False  # whether an earlier row's value will do

    def rows(self, panel: Panel) -> Bools:
        seen = panel.observed
        if self.response is not None:
            seen = panel.rows[self.response].notna().to_numpy()
        if self.where is Where.FIRST_OCCASION:
            return seen & (panel.cells.occasion == 0)
        if self.where is Where.LATER_OCCASIONS:
            return seen & (panel.cells.occasion > 0)
        if self.where is Where.AFTER_FIRST_RESPONSE:
            return seen & (pd.Series(seen).groupby(panel.cells.subject).cumsum().to_numpy() > 1)
        return seen


def _lacking(panel: Panel, needs: list[Need]) -> tuple[dict[str, Bools], list[str]]:
    """For each column, the rows that need it and lack it. Also notes of values that are held."""
    lacking: dict[str, Bools] = {}
    notes = {}
    for need in needs:
        needed = need.rows(panel)
        for name in need.columns:
            if name == "S":
                continue
            given = panel.rows[name].notna().to_numpy()
            absent = needed & ~given
            if need.holds and absent.any():
                notes[name] = (
                    f"'{name}' is empty at {counted(int(absent.sum()), 'visit')}. In the chain and "
                    "the hazard, a value holds until the next row that gives one."
                )
                absent &= panel.cells.take(given).latest(panel.cells) < 0
            if absent.any():
                lacking[name] = lacking.get(name, False) | absent
    return lacking, list(notes.values())


def with_weights(panel: Panel, spec: Specification) -> Panel:
    name = spec.weights or spec.sampling_weights
    if name is None or name not in panel.rows:
        return panel
    weights = panel.per_subject(name, "weights")
    if (weights <= 0).any():
        raise InputError(
            f"The weights in column '{name}' must be positive, but are not for "
            f"subject {listing(panel.subjects[weights <= 0])}. Remove those subjects."
        )
    if spec.sampling_weights:  # Their scale says nothing about the amount of data.
        weights = weights / (math.fsum(weights) / len(weights))
    return replace(panel, weights=weights)


def _constant_advice(frame: pd.DataFrame, panel: Panel, lacking: dict[str, Bools]) -> str:
    ids = panel.rows[panel.subject]
    once = [n for n, rows in lacking.items() if is_given_once(frame, panel.subject, n, ids[rows])]
    if not once:
        return ""
    return (
        f"No subject has two values of {listing(once)}. If each one's value holds at all their "
        f"visits, set constant (--constant '{','.join(once)}')."
    )


def _missing_covariates(panel: Panel, lacking: dict[str, Bools], advice: str) -> InputError:
    places = [f"'{name}' in {name_rows(panel.rows.index[rows])}" for name, rows in lacking.items()]
    advice = advice or (
        "Fill it in, or pass missing='drop' (--missing drop) to treat those visits as unobserved."
    )
    return InputError(
        f"A covariate is missing beside an observed response: {'; '.join(places)}. {advice}"
    )


def _only_repeat_an_exit(frame: pd.DataFrame, spec: Specification, empty: Bools) -> Bools:
    """The empty rows that record an exit on the day of a visit, and add nothing else to its row."""
    found = np.zeros(len(frame), bool)
    keys = [spec.subject, spec.time]
    if spec.exit_reason is None or not empty.any():
        return found
    repeated = frame.duplicated(keys, keep=False).to_numpy()
    visits = frame[repeated & ~empty].drop_duplicates(keys)
    candidates = np.flatnonzero(repeated & empty)
    own = frame.iloc[candidates].reset_index(drop=True)
    beside = own[keys].merge(visits, on=keys, how="left", indicator="(visit)")
    agrees = (beside["(visit)"] == "both").to_numpy()
    for name in frame.columns.drop(keys):
        same = own[name].astype(object) == beside[name].astype(object)
        agrees = agrees & (own[name].isna() | same).to_numpy(bool)
    found[candidates[agrees]] = True
    return found


def _visit_rows(
    frame: pd.DataFrame, spec: Specification, responses: list[str]
) -> tuple[Ints, list[str]]:
    """The positions of the rows that can be visits, and notes about the others."""
    empty = frame[responses].isna().all(axis=1).to_numpy()
    timeless = empty & frame[spec.time].isna().to_numpy()  # such as an enrolment form
    if timeless.all():
        return np.arange(len(frame)), []
    notes = []
    if timeless.any():
        rows = name_rows(frame.index[timeless])
        notes.append(f"Left out {rows}, with neither a time nor a response.")
    return np.flatnonzero(~timeless & ~_only_repeat_an_exit(frame, spec, empty & ~timeless)), notes


def complete_panel(
    given: pd.DataFrame, spec: Specification, responses: list[str], needs: list[Need]
) -> Panel:
    """A panel in which no covariate is missing beside a response."""
    if not len(given):
        raise InputError("The data have no rows.")
    sources, notes = _visit_rows(given, spec, responses)
    frame = given if len(sources) == len(given) else given.iloc[sources]
    dropped: list[Hashable] = []
    advice = ""
    while True:
        seen = frame[responses].notna()
        for name in seen.columns[~seen.any()]:
            cause = " once the rows with missing covariates are dropped" if dropped else ""
            raise InputError(f"The response '{name}' is missing in every row{cause}.")
        panel = build_panel(frame, spec, seen.any(axis=1).to_numpy(), sources)
        lacking, held = _lacking(panel, needs)
        if not lacking:
            break
        advice = advice or _constant_advice(given, panel, lacking)
        if spec.missing == "error":
            raise _missing_covariates(panel, lacking, advice)
        incomplete = np.any(list(lacking.values()), axis=0)
        dropped += list(panel.rows.index[incomplete])
        unobserved = np.isin(sources, panel.sources[incomplete])
        frame = frame.assign(**{name: frame[name].mask(unobserved) for name in responses})
    if dropped:
        sentence = (
            f"Dropped {counted(len(dropped), 'response')} with a missing covariate "
            f"({frame.index.name or 'row'} {listing(dropped)}). S is counted without them. {advice}"
        )
        panel.warnings.append(Caution("responses_dropped", sentence.strip()))
    panel.notes.extend(notes + held)
    return with_everybody(panel, given, spec, responses)


def open_panel(frame: pd.DataFrame, spec: Specification, responses: list[str]) -> Panel:
    """A panel in which nobody need have a response, and every row must be at an occasion."""

    def build(rows: pd.DataFrame) -> Panel:
        panel = build_panel(rows, spec, np.ones(len(rows), bool), np.arange(len(rows)))
        observed = panel.rows[responses].notna().any(axis=1).to_numpy()
        visited = panel.cells.take(observed).ends(len(panel.subjects))
        return replace(panel, observed=observed, timeline=replace(panel.timeline, visited=visited))

    empty = frame[responses].isna().all(axis=1).to_numpy()
    panel = build(frame[~_only_repeat_an_exit(frame, spec, empty)])
    if spec.occasions != "sequence":
        return panel
    # As in fitting, an empty row before the last response is no visit.
    is_later = panel.cells.occasion >= panel.lengths[panel.cells.subject]
    return build(panel.rows[panel.observed | is_later])


def check_settable(at: Mapping[str, Label], covariates: Collection[str]) -> None:
    check_kind("at", at, Mapping, "a dict from covariates to values")
    for name, value in at.items():
        check_choice("covariate to set", name, covariates)
        if np.ndim(value):
            raise InputError(f"at takes one value for '{name}'. Call again for each other one.")
