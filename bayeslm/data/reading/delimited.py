"""Reading CSV and TSV: by Arrow where each line is one full row, and otherwise row by row."""

import itertools
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from bayeslm.data.reading.cells import Cells, gather, typed_frame
from bayeslm.data.reading.frames import remark_on_encoding
from bayeslm.data.reading.header import Row, split_header
from bayeslm.data.reading.hints import Hints
from bayeslm.data.reading.text import Text
from bayeslm.data.reading.values import Style


def _count_lines(content: bytes, start: int) -> int:
    ends = content.count(b"\n", start)
    if content.find(b"\r", start) >= 0:
        ends += content.count(b"\r", start) - content.count(b"\r\n", start)
    return ends + (not content.endswith((b"\n", b"\r")))


def _split_at_once(text: Text, names: list[str], first: Row) -> Cells | None:
    """The rows from ``first`` on, or None if Arrow might split them otherwise than Python does."""
    content, start = text.content, text.start_of(first[0])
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
    return Cells(names, table.columns, pd.RangeIndex(first[0], first[0] + len(table), name="line"))


def read_delimited(path: Path, hints: Hints) -> pd.DataFrame:
    text = Text.of(path.read_bytes(), hints.source, hints.encoding)
    names, rows = split_header(text.rows(hints.remarks), hints.source, hints.subject, hints.remarks)
    first = list(itertools.islice(rows, 1))
    cells = _split_at_once(text, names, first[0]) if first else None
    style = Style(text.delimiter != ";", text.is_quoted)
    frame = typed_frame(cells or gather(names, itertools.chain(first, rows), hints), hints, style)
    if text.guessed_encoding:
        remark_on_encoding(frame, text.guessed_encoding, hints)
    return frame
