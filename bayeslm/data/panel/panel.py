"""A validated panel: the rows of the data, and the timeline that they lie on."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayeslm.data.columns import as_numbers
from bayeslm.data.names import side_by_side
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.covariates import Constancy, Covariates
from bayeslm.data.panel.real_time import RealTime
from bayeslm.data.panel.timeline import Timeline
from bayeslm.errors import InputError, counted, name_rows, spelt
from bayeslm.type_names.aliases import Column, ColumnsByName, Label
from bayeslm.type_names.arrays import Array, Bools, Floats, Ints


class Switched(NamedTuple):
    """A covariate that takes another value, for each subject from some occasion on."""

    column: str
    value: Label
    since: Ints


class Pace(Protocol):
    """In continuous time: how the time advances as a covariate of the moves and the exits."""

    def followed(self, panel: "Panel") -> "Panel":
        """The panel with the further occasions that this needs, and their ``move_times``."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Panel:
    subject: str
    time: str
    subjects: pd.Index
    occasions: pd.Index
    in_sequence: bool  # whether each subject's occasions are numbered, and have times of their own
    timeline: Timeline
    weights: Floats  # of the subjects
    rows: pd.DataFrame  # sorted by subject and occasion; everybody has at least one
    cells: Cells  # of the rows
    observed: Bools  # of the rows: whether any response is there
    sources: Ints  # of the rows: their positions in the long frame that they came from
    dropout: str | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    fitted: "Panel | None" = None  # for other subjects: the panel that the model learnt from
    pace: Pace | None = None
    switched: Switched | None = None
    carried: tuple[str, ...] = ()  # the covariates whose last value stands wherever they have none

    @property
    def continuous(self) -> bool:
        return isinstance(self.timeline, RealTime)

    @property
    def real_time(self) -> RealTime:
        """The timeline, where it is known to be in continuous time."""
        assert isinstance(self.timeline, RealTime)
        return self.timeline

    @property
    def lengths(self) -> Ints:
        """The position of each subject's last response, counted from 1, or 0 if they have none."""
        return self.timeline.visited

    @property
    def visits(self) -> Cells:
        """The cells with a response."""
        return self.cells if self.observed.all() else self.cells.take(self.observed)

    @cached_property
    def in_study(self) -> Cells:
        """The occasions up to each subject's last response. In continuous time, their rows."""
        if self.continuous:
            return self.cells.take(self.cells.occasion < self.lengths[self.cells.subject])
        return Cells.up_to(self.lengths)

    def visit_numbers(self, cells: Cells) -> Ints:
        """The occasions of cells that have a row. In continuous time, only the rows are counted."""
        if self.continuous:
            return self.cells.latest(cells) - self.first_rows[cells.subject]
        return cells.occasion

    @cached_property
    def dropout_time(self) -> Array:
        """S for each subject. One with no response has the earliest S of the others."""
        if self.dropout is not None:
            values = self.per_subject(self.dropout, "dropout")
            return values.astype(np.int64) if (values % 1 == 0).all() else values
        times: Array = self.real_time.last_visit_times if self.continuous else self.lengths
        responded = self.lengths > 0
        if responded.all():
            return times
        earliest = times[responded].min() if self.fitted is None else self.fitted.dropout_time.min()
        return np.where(responded, times, earliest)

    @cached_property
    def first_rows(self) -> Ints:
        return np.searchsorted(self.cells.subject, np.arange(len(self.subjects)))

    @property
    def occasion_name(self) -> str:
        if self.continuous:
            return "visit"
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

    def take(self, subjects: Ints) -> "Panel":
        """Some of the subjects, in that order. What is constant is still judged from them all."""
        own = Cells.up_to(np.bincount(self.cells.subject)[subjects])
        rows = self.first_rows[subjects][own.subject] + own.occasion
        switched = self.switched
        if switched is not None:
            switched = switched._replace(since=switched.since[subjects])
        return replace(
            self,
            subjects=self.subjects[subjects],
            timeline=self.timeline.take(subjects),
            weights=self.weights[subjects],
            rows=self.rows.iloc[rows],
            cells=Cells(own.subject, self.cells.occasion[rows]),
            observed=self.observed[rows],
            sources=self.sources[rows],
            fitted=self.fitted or self,
            switched=switched,
        )

    def without(self, left_out: Bools) -> "Panel":
        """As if the marked subjects had never been in the data."""
        if not left_out.any():
            return self
        return replace(self.take(np.flatnonzero(~left_out)), fitted=self.fitted)

    def with_values(self, values: Mapping[str, object]) -> "Panel":
        """With some columns set to one value for everybody."""
        if not values:
            return self
        fitted = None if self.fitted is None else self.fitted.with_values(values)
        return replace(self, rows=self.rows.assign(**values), fitted=fitted)

    def row_of(self, cells: Cells) -> Ints:
        """The position of each cell's row, or -1."""
        return self.cells.position_of(cells)

    @cached_property
    def covariates(self) -> Covariates:
        return Covariates(
            rows=self.rows,
            cells=self.cells,
            n_subjects=len(self.subjects),
            shares_occasions=not self.continuous,
            learnt=None if self.fitted is None else self.fitted.covariates,
        )

    def constant_within(self, name: str) -> Constancy:
        """'subject' or 'occasion', if the fitted data show that the column never changes in one."""
        return self.covariates.constant_within(name)

    def frame_of_rows(self, columns: Sequence[str], which: Bools) -> pd.DataFrame:
        """Some columns, and S if it is among them, in the marked rows."""
        frame = self.rows[[name for name in columns if name != "S"]]
        if not which.all():
            frame = frame[which]
        if "S" in columns:
            frame = frame.assign(S=self.dropout_time[self.cells.subject[which]])
        if self.switched is not None:
            frame = self._with_switch(frame, self.cells.take(which))
        return frame

    def frame_at(self, columns: Collection[str], cells: Cells) -> pd.DataFrame:
        """The covariates of responses at any cells, and empty where they are unknown."""
        values = {name: self._given(name, cells) for name in columns if name != "S"}
        return self._framed(values, columns, cells)

    def frame_of_moves(self, columns: Sequence[str], cells: Cells) -> pd.DataFrame:
        """The covariates of the move into each cell, or of the first state."""
        source = self.timeline.source_of_moves(cells)
        return self._held_frame(columns, cells, source, reaches_back=self.continuous)

    def frame_of_exits(self, columns: Sequence[str], cells: Cells) -> pd.DataFrame:
        """The covariates of leaving on the way to each cell."""
        source = self.timeline.source_of_exits(cells)
        return self._held_frame(columns, cells, source, reaches_back=True)

    def _held_frame(
        self, columns: Sequence[str], cells: Cells, source: Cells, reaches_back: bool
    ) -> pd.DataFrame:
        entry = self.timeline.entry if reaches_back else None
        values: ColumnsByName = {}
        for name in columns:
            if name == self.time and self.continuous and self.real_time.move_times is not None:
                values[name] = self.real_time.move_times[cells.numbers(self.real_time.sizes)]
            elif name == self.time and not self.in_sequence:
                values[name] = self._given(name, source)
            elif name != "S":
                values[name] = self.covariates.held(name, source, entry)
                self.refuse_unknown(name, source.take(np.asarray(values[name].isna())))
        return self._framed(values, columns, source)

    def _given(self, name: str, cells: Cells) -> Column:
        if name == self.time and (self.continuous or not self.in_sequence):
            return self.times_of(cells)
        if name in (self.fitted or self).carried:
            return self.covariates.held(name, cells)
        return self.covariates.given(name, cells)

    def _framed(
        self, values: ColumnsByName, columns: Collection[str], cells: Cells
    ) -> pd.DataFrame:
        """With S, and labelled by the subject's nearest row, which an error can then name."""
        index: pd.Index = pd.RangeIndex(len(cells.subject))
        if values:
            rows = self.cells.latest(cells)
            index = self.rows.index[np.where(rows >= 0, rows, self.first_rows[cells.subject])]
        if "S" in columns:
            values = values | {"S": self.dropout_time[cells.subject]}
        return self._with_switch(pd.DataFrame(values, index=index, copy=False), cells)

    def _with_switch(self, frame: pd.DataFrame, cells: Cells) -> pd.DataFrame:
        if self.switched is None or self.switched.column not in frame:
            return frame
        name, value, since = self.switched
        return frame.assign(
            **{name: frame[name].mask(cells.occasion >= since[cells.subject], value)}
        )

    def name_cells(self, cells: Cells) -> str:
        """The first few, in words."""
        few = cells.take(slice(3))
        times = self.real_time.times_at(few) if self.continuous else self.occasions[few.occasion]
        pairs = zip(self.subjects[few.subject], times.tolist(), strict=True)
        return "; ".join(f"subject {subject} at {spelt(time)}" for subject, time in pairs)

    def unknown_in_words(self, name: str, cells: Cells) -> str:
        return (
            f"Column '{name}' is needed but unknown at {counted(len(cells.subject), 'occasion')} "
            f"without a response, such as {self.name_cells(cells)}. Give its value there in rows "
            "with an empty response, or for a prediction set it with at."
        )

    def refuse_unknown(self, name: str, cells: Cells) -> None:
        if len(cells.subject):
            raise InputError(self.unknown_in_words(name, cells))

    def times_of(self, cells: Cells) -> Column:
        """The user's own times. In a sequence, a visit that never happened has none."""
        if not self.in_sequence:
            return self.occasions.take(cells.occasion).array
        own = self.rows[self.time].array.take(self.row_of(cells), allow_fill=True)
        if not self.continuous or not own.isna().any():
            return own
        times = self.real_time.times_at(cells)
        is_whole = self.rows[self.time].dtype.kind in "iu" and (times % 1 == 0).all()
        return pd.Series(times.astype(np.int64) if is_whole else times).array

    def tidy(self, cells: Cells, columns: ColumnsByName) -> pd.DataFrame:
        """Ids and times, then ``columns``, which give way to a user's column of the same name."""
        keys = {
            self.subject: self.subjects.take(cells.subject).array,
            self.time: self.times_of(cells),
        }
        return pd.DataFrame(side_by_side(keys, columns))
