"""A validated panel: subjects, occasions, dropout times and gaps."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.data.columns import as_numbers
from bayeslm.data.names import side_by_side
from bayeslm.errors import InputError, counted, name_rows
from bayeslm.type_names.aliases import Column, ColumnsByName, Label
from bayeslm.type_names.arrays import Array, Bools, Floats, Indexer, Ints


class Cells(NamedTuple):
    """Positions in the grid of subjects and occasions, both counted from 0."""

    subject: Ints
    occasion: Ints

    @classmethod
    def up_to(cls, lengths: Ints) -> "Cells":
        subject = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        starts = (np.cumsum(lengths) - lengths).astype(np.int32)
        return cls(subject, np.arange(len(subject), dtype=np.int32) - starts[subject])

    def take(self, which: Indexer) -> "Cells":
        return Cells(self.subject[which], self.occasion[which])

    def before(self) -> "Cells":
        """One occasion earlier, but for the first."""
        return Cells(self.subject, np.maximum(self.occasion - 1, 0))


class Exits(NamedTuple):
    """Why subjects left."""

    reasons: list[Label]
    terminal: Bools  # of the reasons
    codes: Ints  # of the subjects: 0 if they did not leave, or else their reason's number from 1


def _examples(known: Bools, groups: Ints, size: int) -> Ints:
    """For each group, its last row that is known, or -1."""
    example = np.full(size, -1)
    example[groups[known]] = np.flatnonzero(known)
    return example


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
    follow_up: Ints  # the last occasion at which each subject could have been seen
    weights: Floats  # of the subjects
    dropout: str | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    fitted: "Panel | None" = None  # for new subjects: the panel that the model learnt from
    # In continuous time every row is an occasion, and follow_up runs to the exit or the censoring.
    continuous: bool = False
    inserted: Bools | None = (
        None  # of the rows: made for a time, with the covariates of the row before
    )
    exits: Exits | None = None
    responses: Sequence[str] = ()
    # From each subject's time here, the time as a covariate of the moves goes on in such steps.
    clock: tuple[Floats, float] | None = None

    @cached_property
    def dropout_time(self) -> Array:
        """S for each subject."""
        if self.dropout is None and self.continuous:
            return self.times[self.first_rows + np.maximum(self.lengths - 1, 0)]
        if self.dropout is None:
            return self.lengths
        values = self.per_subject(self.dropout, "dropout")
        return values.astype(np.int64) if (values % 1 == 0).all() else values

    @property
    def dropped_out(self) -> Bools:
        """Who left before their follow-up would have ended."""
        if self.exits is not None:
            return self.exits.codes > 0
        return (self.lengths < self.follow_up) | self.continuous

    @property
    def has_terminal(self) -> bool:
        return self.exits is not None and bool(self.exits.terminal.any())

    @property
    def ended(self) -> Bools:
        """Who left for a terminal reason."""
        if self.exits is None:
            return np.zeros(len(self.subjects), bool)
        return np.append(False, self.exits.terminal)[self.exits.codes]

    @property
    def horizon(self) -> Ints:
        """How many occasions each subject has, before and after leaving."""
        if self.continuous:
            return np.bincount(self.cells.subject)
        return np.full(len(self.subjects), len(self.occasions))

    @property
    def stays(self) -> Ints:
        """How many of those come before leaving, which can be later than the last visit."""
        return np.maximum(self.follow_up - 1, self.lengths) if self.continuous else self.lengths

    @property
    def lifetimes(self) -> Ints:
        """How many come before a terminal exit."""
        return np.where(self.ended, self.stays, self.horizon)

    @cached_property
    def first_rows(self) -> Ints:
        return np.searchsorted(self.cells.subject, np.arange(len(self.subjects)))

    @cached_property
    def times(self) -> Floats:
        """Of the rows, in continuous time."""
        return self.rows[self.time].to_numpy(float)

    def times_at(self, cells: Cells) -> Floats:
        return self.times[self.first_rows[cells.subject] + cells.occasion]

    def gaps(self, cells: Cells) -> Floats:
        """The time since the occasion before, which is 0 at the first."""
        return self.times_at(cells) - self.times_at(cells.before())

    def _known(self, name: str) -> Bools:
        known = self.rows[name].notna().to_numpy()
        return known if self.inserted is None else known & ~self.inserted

    @property
    def occasion_name(self) -> str:
        return "visit" if self.continuous else "occasion" if self.in_sequence else self.time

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

    def frame_at(self, columns: Collection[str], cells: Cells) -> pd.DataFrame:
        """Covariates at any cells, with or without a row.

        Where there is no row, a column is known only if the fitted data show that it is constant
        within subjects, or within occasions.
        """
        stored = [name for name in columns if name != "S"]
        values: ColumnsByName = {}
        index: pd.Index = pd.RangeIndex(len(cells.subject))
        if stored:
            rows = self.row_of(cells)
            values = {name: self._column_at(name, cells) for name in stored}
            own_rows = np.searchsorted(self.cells.subject, cells.subject)
            index = self.rows.index[np.where(rows >= 0, rows, own_rows)]
        if "S" in columns:
            values["S"] = self.dropout_time[cells.subject]
        return pd.DataFrame(values, index=index, copy=False)

    def frame_of_moves(self, columns: Sequence[str], cells: Cells) -> pd.DataFrame:
        """The covariates of the move into each cell. In continuous time, a value holds from the
        row that gives it until the next one that does.
        """
        if not self.continuous:
            return self.frame_at(columns, cells)
        first = self.first_rows[cells.subject]
        rows, frame = first + cells.before().occasion, self.frame_at({"S"} & {*columns}, cells)
        for name in (name for name in columns if name != "S"):
            latest = np.maximum.accumulate(self._known(name) * np.arange(len(self.rows)))[rows]
            frame[name] = self._column_at(name, Cells(cells.subject, np.maximum(latest - first, 0)))
        if self.clock is not None and self.time in frame:
            start, step = self.clock[0][cells.subject], self.clock[1]
            ticked = start + step * np.floor((self.times[rows] - start) / step + 1e-9)
            held = frame[self.time].to_numpy(float)
            frame[self.time] = np.where(ticked >= start, np.maximum(held, ticked), held)
        return frame.set_axis(self.rows.index[rows])

    def constant_within(self, name: str) -> str | None:
        """'subject' or 'occasion', if the fitted data show that the column never changes in one."""
        if self.fitted is not None and name in self.fitted.rows:
            return self.fitted.constant_within(name)
        column = self.rows[name]
        known = column.notna().to_numpy()
        for axis, groups in [*self.cells._asdict().items()][: 2 - self.continuous]:
            example = _examples(known, groups, groups.max() + 1)
            # One value in each group is no evidence that the column is constant within groups.
            repeated = known.sum() > (example >= 0).sum() or known.all()
            if repeated and (column.array[example[groups[known]]] == column.array[known]).all():
                return axis
        return None

    def column_where_known(self, name: str, cells: Cells) -> Column:
        """The column at any cells, and empty where neither a row nor its constancy gives it."""
        column, rows = self.rows[name], self.row_of(cells)
        known = self._known(name)
        source = np.where(known[rows], rows, -1)
        if (source >= 0).all() or (axis := self.constant_within(name)) is None:
            return column.array.take(source, allow_fill=True)
        groups, wanted, own = getattr(self.cells, axis), getattr(cells, axis), np.flatnonzero(known)
        if axis == "occasion" and self.fitted is not None and name in self.fitted.rows:
            column = pd.concat([column, self.fitted.rows[name]])
            groups = np.append(groups, self.fitted.cells.occasion)
        example = _examples(column.notna().to_numpy(), groups, max(groups.max(), wanted.max()) + 1)
        # A new subject who breaks the pattern cannot be filled in from it.
        breaks = own[np.asarray(column.array[example[groups[own]]] != column.array[own], bool)]
        fillable = (source < 0) & ~np.isin(cells.subject, self.cells.subject[breaks])
        return column.array.take(np.where(fillable, example[wanted], source), allow_fill=True)

    def _column_at(self, name: str, cells: Cells) -> Column:
        if name == self.time and not self.in_sequence:
            return self.occasions.take(cells.occasion).array
        if name == self.time and self.continuous:
            return self.rows[name].array.take(self.row_of(cells))
        values = self.column_where_known(name, cells)
        if (unknown := np.asarray(values.isna())).any():
            lost = cells.take(unknown)
            times = self.times_at(lost) if self.continuous else self.occasions[lost.occasion]
            pairs = zip(self.subjects[lost.subject[:3]], times[:3], strict=True)
            raise InputError(
                f"Column '{name}' is needed but unknown at "
                f"{counted(len(lost.subject), 'occasion')} without a response, such as "
                f"{'; '.join(f'subject {s} at {t}' for s, t in pairs)}. Give its value there in "
                "rows with an empty response, or for a prediction set it with at."
            )
        return values

    def with_values(self, values: Mapping[str, object]) -> "Panel":
        """With some columns set to one value for everybody."""
        fitted = self.fitted and self.fitted.with_values(values)
        return replace(self, rows=self.rows.assign(**values), fitted=fitted) if values else self

    def keys(self, cells: Cells) -> ColumnsByName:
        """The user's own ids and times."""
        if self.in_sequence:
            times = self.rows[self.time].array.take(self.row_of(cells), allow_fill=True)
        else:
            times = self.occasions.take(cells.occasion).array
        return {self.subject: self.subjects.take(cells.subject).array, self.time: times}

    def tidy(self, cells: Cells, columns: ColumnsByName) -> pd.DataFrame:
        """Ids and times, then ``columns``, which give way to a user's column of the same name."""
        return pd.DataFrame(side_by_side(self.keys(cells), columns))
