"""A panel's data with a row for every subject at every visit, and the columns of its subjects."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.data.columns import has_column, is_text, refuse_near_duplicate_levels
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.exits import is_marked
from bayeslm.data.panel.panel import Panel
from bayeslm.data.preparation import Prepared
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, listing
from bayeslm.type_names.arrays import Bools


def refuse_continuous(spec: Specification) -> None:
    """A trial is analysed at its planned visits."""
    if spec.continuous:
        raise InputError(
            "The analysis of a trial's occasion is not supported with occasions='continuous'. Use "
            "the planned visit as the time; or contrasts; or impute with times, and then pool."
        )


def unused_name(name: str, frame: pd.DataFrame) -> str:
    """The name, with as many underscores after it as keep it apart from the frame's columns."""
    while has_column(frame, name):
        name += "_"
    return name


def changes_within_subjects(prepared: Prepared, name: str) -> pd.Index:
    """The subjects who have more than one value of a column."""
    panel = prepared.with_columns([name])
    n_values = panel.rows[name].groupby(panel.cells.subject).nunique()
    return panel.subjects[n_values.index[n_values > 1]]


def subject_column(prepared: Prepared, name: str, role: str, advice: str) -> pd.Series:
    """A column's one value for each subject, from any of their rows, or else an empty value."""
    panel = prepared.with_columns([name])
    changing = changes_within_subjects(prepared, name)
    if len(changing):
        if is_text(panel.rows[name]):
            refuse_near_duplicate_levels(panel.rows[name])
        raise InputError(
            f"'{name}' is not {role}: it changes within subject {listing(changing, 4)}. {advice}"
        )
    values = panel.rows[name].groupby(panel.cells.subject).first()
    values = values.reindex(range(len(panel.subjects))).set_axis(panel.subjects)
    if values.isna().any():  # A row at a time that is no visit is not in the panel.
        owners = prepared.used[panel.subject].to_numpy()
        elsewhere = prepared.given([name])[name].groupby(owners).first()
        values = values.fillna(elsewhere.reindex(panel.subjects))
    return values


def borrowed_exposures(panel: Panel, name: str) -> Bools:
    """(subjects, visits) where no row gives an exposure, and the subject's own cannot stand for it.

    A leaver's last period is often cut short. Their own stands only if it is a trait: if subjects
    with several rows each keep one value, and differ from each other.
    """
    values = panel.rows[name]
    borrowed = np.ones((len(panel.subjects), len(panel.occasions)), bool)
    borrowed[panel.cells] = values.isna()
    has_several = (~borrowed).sum(axis=1) > 1
    differ = values[has_several[panel.cells.subject]].nunique() > 1 or not has_several.any()
    if panel.constant_within(name) == "subject" and differ:
        borrowed[~borrowed.all(axis=1)] = False
    return borrowed


def every_cell(panel: Panel) -> Cells:
    """Each subject at each visit, one subject after another."""
    return Cells.up_to(np.full(len(panel.subjects), len(panel.occasions)))


def at_every_visit(prepared: Prepared, panel: Panel) -> tuple[Specification, pd.DataFrame]:
    """The panel's columns at ``every_cell``, and the specification that reads them as it does.

    Where the data have no row, a covariate is filled in only if it never changes within a subject,
    or within a visit.
    """
    spec = prepared.spec
    cells = every_cell(panel)
    rows = panel.row_of(cells)
    lags = [name for name, source in prepared.formulas.feedback.items() if source.lag]
    of_subjects = (spec.weights, spec.sampling_weights, spec.dropout, spec.exit_reason)
    columns = {}
    for name in panel.rows.columns.drop(lags, errors="ignore"):
        if name == panel.subject:
            columns[name] = panel.subjects.take(cells.subject).array
        elif name == panel.time and not panel.in_sequence:
            columns[name] = panel.occasions.take(cells.occasion).array
        elif name in prepared.formulas.response_names:
            columns[name] = panel.rows[name].array.take(rows, allow_fill=True)
        elif name == spec.censored:
            columns[name] = is_marked(panel, name)[cells.subject]
        elif name in of_subjects:
            own = panel.rows[name].groupby(panel.cells.subject).first()
            columns[name] = own.reindex(cells.subject).array
        else:
            columns[name] = panel.covariates.given(name, cells)
    frame = pd.DataFrame(columns)
    time = panel.time
    if panel.in_sequence:  # A visit that never took place has a number, but no time.
        time = unused_name("occasion", frame)
        frame[time] = panel.occasions.take(cells.occasion)
    return replace(spec, time=time, occasions=tuple(panel.occasions), wide=(), constant=()), frame
