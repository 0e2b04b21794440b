"""From the columns that a model uses to a panel with nothing left to check."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.data.columns import as_yes_no
from bayeslm.data.layout.constant import is_given_once
from bayeslm.data.panel.building import build_panel
from bayeslm.data.panel.panel import Panel
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, check_choice, check_kind, counted, listing, name_rows
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Ints


class Need(NamedTuple):
    """Columns that must have a value beside a response, or at the first or the later visits."""

    columns: list[str]
    response: str | None = None
    first: bool | None = None

    def rows(self, panel: Panel) -> Bools:
        if self.response is not None:
            return panel.rows[self.response].notna().to_numpy()
        if self.first is None:
            return panel.observed
        return panel.observed & ((panel.cells.occasion == 0) == self.first)


def _lacking(panel: Panel, needs: list[Need]) -> dict[str, Bools]:
    """For each column, the rows that need it and lack it."""
    lacking: dict[str, Bools] = {}
    for need in needs:
        where = need.rows(panel)
        for name in need.columns:
            if name != "S" and (absent := panel.rows[name].isna().to_numpy() & where).any():
                lacking[name] = lacking.get(name, False) | absent
    return lacking


def is_marked(panel: Panel, name: str) -> Bools:
    """The flag may be set on all of a subject's rows, or on the last alone."""
    return (
        np.bincount(panel.cells.subject, as_yes_no(panel.rows[name], "The censored column") == 1)
        > 0
    )


def with_subject_columns(panel: Panel, spec: Specification, planned: int) -> Panel:
    """With each subject's weight, and the end of their follow-up out of ``planned`` occasions."""
    weights, follow_up = panel.weights, np.full(len(panel.subjects), planned)
    if (name := spec.weights or spec.sampling_weights) in panel.rows:
        weights = panel.per_subject(str(name), "weights")
        if (weights <= 0).any():
            raise InputError(
                f"The weights in column '{name}' must be positive, but are not for "
                f"subject {listing(panel.subjects[weights <= 0])}. Remove those subjects."
            )
        if spec.sampling_weights:  # Their scale says nothing about the amount of data.
            weights = weights / (math.fsum(weights) / len(weights))
    if spec.censored in panel.rows:
        follow_up = np.where(is_marked(panel, str(spec.censored)), panel.lengths, follow_up)
    return replace(panel, weights=weights, follow_up=follow_up)


def _constant_advice(frame: pd.DataFrame, panel: Panel, lacking: dict[str, Bools]) -> str:
    ids = panel.rows[panel.subject]
    once = [n for n, rows in lacking.items() if is_given_once(frame, panel.subject, n, ids[rows])]
    if not once:
        return ""
    return (
        f"No subject has two values of {listing(once)}. If each one's value holds at all their "
        f"visits, set constant (--constant '{','.join(once)}')."
    )


def _without_timeless(
    frame: pd.DataFrame, time: str, responses: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """A row with neither a time nor a response, such as an enrolment form, is no visit."""
    idle = np.all([frame[name].isna() for name in (time, *responses)], axis=0)
    if not idle.any() or idle.all():
        return frame, []
    return frame[~idle], [
        f"Left out {name_rows(frame.index[idle])}, with neither a time nor a response."
    ]


def complete_panel(
    frame: pd.DataFrame, spec: Specification, responses: list[str], needs: list[Need]
) -> Panel:
    """A panel in which no covariate is missing beside a response."""
    if not len(frame):
        raise InputError("The data have no rows.")
    dropped: list[Hashable] = []
    given, advice = frame, ""
    frame, notes = _without_timeless(frame, spec.time, responses)
    while True:
        seen = frame[responses].notna()
        for name in seen.columns[~seen.any()]:
            cause = " once the rows with missing covariates are dropped" if dropped else ""
            raise InputError(f"The response '{name}' is missing in every row{cause}.")
        observed = seen.any(axis=1).to_numpy()
        panel = build_panel(frame, spec.subject, spec.time, observed, spec.occasions, spec.dropout)
        lacking = _lacking(panel, needs)
        if not lacking:
            break
        advice = advice or _constant_advice(given, panel, lacking)
        if spec.missing == "error":
            where = "; ".join(
                f"'{n}' in {name_rows(panel.rows.index[r])}" for n, r in lacking.items()
            )
            advice = advice or (
                "Fill it in, or pass missing='drop' (--missing drop) to treat those visits as "
                "unobserved."
            )
            raise InputError(
                f"A covariate is missing beside an observed response: {where}. {advice}"
            )
        bad = panel.rows[np.any(list(lacking.values()), axis=0)]
        dropped += list(bad.index)
        keys = [spec.subject, spec.time]
        gone = pd.MultiIndex.from_frame(frame[keys]).isin(pd.MultiIndex.from_frame(bad[keys]))
        frame = frame.assign(**{name: frame[name].mask(gone) for name in responses})
    if dropped:
        panel.warnings.append(
            f"Dropped {counted(len(dropped), 'response')} with a missing covariate "
            f"({frame.index.name or 'row'} {listing(dropped)}). S is counted without them. "
            f"{advice}".strip()
        )
    panel.notes.extend(notes)
    return panel


def _responded(panel: Panel, responses: list[str]) -> tuple[Bools, Ints]:
    """The rows with a response, and the position of each subject's last one, or 0."""
    observed = panel.rows[responses].notna().any(axis=1).to_numpy()
    lengths = np.zeros_like(panel.lengths)
    lengths[panel.cells.subject[observed]] = panel.cells.occasion[observed] + 1
    return observed, lengths


def open_panel(frame: pd.DataFrame, spec: Specification, responses: list[str]) -> Panel:
    """A panel in which subjects need have no response."""

    def build(rows: pd.DataFrame) -> Panel:
        every = np.ones(len(rows), bool)
        return build_panel(rows, spec.subject, spec.time, every, spec.occasions, spec.dropout)

    panel = build(frame)
    observed, lengths = _responded(panel, responses)
    if (
        panel.in_sequence and not panel.continuous
    ):  # As in fitting, an empty row before the last response is no visit.
        panel = build(panel.rows[observed | (panel.cells.occasion >= lengths[panel.cells.subject])])
        observed, lengths = _responded(panel, responses)
    return replace(panel, observed=observed, lengths=lengths)


def check_settable(at: Mapping[str, Label], covariates: Collection[str]) -> None:
    check_kind("at", at, Mapping, "a dict from covariates to values")
    for name, value in at.items():
        check_choice("covariate to set", name, covariates)
        if np.ndim(value):
            raise InputError(f"at takes one value for '{name}'. Call again for each other one.")
