"""From columns of text cells to a typed frame. Text files and worksheets both come through here."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayeslm.data.reading.header import Row, clean
from bayeslm.data.reading.hints import Hints
from bayeslm.data.reading.selection import rows_where
from bayeslm.data.reading.values import Style, TextColumn, cleaned
from bayeslm.data.remarks import Remarks
from bayeslm.errors import Caution, InputError, name_rows
from bayeslm.type_names.arrays import Array, Bools

_BLOCK_ROWS = 100_000
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


class TextTable(NamedTuple):
    """A file's rows under its header, as columns of text."""

    names: list[str]
    columns: list[pa.ChunkedArray]
    lines: pd.Index  # where each row is in the file

    def take(self, rows: Bools) -> "TextTable":
        columns = [column.filter(pa.array(rows)) for column in self.columns]
        return TextTable(self.names, columns, self.lines[rows])


def _of_equal_length(
    rows: Iterable[Row], width: int, source: str, short_lines: list[int]
) -> Iterator[Row]:
    """The rows, each with ``width`` cells. Those that had fewer are added to ``short_lines``."""
    for line, cells in rows:
        if len(cells) > width and any(map(clean, cells[width:])):
            raise InputError(
                f"Line {line} of {source} has {len(cells)} fields, but the header has {width}. "
                "Look for a decimal comma, or a delimiter in text that is not in quotes."
            )
        if len(cells) < width:
            short_lines.append(line)
        yield line, cells if len(cells) == width else (cells + [""] * width)[:width]


def gather(names: list[str], rows: Iterable[Row], hints: Hints) -> TextTable:
    """Rows of any length, as columns."""
    short_lines: list[int] = []
    lines: list[Array] = []
    blocks = []
    body = _of_equal_length(rows, len(names), hints.source, short_lines)
    while block := list(itertools.islice(body, _BLOCK_ROWS)):
        lines.append(np.array([line for line, _ in block]))
        blocks.append(
            [pa.array([row[i] for _, row in block], pa.string()) for i in range(len(names))]
        )
    if not blocks:
        raise InputError(f"{hints.source} has a header but no rows.")
    if short_lines:
        sentence = (
            "There are fewer fields than column names in "
            f"{name_rows(pd.Index(short_lines, name='line'))} of {hints.source}. The last are read "
            "as empty."
        )
        hints.remarks.announce(Caution("short_rows", sentence))
    columns = [pa.chunked_array(chunks) for chunks in zip(*blocks, strict=True)]
    return TextTable(names, columns, pd.Index(np.concatenate(lines), name="line"))


def _refuse_total_row(cells: TextTable, source: str) -> None:
    """Refuse a last row that begins with a word such as Total."""
    column = next(column for column in cells.columns if clean(column[-1].as_py()))
    label = clean(column[-1].as_py())
    if _TOTAL.fullmatch(label) and pc.sum(pc.equal(column, column[-1])).as_py() == 1:
        raise InputError(
            f"Line {cells.lines[-1]} of {source} begins with '{label}', so it looks like a summary "
            "of the rows above, not a visit. Remove it."
        )


def _without_empty_rows(cells: TextTable) -> TextTable:
    empty = np.arange(len(cells.lines))
    for column in cells.columns:
        some = column if len(empty) == len(column) else column.take(empty)
        empty = empty[np.array(pc.equal(cleaned(some), ""), bool)]
        if not len(empty):
            return cells
    return cells.take(~np.isin(np.arange(len(cells.lines)), empty))


def _typed(cells: TextTable, hints: Hints, style: Style, sure_marks: set[str]) -> pd.DataFrame:
    """The table as a frame. ``sure_marks`` gains each decimal mark that a column leaves no doubt of."""
    columns = [
        TextColumn(name, column, hints)
        for name, column in zip(cells.names, cells.columns, strict=True)
    ]
    # 1.234 and 1,234 can each be read two ways. Other columns may show which mark the file uses.
    for column in columns:
        if len(column.marks) == 1:
            sure_marks |= column.marks
    mark = hints.decimal
    if not mark and len(sure_marks) == 1:
        (mark,) = sure_marks
    if sure_marks:
        style = style._replace(point_is_usual=False)
    # A file that has "NA" among numbers quotes its missing values too.
    missing = {word for column in columns if column.marks for word in column.quoted_words()}
    values = {
        i: column.typed(mark, cells.lines, missing, style) for i, column in enumerate(columns)
    }
    return pd.DataFrame(values, index=cells.lines, copy=False).set_axis(cells.names, axis=1)


def typed_frame(cells: TextTable, hints: Hints, style: Style) -> pd.DataFrame:
    """The table as numbers and words. Its index holds line numbers, for later messages."""

    def is_a_cell(text: str) -> bool:
        return any(pc.index(cleaned(column), text).as_py() >= 0 for column in cells.columns)

    hints.check_columns(cells.names, is_a_cell)
    cells = _without_empty_rows(cells)
    _refuse_total_row(cells, hints.source)
    sure_marks: set[str] = set()
    if hints.where:
        # The rows that are kept decide the types, as they would in a file of their own.
        whole = _typed(cells, hints._replace(remarks=Remarks()), style, sure_marks)
        cells = cells.take(rows_where(whole, hints))
    return _typed(cells, hints, style, sure_marks)
