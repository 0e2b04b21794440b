"""The value of a column at any cell, with or without a row."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from bayeslm.data.panel.cells import Cells
from bayeslm.type_names.aliases import Column
from bayeslm.type_names.arrays import Bools, Ints

Constancy = Literal["subject", "occasion"] | None


def _examples(known: Bools, groups: Ints, size: int) -> Ints:
    """For each group, its last row that is known, or -1."""
    example = np.full(size, -1)
    example[groups[known]] = np.flatnonzero(known)
    return example


def is_constant_within(column: pd.Series, groups: Ints) -> bool:
    """Whether the rows show that the column never changes within a group."""
    known = column.notna().to_numpy()
    example = _examples(known, groups, groups.max() + 1)
    # One value in each group is no evidence.
    repeated = known.sum() > (example >= 0).sum() or known.all()
    return bool(repeated and (column.array[example[groups[known]]] == column.array[known]).all())


@dataclass(frozen=True, eq=False)
class Covariates:
    """A panel's rows. For new subjects, ``learnt`` is the fitted data, which say what is constant."""

    rows: pd.DataFrame
    cells: Cells
    n_subjects: int
    shares_occasions: bool  # whether an occasion is the same time for everybody
    learnt: "Covariates | None" = None
    _constancy: dict[str, Constancy] = field(default_factory=dict, init=False)

    def constant_within(self, name: str) -> Constancy:
        """'subject' or 'occasion', if the fitted data show that the column never changes in one."""
        if self.learnt is not None and name in self.learnt.rows:
            return self.learnt.constant_within(name)
        if name not in self._constancy:
            column = self.rows[name]
            found: Constancy = None
            if is_constant_within(column, self.cells.subject):
                found = "subject"
            elif self.shares_occasions and is_constant_within(column, self.cells.occasion):
                found = "occasion"
            self._constancy[name] = found
        return self._constancy[name]

    def _giving(self, name: str) -> tuple[Ints, Cells]:
        """The rows that give a value, and their cells."""
        rows = np.flatnonzero(self.rows[name].notna())
        return rows, self.cells.take(rows)

    def given(self, name: str, cells: Cells) -> Column:
        """The column at any cells, and empty where neither a row nor its constancy gives it."""
        column = self.rows[name]
        rows, giving = self._giving(name)
        source = np.append(rows, -1)[giving.position_of(cells)]
        if (source >= 0).all() or self.constant_within(name) is None:
            return column.array.take(source, allow_fill=True)
        if self.constant_within(name) == "subject":
            groups = self.cells.subject
            example = np.append(rows, -1)[giving.first_of_each(self.n_subjects)]
            usual = example[cells.subject]
        else:
            groups = self.cells.occasion
            if self.learnt is not None and name in self.learnt.rows:
                column = pd.concat([column, self.learnt.rows[name]])
                groups = np.append(groups, self.learnt.cells.occasion)
            size = max(groups.max(), cells.occasion.max()) + 1
            example = _examples(column.notna().to_numpy(), groups, size)
            usual = example[cells.occasion]
        # From a row that breaks the pattern, that subject's values are known only where given.
        breaks = np.asarray(column.array[example[groups[rows]]] != column.array[rows], bool)
        follows_pattern = giving.take(breaks).latest(cells) < 0
        source = np.where((source < 0) & follows_pattern, usual, source)
        return column.array.take(source, allow_fill=True)

    def held(self, name: str, cells: Cells, entry: Ints | None = None) -> Column:
        """As ``given``, but a value holds until the next row that gives one.

        Given each subject's ``entry``, their first value also stands for the time before it.
        """
        values = self.given(name, cells)
        unknown = np.asarray(values.isna())
        # A column such as the year belongs to its occasion, and would be wrong at a later one.
        if not unknown.any() or self.constant_within(name) == "occasion":
            return values
        rows, giving = self._giving(name)
        lacking = cells.take(unknown)
        source = giving.latest(lacking)
        if entry is not None:
            early = (source < 0) & (lacking.occasion <= entry[lacking.subject])
            source[early] = giving.first_of_each(self.n_subjects)[lacking.subject[early]]
        values = values.copy()
        values[unknown] = self.rows[name].array.take(np.append(rows, -1)[source], allow_fill=True)
        return values
