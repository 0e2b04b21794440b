"""Subjects with no response: giving each a place on the timeline, or saying why they have none."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayeslm.data.panel.building import build_panel
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.data.spec import Specification
from bayeslm.errors import Caution, counted, listing, spelt
from bayeslm.type_names.arrays import Bools, Ints

_SOME = 0.03  # as a share of the subjects


def _left_out(ids: Collection[object], why: str) -> list[str]:
    if not len(ids):
        return []
    sentence = f"Left out {counted(len(ids), 'subject')} with no observed response{why}"
    return [Caution("subjects_left_out", sentence.replace("{ids}", listing(ids, 5), 1))]


def changes_within_subjects(column: pd.Series, subjects: Ints) -> bool:
    return bool((column.groupby(subjects).nunique() > 1).any())


def _has_only_an_exit(panel: Panel, spec: Specification) -> Bools:
    """In continuous time: those whose first row is their exit, so that no row shows their entry."""
    if not panel.continuous or spec.exit_time not in panel.rows:
        return np.zeros(len(panel.subjects), bool)
    ends = pd.to_numeric(panel.rows[spec.exit_time].iloc[panel.first_rows], errors="coerce")
    starts = panel.real_time.start_times
    return (panel.lengths == 0) & (starts > starts.min()) & (starts >= ends.to_numpy(float))


def _opening_row(panel: Panel) -> int | None:
    """A row at the time when follow-up begins. None if subjects begin at times of their own."""
    responders = panel.first_rows[panel.lengths > 0]
    if panel.continuous:
        return responders[0] if np.ptp(panel.real_time.times[responders]) == 0 else None
    return int(np.flatnonzero(panel.observed)[panel.visits.occasion.argmin()])


def _with_entry_rows(
    panel: Panel, frame: pd.DataFrame, lacking: Bools, opening: int, spec: Specification
) -> Panel:
    """With an empty row at the opening for each subject of the ``lacking`` rows of the frame.

    It has only what never changes within a subject.
    """
    ids = frame[spec.subject][lacking]
    sources = np.flatnonzero(lacking)[~ids.duplicated().to_numpy()]
    added = frame.iloc[sources].copy()
    for name in frame.columns.drop([spec.subject, spec.time]):
        given = frame[name][lacking].groupby(pd.factorize(ids)[0]).first()
        changes = changes_within_subjects(panel.rows[name], panel.cells.subject)
        added[name] = given.mask(np.full(len(given), changes)).array
    added[spec.time] = panel.rows[spec.time].array.take(np.full(len(added), opening))
    rebuilt = build_panel(
        pd.concat([panel.rows, added]),
        spec,
        np.append(panel.observed, np.zeros(len(added), bool)),
        np.append(panel.sources, sources),
    )
    rebuilt.warnings[:] = panel.warnings
    rebuilt.notes[:] = panel.notes
    return rebuilt


def with_everybody(
    panel: Panel, frame: pd.DataFrame, spec: Specification, responses: list[str]
) -> Panel:
    """With every subject of the frame, also one whose rows all lie off the grid or have no time."""
    ids = frame[spec.subject]
    if (panel.lengths > 0).all() and ids.nunique() == len(panel.subjects):
        return panel
    if spec.edition < 3:
        timed = ids[frame[spec.time].notna()]
        absent = timed[~timed.isin(panel.subjects[panel.lengths > 0])].dropna()
        panel.warnings.extend(_left_out(absent.unique(), ": {ids}."))
        return panel.without(panel.lengths == 0)
    undated = _has_only_an_exit(panel, spec)
    lacking = (ids.notna() & ~ids.isin(panel.subjects[~undated])).to_numpy()
    if not lacking.any():
        return panel
    opening = _opening_row(panel)
    if opening is not None:
        # A response that was dropped for a missing covariate must not come back.
        frame = frame.assign(**{name: frame[name].mask(lacking) for name in responses})
        return _with_entry_rows(panel, frame, lacking, opening, spec)
    why = ", whose time of entry is unknown: {ids}. To keep them, give each an empty row at that time."
    panel.warnings.extend(_left_out(ids[lacking].unique(), why))
    return panel.without(undated)


def with_common_enrolment(
    panel: Panel, frame: pd.DataFrame, spec: Specification, responses: list[str]
) -> Panel:
    """In continuous time, where only the subjects with no response have a row of enrolment.

    The time before the first visit would then be at risk only for those who left in it.
    """
    is_silent = panel.lengths == 0
    if spec.edition < 3 or spec.hazard is None or not panel.continuous or not is_silent.any():
        return panel
    starts = panel.real_time.start_times
    advice = "Give everybody an empty row at the time when they entered."
    if np.ptp(starts[is_silent]) == 0 and starts[is_silent][0] < starts[~is_silent].min():
        sentence = (
            f"Only the subjects with no response have a row at {spec.time} {spelt(float(starts.min()))}. "
            f"The others are taken to have been at risk from then too. {advice}"
        )
        panel.warnings.append(Caution("assumed_enrolment", sentence))
        lacking = frame[spec.subject].isin(panel.subjects[~is_silent]).to_numpy()
        frame = frame.assign(**{name: frame[name].mask(lacking) for name in responses})
        return _with_entry_rows(panel, frame, lacking, panel.first_rows[is_silent][0], spec)
    nobody_waits = panel.observed[panel.first_rows[~is_silent]].all()
    if nobody_waits and np.ptp(starts) > 0 and is_silent.mean() > _SOME:
        sentence = (
            f"{counted(int(is_silent.sum()), 'subject')} with no response are at risk from an empty "
            "row, and the others only from their first response. If those too had to wait for it, "
            f"that overstates the hazard. {advice}"
        )
        panel.warnings.append(Caution("assumed_enrolment", sentence))
    return panel


def _unusable(panel: Panel, name: str, is_factor: bool, at_entry: bool) -> Bools:
    """Who has no value in the column, or a level that nobody with a response has."""
    column = panel.rows[name]
    responds = panel.lengths[panel.cells.subject] > 0
    is_new = np.zeros(len(column), bool)
    if is_factor or column.dtype.kind == "O":
        is_new = (column.notna() & ~column.isin(column[responds].unique())).to_numpy()
    has_new_level = np.bincount(panel.cells.subject, is_new) > 0
    if at_entry:
        entries = Cells.one_each(panel.cells.occasion[panel.first_rows])
        return has_new_level | np.asarray(panel.covariates.given(name, entries).isna())
    return has_new_level | (np.bincount(panel.cells.subject, column.notna()) == 0)


def without_unusable(
    panel: Panel,
    spec: Specification,
    covariates: Collection[str],
    at_entry: Collection[str],
    factors: Collection[str],
) -> Panel:
    """Without those who have no response and cannot be modelled, such as failures of screening.

    They need the covariates that are constant within subjects, and ``at_entry`` those of the chain
    and the hazard.
    """
    if (panel.lengths > 0).all():
        return panel
    responders = panel.without(panel.lengths == 0)
    needed = [name for name in (spec.dropout, spec.weights, spec.sampling_weights) if name]
    for name in covariates:
        if name in ("S", spec.time):
            continue
        if name in at_entry or responders.constant_within(name) == "subject":
            needed.append(name)
    left_out = np.zeros(len(panel.subjects), bool)
    causes = []
    for name in needed:
        unusable = _unusable(panel, name, name in factors, name in at_entry) & (panel.lengths == 0)
        if unusable.any():
            left_out |= unusable
            causes.append(f"'{name}'")
    why = (
        f": {{ids}}. Their {listing(causes)} is missing, or has a value that nobody with a response "
        "has. To keep them, give it."
    )
    panel.warnings.extend(_left_out(panel.subjects[left_out], why))
    return panel.without(left_out)
