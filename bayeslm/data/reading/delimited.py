"""Reading CSV and TSV: by Arrow where each line is one full row, and otherwise row by row."""

import itertools
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from bayeslm.data.reading.cells import TextTable, gather, typed_frame
from bayeslm.data.reading.frames import remark_on_encoding
from bayeslm.data.reading.header import Row, split_header
from bayeslm.data.reading.hints import Hints
from bayeslm.data.reading.text import Text
from bayeslm.data.reading.values import Style


def _count_lines(content: bytes, start: int) -> int:
    """The number of lines from ``start`` on, whichever of the three line endings they have."""
    ends = content.count(b"\n", start)
    if content.find(b"\r", start) >= 0:
        ends += content.count(b"\r", start) - content.count(b"\r\n", start)
    return ends if content.endswith((b"\n", b"\r")) else ends + 1


def _split_at_once(text: Text, names: list[str], first: Row) -> TextTable | None:
    """The rows from ``first`` on, or None if Arrow might split them otherwise than Python does."""
    first_line, _ = first
    content = text.content
    start = text.start_of(first_line)
    padded_quotes = content.find(b'"', start) >= 0 and any(
        content.find(f'{edge} "'.encode(), start) >= 0 for edge in (text.delimiter, " ", "\n", "\r")
    )
    if text.delimiter == " " or padded_quotes:
        return None
    keys = [str(i) for i in range(len(names))]
    try:
        table = csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[start:]),
            csv.ReadOptions(column_names=keys, use_threads=False),
            csv.ParseOptions(
                delimiter=text.delimiter, ignore_empty_lines=False, newlines_in_values=True
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != _count_lines(content, start):
        return None
    return TextTable(
        names, table.columns, pd.RangeIndex(first_line, first_line + len(table), name="line")
    )


def read_delimited(path: Path, hints: Hints) -> pd.DataFrame:
    """A text file as a frame, whose index holds line numbers."""
    text = Text.of(path.read_bytes(), hints.source, hints.encoding)
    names, rows = split_header(text.rows(hints.remarks), hints.source, hints.subject, hints.remarks)
    first = list(itertools.islice(rows, 1))
    cells = _split_at_once(text, names, first[0]) if first else None
    if cells is None:
        cells = gather(names, itertools.chain(first, rows), hints)
    style = Style(point_is_usual=text.delimiter != ";", is_quoted=text.is_quoted)
    frame = typed_frame(cells, hints, style)
    if text.guessed_encoding:
        remark_on_encoding(frame, text.guessed_encoding, hints)
    return frame
