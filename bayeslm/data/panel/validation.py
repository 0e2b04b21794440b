"""From the columns that a model uses to a panel in which no needed covariate is missing."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.data.panel.building import build_panel
from bayeslm.data.panel.missing_covariates import (
    Need,
    columns_to_carry,
    constant_advice,
    find_lacks,
    missing_covariate_error,
    rows_to_drop,
    with_carried_values,
    without_unstartable,
)
from bayeslm.data.panel.no_response import with_common_enrolment, with_everybody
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


def with_weights(panel: Panel, spec: Specification) -> Panel:
    """The panel with each subject's frequency or sampling weight, if the model has one."""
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


def _only_repeat_an_exit(frame: pd.DataFrame, spec: Specification, empty: Bools) -> Bools:
    """The empty rows that record an exit on the day of a visit, and add nothing else to its row."""
    found = np.zeros(len(frame), bool)
    keys = [spec.subject, spec.time]
    if spec.exit_reason is None or not empty.any():
        return found
    repeated = frame.duplicated(keys, keep=False).to_numpy()
    if not (repeated & empty).any():
        return found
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


def _check_some_response(frame: pd.DataFrame, responses: list[str], any_dropped: bool) -> None:
    for name in responses:
        if frame[name].isna().all():
            cause = " once the rows with missing covariates are dropped" if any_dropped else ""
            raise InputError(f"The response '{name}' is missing in every row{cause}.")


def _dropped_warning(frame: pd.DataFrame, dropped: Ints, advice: str) -> Caution:
    """``dropped`` has the number of responses that each row of the frame lost."""
    sentence = (
        f"Dropped {counted(int(dropped.sum()), 'response')} with a missing covariate "
        f"({name_rows(frame.index[dropped > 0])}). S is counted without them. {advice}"
    )
    return Caution("responses_dropped", sentence.strip())


def complete_panel(
    given: pd.DataFrame, spec: Specification, responses: list[str], needs: list[Need]
) -> Panel:
    """A panel in which no covariate is missing beside a response."""
    if not len(given):
        raise InputError("The data have no rows.")
    sources, notes = _visit_rows(given, spec, responses)
    frame = given if len(sources) == len(given) else given.iloc[sources]
    to_carry = columns_to_carry(spec, needs) if spec.missing == "carry" else ()
    dropped = np.zeros(len(frame), np.int64)
    advice = ""
    while True:  # Dropping a response can change which occasions there are.
        _check_some_response(frame, responses, bool(dropped.any()))
        panel = build_panel(frame, spec, frame[responses].notna().any(axis=1).to_numpy(), sources)
        if to_carry:
            panel, carried = with_carried_values(panel, to_carry)
            notes += carried
        lacks, held = find_lacks(panel, needs)
        if not lacks:
            break
        advice = advice or constant_advice(given, panel, lacks)
        if spec.missing != "drop":
            raise missing_covariate_error(panel, spec, needs, lacks, advice)
        for name in responses:
            is_lost = np.isin(sources, panel.sources[rows_to_drop(lacks, name, spec.edition)])
            dropped[is_lost & frame[name].notna().to_numpy()] += 1
            frame = frame.assign(**{name: frame[name].mask(is_lost)})
    if dropped.any():
        panel.warnings.append(_dropped_warning(frame, dropped, advice))
    panel.notes.extend(notes + held)
    panel = with_everybody(panel, given, spec, responses)
    panel = with_common_enrolment(panel, given, spec, responses)
    if spec.missing == "drop" and spec.edition > 2:
        return without_unstartable(panel, needs)
    return replace(panel, carried=to_carry)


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
    """Refuse an ``at`` that is not one value for each of some covariates."""
    check_kind("at", at, Mapping, "a dict from covariates to values")
    for name, value in at.items():
        check_choice("covariate to set", name, covariates)
        if np.ndim(value):
            raise InputError(f"at takes one value for '{name}'. Call again for each other one.")
