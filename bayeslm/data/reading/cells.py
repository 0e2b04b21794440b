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
from bayeslm.errors import InputError, name_rows
from bayeslm.type_names.arrays import Array, Bools

_BLOCK_ROWS = 100_000
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


class Cells(NamedTuple):
    names: list[str]
    columns: list[pa.ChunkedArray]
    lines: pd.Index

    def take(self, rows: Bools) -> "Cells":
        return Cells(self.names, [c.filter(pa.array(rows)) for c in self.columns], self.lines[rows])


def _regular(rows: Iterable[Row], width: int, source: str, short: list[int]) -> Iterator[Row]:
    for line, cells in rows:
        if len(cells) > width and any(map(clean, cells[width:])):
            raise InputError(
                f"Line {line} of {source} has {len(cells)} fields, but the header has {width}. "
                "Look for a decimal comma, or a delimiter in text that is not in quotes."
            )
        if len(cells) < width:
            short.append(line)
        yield line, cells if len(cells) == width else (cells + [""] * width)[:width]


def gather(names: list[str], rows: Iterable[Row], hints: Hints) -> Cells:
    """Rows of any length, as columns."""
    short, lines, blocks = list[int](), list[Array](), []
    body = _regular(rows, len(names), hints.source, short)
    while block := list(itertools.islice(body, _BLOCK_ROWS)):
        lines.append(np.array([line for line, _ in block]))
        blocks.append([pa.array([row[i] for _, row in block]) for i in range(len(names))])
    if not blocks:
        raise InputError(f"{hints.source} has a header but no rows.")
    if short:
        hints.remarks.announce(
            f"There are fewer fields than column names in {name_rows(pd.Index(short, name='line'))} "
            f"of {hints.source}. The last are read as empty."
        )
    columns = [pa.chunked_array(chunks) for chunks in zip(*blocks, strict=True)]
    return Cells(names, columns, pd.Index(np.concatenate(lines), name="line"))


def _refuse_total_row(cells: Cells, source: str) -> None:
    column = next(column for column in cells.columns if clean(column[-1].as_py()))
    label = clean(column[-1].as_py())
    if _TOTAL.fullmatch(label) and pc.sum(pc.equal(column, column[-1])).as_py() == 1:
        raise InputError(
            f"Line {cells.lines[-1]} of {source} begins with '{label}', so it looks like a summary "
            "of the rows above, not a visit. Remove it."
        )


def _without_empty_rows(cells: Cells) -> Cells:
    empty = np.arange(len(cells.lines))
    for column in cells.columns:
        some = column if len(empty) == len(column) else column.take(empty)
        empty = empty[np.array(pc.equal(cleaned(some), ""), bool)]
        if not len(empty):
            return cells
    return cells.take(~np.isin(np.arange(len(cells.lines)), empty))


def _typed(cells: Cells, hints: Hints, style: Style, shown: set[str]) -> pd.DataFrame:
    """``shown`` gains the decimal marks that some column leaves no doubt about."""
    columns = [TextColumn(*pair, hints) for pair in zip(cells.names, cells.columns, strict=True)]
    # 1.234 and 1,234 can each be read two ways. Other columns may show which mark the file uses.
    shown |= {mark for column in columns if len(column.marks) == 1 for mark in column.marks}
    mark = hints.decimal or (next(iter(shown)) if len(shown) == 1 else None)
    style = style._replace(point_is_usual=style.point_is_usual and not shown)
    # A file that has "NA" among numbers quotes its missing values too.
    missing = {word for column in columns if column.marks for word in column.quoted_words()}
    values = {i: c.typed(mark, cells.lines, missing, style) for i, c in enumerate(columns)}
    return pd.DataFrame(values, index=cells.lines, copy=False).set_axis(cells.names, axis=1)


def typed_frame(cells: Cells, hints: Hints, style: Style) -> pd.DataFrame:
    """The index holds line numbers, so that later messages can point into the file."""
    hints.check_columns(
        cells.names,
        lambda code: any(pc.index(cleaned(c), code).as_py() >= 0 for c in cells.columns),
    )
    cells, shown = _without_empty_rows(cells), set[str]()
    _refuse_total_row(cells, hints.source)
    if (
        hints.where
    ):  # The rows that are kept decide the types, as they would in a file of their own.
        whole = _typed(cells, hints._replace(remarks=Remarks()), style, shown)
        cells = cells.take(rows_where(whole, hints))
    return _typed(cells, hints, style, shown)
