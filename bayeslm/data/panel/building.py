"""Sorting, numbering and checking the rows of a long frame."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslm.data.columns import is_text
from bayeslm.data.layout.repeats import RepeatedVisit
from bayeslm.data.layout.times import place_times, rank_times
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.data.panel.real_time import RealTime
from bayeslm.data.panel.timeline import Timeline
from bayeslm.data.panel.visits import Visits
from bayeslm.data.spec import BY_ROW, Specification
from bayeslm.errors import Caution, InputError, listing, name_rows, spelt
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Ints


def _number_subjects(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Each row's position among the sorted ids, and those ids."""
    if is_text(column) and column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        codes, ids = pd.factorize(column)
        order = np.argsort([repr(value) for value in ids])
        return np.argsort(order)[codes].astype(np.int32), ids[order]
    codes, ids = pd.factorize(column, sort=True)
    return codes.astype(np.int32), ids


def _check_keys(frame: pd.DataFrame, spec: Specification) -> None:
    carry = (
        f"If an id stands for the rows below it too, set constant (--constant '{spec.subject}')."
    )
    leave = "If those rows are not visits, leave them out with where (--where COLUMN=VALUE)."
    for role, name, advice in (("subject", spec.subject, carry), ("time", spec.time, leave)):
        if frame[name].isna().any():
            rows = name_rows(frame.index[frame[name].isna()])
            raise InputError(f"The {role} column '{name}' is empty in {rows}. {advice}")
    if spec.continuous and frame[spec.time].dtype.kind not in "iuf":
        raise InputError(
            f"With occasions='continuous', the time column '{spec.time}' must hold numbers, such as "
            f"days since entry, but it has {frame[spec.time].iloc[0]!r}. Their unit is that of the "
            "intensities."
        )


def _listed_ranks(
    times: pd.Series, observed: Bools, occasions: Sequence[Label]
) -> tuple[Ints, pd.Index]:
    """Each row's position in the user's list. Empty rows at other times come after them all."""
    ranks, grid = place_times(times, occasions)
    unlisted = ranks < 0
    if unlisted[observed].any():
        stray = times[observed & unlisted]
        raise InputError(
            f"Column '{times.name}' has {listing(stray.unique(), 4)} in {name_rows(stray.index)}, "
            f"which is not among the occasions ({listing(grid)}). List it, or keep only the "
            f"listed times with where (--where '{times.name}=A,B,C')."
        )
    if unlisted.any():
        ranks = np.where(unlisted, len(grid) + pd.factorize(times)[0], ranks)
    return ranks, grid


def _sorted_order(frame: pd.DataFrame, spec: Specification, cells: Cells) -> Ints | None:
    """The order that sorts the rows, or None if they are sorted. Refuses a duplicate visit."""
    keys = cells.subject * np.int64(cells.occasion.max() + 1) + cells.occasion
    if (keys[1:] > keys[:-1]).all():
        return None
    repeated = pd.Index(keys).duplicated(keep=False)
    if repeated.any():
        first = frame[repeated].iloc[:1]
        raise RepeatedVisit(
            f"A subject has two rows for one time: columns '{spec.subject}' and '{spec.time}' "
            f"repeat in {name_rows(frame.index[repeated])} (first: subject "
            f"{spelt(first[spec.subject].iloc[0])} at {spelt(first[spec.time].iloc[0])})."
        )
    return np.argsort(keys)


def _sequence_numbers(subject: Ints, is_visit: Bools) -> Ints:
    """Each subject's visits, numbered. An empty row counts only after the last visit."""
    visits_left = pd.Series(is_visit[::-1]).groupby(subject[::-1]).cumsum().to_numpy()[::-1]
    numbered = is_visit | (visits_left == 0)
    numbers = pd.Series(numbered).groupby(subject).cumsum().to_numpy() - 1
    return np.where(numbered, numbers, -1).astype(np.int32)


def _occasions(
    ranked: Cells, grid: pd.Index, observed: Bools, spec: Specification
) -> tuple[Ints, pd.Index, list[str]]:
    """Each sorted row's occasion, which may lie off the grid; the grid; and warnings."""
    if spec.occasions == "sequence":
        numbers = _sequence_numbers(ranked.subject, observed)
        return numbers, pd.RangeIndex(1, numbers[observed].max() + 2), []
    if spec.continuous:
        numbers = Cells.up_to(np.bincount(ranked.subject)).occasion
        return numbers, pd.RangeIndex(1, numbers.max() + 2), []
    used = np.bincount(ranked.occasion[observed], minlength=len(grid)) > 0
    if spec.occasions is not None or used.all():
        return ranked.occasion, grid, []
    warning = Caution(
        "empty_occasion",
        f"Nobody has a response at {spec.time} {listing(grid[~used])}, so that is not counted as "
        "an occasion. To count it, list it in occasions.",
    )
    numbers = np.where(used, np.cumsum(used, dtype=np.int32) - 1, -1)[ranked.occasion]
    return numbers, grid[used], [warning]


def _check_size(cells: Cells, visited: Ints, grid: pd.Index, spec: Specification) -> None:
    rows_in_study = np.count_nonzero(cells.occasion < visited[cells.subject])
    if spec.occasions is None and 2 * rows_in_study < visited.sum():
        raise InputError(
            f"The times in column '{spec.time}' look continuous: they take {len(grid):,} values, "
            "and under half of the occasions up to each subject's last visit have a row. Use "
            "occasions='continuous' for a chain in real time, occasions='sequence' to number each "
            "subject's visits, or give occasions as a list."
        )
    check_limit("occasions", len(grid), f"Column '{spec.time}'")
    check_limit("array cells", int(visited.sum()), "The grid of subjects and occasions")


def _timeline(
    rows: pd.DataFrame, cells: Cells, visited: Ints, grid: pd.Index, spec: Specification
) -> Timeline:
    """As far as the visits show it. ``follow_up`` adds the entries and the exits."""
    zeros = np.zeros_like(visited)
    if not spec.continuous:
        planned = np.full(len(visited), len(grid))
        return Visits(
            entry=zeros, visited=visited, planned=planned, exits=zeros, n_occasions=len(grid)
        )
    return RealTime(
        entry=zeros,
        visited=visited,
        planned=np.maximum(visited, 1),
        exits=zeros,
        sizes=np.bincount(cells.subject),
        times=rows[spec.time].to_numpy(float),
        marked=np.ones(len(rows), bool),
    )


def build_panel(frame: pd.DataFrame, spec: Specification, observed: Bools, sources: Ints) -> Panel:
    """The rows, sorted, numbered and checked. ``observed`` marks those with a response.

    Empty rows at times that are no occasion are left out, and so is a subject with no other row.
    """
    _check_keys(frame, spec)
    codes, subjects = _number_subjects(frame[spec.subject])
    if isinstance(spec.occasions, tuple):
        ranks, grid = _listed_ranks(frame[spec.time], observed, spec.occasions)
    else:
        ranks, grid = rank_times(frame[spec.time])
    cells = Cells(codes, ranks.astype(np.int32))
    order = _sorted_order(frame, spec, cells)
    if order is not None:
        frame = frame.iloc[order]
        cells = cells.take(order)
        observed = observed[order]
        sources = sources[order]

    occasions, grid, warnings = _occasions(cells, grid, observed, spec)
    cells = Cells(cells.subject, occasions)
    on_grid = (occasions >= 0) & (occasions < len(grid))
    if not on_grid.all():
        has_rows = np.bincount(cells.subject[on_grid], minlength=len(subjects)) > 0
        numbers = np.cumsum(has_rows, dtype=np.int32) - 1
        subjects = subjects[has_rows]
        frame = frame[on_grid]
        cells = Cells(numbers[cells.subject[on_grid]], occasions[on_grid])
        observed = observed[on_grid]
        sources = sources[on_grid]

    visited = cells.take(observed).ends(len(subjects))
    _check_size(cells, visited, grid, spec)
    return Panel(
        subject=spec.subject,
        time=spec.time,
        subjects=subjects,
        occasions=grid,
        in_sequence=spec.occasions in BY_ROW,
        timeline=_timeline(frame, cells, visited, grid, spec),
        weights=np.ones(len(subjects)),
        rows=frame,
        cells=cells,
        observed=observed,
        sources=sources,
        dropout=spec.dropout,
        warnings=warnings,
    )
