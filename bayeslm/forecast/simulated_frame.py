"""A replica as a frame in the user's coding."""

import numpy as np
import pandas as pd

from bayeslm.assembly.structure import Structure
from bayeslm.data.names import side_by_side
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.data.panel.visits import Visits
from bayeslm.errors import Caution, warn_all
from bayeslm.families.base import Family
from bayeslm.forecast.replicas import Replica, Replicator
from bayeslm.type_names.aliases import Column, ColumnsByName
from bayeslm.type_names.arrays import Floats, Ints


def in_users_coding(family: Family, y: Floats, original: pd.Series) -> Column:
    """Responses as the user's column has them, and empty where they are NaN."""
    known = np.flatnonzero(~np.isnan(y))
    column = pd.Series(family.decode(y[known]), known)
    if original.dtype == "category" and column.isin(original.cat.categories).all():
        column = column.astype(original.dtype)
    return column.reindex(range(len(y))).array


def state_columns(structure: Structure, path: Ints) -> dict[str, Ints]:
    """The state, and any class, of each extended state in the path."""
    space = structure.chain.space
    columns: dict[str, Ints] = {"state": (space.state_of + 1).astype(np.int8)[path]}
    if space.n_classes > 1:
        columns["class"] = (space.class_of + 1).astype(np.int8)[path]
    return columns


def _end_times(panel: Panel, replica: Replica) -> Floats:
    """When each subject left or was censored. On a grid, only a known end of follow-up is given."""
    timeline = panel.timeline
    left = replica.exits > 0
    if isinstance(timeline, Visits):
        ends = panel.occasions.to_numpy(float)[np.maximum(timeline.planned - 1, 0)]
        return np.where(
            left | (False if timeline.undated is None else timeline.undated), np.nan, ends
        )
    assert replica.problem.gaps is not None
    last = Cells.one_each(replica.lengths - 1)
    gaps = replica.problem.gaps[last.numbers(replica.problem.lengths)]
    return np.where(
        left, panel.real_time.times_at(last.before()) + gaps, panel.real_time.times_at(last)
    )


def _exit_columns(structure: Structure, panel: Panel, replica: Replica) -> ColumnsByName:
    """For each subject of a joint model's replica: how their follow-up ended."""
    spec = structure.spec
    columns: ColumnsByName = {}
    if spec.hazard is None:
        return columns
    if spec.censored:
        ended_early = panel.timeline.planned < len(panel.occasions)
        columns[spec.censored] = ((replica.exits == 0) & ended_early).astype(np.int8)
    if spec.exit_reason and panel.timeline.reasons is not None:
        labels = pd.array(panel.timeline.reasons.labels)
        columns[spec.exit_reason] = labels.take(replica.exits - 1, allow_fill=True)
    if spec.exit_time:
        columns[spec.exit_time] = _end_times(panel, replica)
    return columns


def _cells_with_rows(replicator: Replicator, replica: Replica) -> Cells:
    """The visits, and the empty rows that say something."""
    panel = replicator.panel
    lengths = replica.problem.lengths
    visits = replicator.rows.numbers[~np.isnan(replica.ys).all(axis=0)]
    subject, occasion = panel.cells
    is_silent = np.bincount(replica.problem.subject_of[visits], minlength=len(lengths)) == 0
    # A first row keeps a subject with no response in the data, and shows when anybody entered.
    kept = np.zeros(len(subject), bool)
    kept[panel.first_rows] = is_silent | panel.timeline.early_exits
    if panel.continuous:  # An empty row can change a covariate of the chain.
        kept |= occasion < (replica.lengths - np.sign(replica.exits))[subject]
    kept &= occasion < np.maximum(lengths, 1)[subject]
    return Cells.up_to(lengths).take(np.union1d(visits, panel.cells.take(kept).numbers(lengths)))


def _covariate(panel: Panel, name: str, cells: Cells) -> Column:
    rows = panel.row_of(cells)
    if (rows >= 0).all():
        return panel.rows[name].array.take(rows)
    if panel.continuous:
        return panel.covariates.held(name, cells)
    return panel.covariates.given(name, cells)


def _with_later_times(times: pd.Series, subjects: Ints) -> pd.Series:
    """Numbered visits that never happened get times, at the usual gap after the last real one."""
    gaps = times.groupby(subjects).diff().dropna() if times.dtype.kind in "iufM" else []
    if times.notna().all() or not len(gaps):
        return times
    steps_beyond = times.isna().groupby(subjects).cumsum()
    return times.groupby(subjects).ffill() + steps_beyond * pd.Series(gaps).median()


def simulate_frame(structure: Structure, values: Floats, rng: np.random.Generator) -> pd.DataFrame:
    """Ids, times, covariates, new responses and the true states. The model can be fitted to it."""
    if (structure.weights != 1).any():
        sentence = "Each subject is simulated once, whatever their weight. Fit it without weights."
        warn_all([Caution("weights_ignored", sentence)])
    replicator = Replicator.of(structure)
    replica = replicator.replica(values, rng)
    panel = replicator.panel
    cells = _cells_with_rows(replicator, replica)
    ends = _exit_columns(structure, panel, replica)
    formulas = structure.formulas
    derived = (panel.subject, panel.time, *formulas.response_names, *formulas.feedback)
    columns: ColumnsByName = {}
    for name in panel.rows:
        if name in ends:
            columns[name] = ends[name][cells.subject]
        elif name not in derived:
            columns[name] = _covariate(panel, name, cells)
    rows = replicator.rows.cells.position_of(cells)
    for design, y in zip(structure.outcomes, replica.ys, strict=True):
        own = np.append(y, np.nan)[rows]
        columns[design.name] = in_users_coding(design.family, own, panel.rows[design.name])
    states = state_columns(structure, replica.path[cells.numbers(replica.problem.lengths)])
    frame = panel.tidy(cells, side_by_side(columns, states))
    if panel.in_sequence:
        frame[panel.time] = _with_later_times(frame[panel.time], cells.subject)
    return frame
