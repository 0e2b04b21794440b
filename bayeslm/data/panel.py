"""A long frame as a validated panel: subjects, occasions, dropout times and gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.data.columns import as_numbers, is_text
from bayeslm.data.names import side_by_side
from bayeslm.data.times import place_times, rank_times
from bayeslm.errors import InputError, counted, listing, name_rows
from bayeslm.limits import check_limit


class Cells(NamedTuple):
    """Positions in the grid of subjects and occasions, both counted from 0."""

    subject: Ints
    occasion: Ints

    @classmethod
    def up_to(cls, lengths: Ints) -> "Cells":
        subject = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        starts = (np.cumsum(lengths) - lengths).astype(np.int32)
        return cls(subject, np.arange(len(subject), dtype=np.int32) - starts[subject])

    def take(self, which: Any) -> "Cells":
        return Cells(self.subject[which], self.occasion[which])


@dataclass(frozen=True)
class Panel:
    subject: str
    time: str
    subjects: pd.Index
    occasions: pd.Index
    in_sequence: bool
    rows: pd.DataFrame  # sorted by subject and occasion
    cells: Cells  # of the rows
    observed: Bools  # of the rows: whether any response is there
    lengths: Ints  # position of each subject's last observed response
    dropout: str | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @cached_property
    def dropout_time(self) -> Any:
        """S for each subject."""
        if self.dropout is None:
            return self.lengths
        values = self.per_subject(self.dropout, "dropout")
        return values.astype(np.int64) if (values % 1 == 0).all() else values

    @property
    def occasion_name(self) -> str:
        return "occasion" if self.in_sequence else self.time

    def per_subject(self, name: str, role: str) -> Floats:
        """A column of numbers that has one value for each subject."""
        values = pd.Series(as_numbers(self.rows[name]), index=self.rows.index)
        first = values.groupby(self.cells.subject).first().to_numpy()
        differs = values.notna() & (values != first[self.cells.subject])
        if differs.any():
            raise InputError(
                f"The {role} column '{name}' must have one value for each subject, but it changes "
                f"in {name_rows(values.index[differs])}."
            )
        if not np.isfinite(first).all():
            rows = name_rows(values.index[~np.isfinite(first)[self.cells.subject]])
            raise InputError(f"The {role} column '{name}' is missing or infinite in {rows}.")
        return first

    def row_of(self, cells: Cells) -> Ints:
        """The position of each cell's row, or -1."""
        width = np.int64(max(len(self.occasions), cells.occasion.max(initial=0) + 1))
        keys = self.cells.subject * width + self.cells.occasion
        wanted = cells.subject * width + cells.occasion
        found = np.searchsorted(keys, wanted)
        np.minimum(found, len(keys) - 1, out=found)
        found[keys[found] != wanted] = -1
        return found

    def frame_of_rows(self, columns: Sequence[str], which: Bools) -> pd.DataFrame:
        frame = self.rows[[name for name in columns if name != "S"]]
        frame = frame if which.all() else frame[which]
        return (
            frame.assign(S=self.dropout_time[self.cells.subject[which]])
            if "S" in columns
            else frame
        )

    def frame_at(self, columns: Sequence[str], cells: Cells) -> pd.DataFrame:
        """Covariates at any cells, with or without a row.

        Where there is no row, a column is known only if it never changes within any subject, or
        never differs between subjects at one occasion.
        """
        stored = [name for name in columns if name != "S"]
        values: dict[str, Any] = {}
        index: pd.Index = pd.RangeIndex(len(cells.subject))
        if stored:
            rows = self.row_of(cells)
            values = {name: self._column_at(name, cells, rows) for name in stored}
            own_rows = np.searchsorted(self.cells.subject, cells.subject)
            index = self.rows.index[np.where(rows >= 0, rows, own_rows)]
        if "S" in columns:
            values["S"] = self.dropout_time[cells.subject]
        return pd.DataFrame(values, index=index, copy=False)

    def _sources(self, name: str, cells: Cells, rows: Ints) -> Ints:
        """For each cell, a row that holds the column's value there, or -1."""
        column = self.rows[name]
        known = column.notna().to_numpy()
        source = np.where(known[rows], rows, -1)
        for groups, wanted in zip(self.cells, cells, strict=True):
            if (source >= 0).all():
                break
            example = np.full(max(groups.max(), wanted.max()) + 1, -1)
            example[groups[known]] = np.flatnonzero(known)
            # One value in each group is no evidence that the column is constant within groups.
            repeated = known.sum() > (example >= 0).sum() or known.all()
            if repeated and (column.array[example[groups[known]]] == column.array[known]).all():
                source = np.where(source >= 0, source, example[wanted])
                break
        return source

    def column_where_known(self, name: str, cells: Cells) -> Any:
        return self.rows[name].array.take(
            self._sources(name, cells, self.row_of(cells)), allow_fill=True
        )

    def _column_at(self, name: str, cells: Cells, rows: Ints) -> Any:
        if name == self.time and not self.in_sequence:
            return self.occasions.take(cells.occasion).array
        source = self._sources(name, cells, rows)
        if (source < 0).any():
            lost = cells.take(source < 0)
            pairs = zip(
                self.subjects[lost.subject[:3]], self.occasions[lost.occasion[:3]], strict=True
            )
            raise InputError(
                f"Column '{name}' is needed but unknown at "
                f"{counted(len(lost.subject), 'occasion')} without a response, such as "
                f"{'; '.join(f'subject {s} at {t}' for s, t in pairs)}. Give its value there in "
                "rows with an empty response."
            )
        return self.rows[name].array[source]

    def keys(self, cells: Cells) -> dict[str, Any]:
        """The user's own ids and times."""
        if self.in_sequence:
            times = self.rows[self.time].array.take(self.row_of(cells), allow_fill=True)
        else:
            times = self.occasions.take(cells.occasion).array
        return {self.subject: self.subjects.take(cells.subject).array, self.time: times}

    def tidy(self, cells: Cells, columns: dict[str, Any]) -> pd.DataFrame:
        """Ids and times, then ``columns``, which give way to a user's column of the same name."""
        return pd.DataFrame(side_by_side(self.keys(cells), columns))


def _number_subjects(column: pd.Series) -> tuple[Ints, pd.Index]:
    if is_text(column) and column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        codes, ids = pd.factorize(column)
        order = np.argsort([repr(value) for value in ids])
        return np.argsort(order)[codes].astype(np.int32), ids[order]
    codes, ids = pd.factorize(column, sort=True)
    return codes.astype(np.int32), ids


def _refuse_missing_keys(frame: pd.DataFrame, subject: str, time: str) -> None:
    for role, name in (("subject", subject), ("time", time)):
        if frame[name].isna().any():
            rows = name_rows(frame.index[frame[name].isna()])
            raise InputError(f"The {role} column '{name}' is empty in {rows}.")


def _sorted_order(frame: pd.DataFrame, subject: str, time: str, cells: Cells) -> Any:
    """The order that sorts the rows, or None if they are sorted. Refuses a duplicate visit."""
    keys = cells.subject * np.int64(cells.occasion.max() + 1) + cells.occasion
    if (keys[1:] > keys[:-1]).all():
        return None
    repeated = pd.Index(keys).duplicated(keep=False)
    if repeated.any():
        first = frame[repeated].iloc[:1]
        raise InputError(
            f"A subject has two rows for one time: columns '{subject}' and '{time}' repeat in "
            f"{name_rows(frame.index[repeated])} (first: subject {first[subject].iloc[0]} at "
            f"{first[time].iloc[0]}). Keep one row for each visit."
        )
    return np.argsort(keys)


def _sequence_numbers(subject: Ints, counts_as_visit: Bools) -> Ints:
    """Number each subject's visits; empty rows count only after the last visit."""
    rows = pd.Series(counts_as_visit[::-1]).groupby(subject[::-1]).cumsum().to_numpy()[::-1]
    numbered = counts_as_visit | (rows == 0)
    return np.where(numbered, pd.Series(numbered).groupby(subject).cumsum().to_numpy() - 1, -1)


def build_panel(
    frame: pd.DataFrame,
    subject: str,
    time: str,
    observed: Bools,
    occasions: str | Sequence[Any] | None = None,
    dropout: str | None = None,
) -> Panel:
    """Sort, number and check the rows. ``observed`` marks those with a response."""
    _refuse_missing_keys(frame, subject, time)
    warnings = []
    codes, subjects = _number_subjects(frame[subject])
    listed = occasions is not None and not isinstance(occasions, str)
    if occasions is not None and listed:
        ranks, grid = place_times(frame[time], occasions)
        if (ranks < 0)[observed].any():
            stray = frame[time][observed & (ranks < 0)]
            raise InputError(
                f"Column '{time}' has {listing(stray.unique(), 4)} in {name_rows(stray.index)}, "
                f"which is not among the occasions ({listing(grid)})."
            )
        if (ranks < 0).any():
            ranks = np.where(ranks < 0, len(grid) + pd.factorize(frame[time])[0], ranks)
    else:
        ranks, grid = rank_times(frame[time])
    cells = Cells(codes, ranks.astype(np.int32))
    order = _sorted_order(frame, subject, time, cells)
    if order is not None:
        frame, cells, observed = frame.iloc[order], cells.take(order), observed[order]

    occasion = cells.occasion
    if occasions == "sequence":
        occasion = _sequence_numbers(cells.subject, observed).astype(np.int32)
        grid = pd.RangeIndex(1, occasion[observed].max() + 2)
    elif not listed:
        used = np.bincount(occasion[observed], minlength=len(grid)) > 0
        if not used.all():
            warnings.append(
                f"Nobody has a response at {time} {listing(grid[~used])}, so that is not counted "
                "as an occasion. To count it, list it in occasions."
            )
            occasion = np.where(used, np.cumsum(used, dtype=np.int32) - 1, -1)[occasion]
            grid = grid[used]

    lengths = np.zeros(len(subjects), np.int64)
    lengths[cells.subject[observed]] = occasion[observed] + 1  # Sorted, so the last one stays.
    seen = lengths > 0
    if not seen.all():
        warnings.append(
            f"Left out {counted(int((~seen).sum()), 'subject')} with no observed response: "
            f"{listing(subjects[~seen], 5)}."
        )
    cells = Cells(cells.subject, occasion)
    keep = seen[cells.subject] & (occasion >= 0) & (occasion < len(grid))
    if not keep.all():
        frame, cells, observed = frame[keep], cells.take(keep), observed[keep]
        cells = Cells((np.cumsum(seen, dtype=np.int32) - 1)[cells.subject], cells.occasion)
        subjects, lengths = subjects[seen], lengths[seen]

    if occasions is None and 2 * (cells.occasion < lengths[cells.subject]).sum() < lengths.sum():
        raise InputError(
            f"The times in column '{time}' look continuous: they take {len(grid):,} values, and "
            "under half of the occasions up to each subject's last visit have a row. Use "
            "occasions='sequence' to number each subject's visits, or give occasions as a list."
        )
    check_limit("occasions", len(grid), f"Column '{time}'")
    check_limit("array cells", int(lengths.sum()), "The grid of subjects and occasions")
    in_sequence = occasions == "sequence"
    return Panel(
        subject,
        time,
        subjects,
        grid,
        in_sequence,
        frame,
        cells,
        observed,
        lengths,
        dropout,
        warnings,
    )
