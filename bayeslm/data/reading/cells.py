"""From rows of text cells to a typed frame. Text files and worksheets both come through here."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.aliases import Column
from bayeslm.arrays import Array
from bayeslm.data.names import loose_name
from bayeslm.data.reading.header import NUMBERS, Row, clean, split_header
from bayeslm.errors import InputError, name_rows, warn_all

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
_BLOCK_ROWS = 100_000
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_WHOLE = re.compile(r"-?[1-9]\d{0,17}|0", re.ASCII)


class Hints(NamedTuple):
    subject: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    na_values: tuple[str, ...] = ()

    @property
    def na_numbers(self) -> list[float]:
        """So that -99 also matches -99.0."""
        return pd.to_numeric(pd.Series(self.na_values), errors="coerce").dropna().tolist()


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


def _as_numbers(texts: list[str], mark: str) -> Array:
    drop = dict.fromkeys(map(ord, ".,'’ \u00a0\u202f")) | {ord(mark): ".", ord("−"): "-"}
    plain = [text.translate(drop) for text in texts]
    if all(text.lstrip("+-").isdigit() and len(text) < 19 for text in plain):
        return np.array([int(text) for text in plain], np.int64)
    return np.array([float(text) for text in plain])


class _Column:
    """A column as codes into its distinct cleaned values, so that each is examined once."""

    def __init__(self, name: str, cells: pd.Series, hints: Hints) -> None:
        raw_codes, raw = pd.factorize(cells)
        cleaned = pd.Series([clean(cell) for cell in raw.tolist()], dtype=object)
        codes, texts = pd.factorize(cleaned.mask(cleaned.isin([*MISSING, *hints.na_values])))
        self.name, self.codes, self.texts = name, codes[raw_codes], texts.tolist()
        self.marks = {
            mark for mark, form in NUMBERS.items() if all(map(form.fullmatch, self.texts))
        }
        if hints.subject is None:
            digits = all(text.isdigit() for text in self.texts)
            is_label = digits and not all(map(_WHOLE.fullmatch, self.texts))
        else:
            is_label = loose_name(name) == loose_name(hints.subject) and not all(
                map(_WHOLE.fullmatch, self.texts)
            )
        if is_label:  # As numbers, 007 and 7, or 1.1 and 1.10, would be one subject.
            self.marks = set()

    def typed(self, file_mark: str | None, na_numbers: list[float]) -> Column:
        marks = self.marks
        if len(marks) == 2:
            signs = {sign for text in self.texts for sign in ".," if sign in text}
            marks = (
                {file_mark}
                if file_mark in (".", ",")
                else {"."}
                if signs <= {file_mark and "."}
                else set()
            )
        values = _as_numbers(self.texts, next(iter(marks))) if marks else pd.Index(self.texts).array
        codes = self.codes
        if marks and na_numbers:
            codes = np.where(np.isin(codes, np.flatnonzero(np.isin(values, na_numbers))), -1, codes)
        return pd.api.extensions.take(values, codes, allow_fill=True)


def _refuse_total_row(text: pd.DataFrame, source: str) -> None:
    column, label = next((i, clean(cell)) for i, cell in text.iloc[-1].items() if clean(cell))
    if _TOTAL.fullmatch(label) and (text[column] == text[column].iloc[-1]).sum() == 1:
        raise InputError(
            f"Line {text.index[-1]} of {source} begins with '{label}', so it looks like a summary "
            "of the rows above, not a visit. Remove it."
        )


def typed_frame(
    rows: Iterable[Row], source: str, hints: Hints, point_is_usual: bool = True
) -> pd.DataFrame:
    """The index holds line numbers, so that later messages can point into the file."""
    names, below = split_header(rows, source, hints.subject)
    short, blocks = list[int](), []
    body = _regular(below, len(names), source, short)
    while block := list(itertools.islice(body, _BLOCK_ROWS)):
        blocks.append(
            pd.DataFrame([cells for _, cells in block], index=[line for line, _ in block])
        )
    if not blocks:
        raise InputError(f"{source} has a header but no rows.")
    if short:
        where = name_rows(pd.Index(short, name="line"))
        warn_all(
            [
                f"There are fewer fields than column names in {where} of {source}. The last are "
                "read as empty."
            ]
        )
    text = pd.concat(blocks)
    _refuse_total_row(text, source)
    columns = [_Column(name, text[i], hints) for i, name in enumerate(names)]

    # 1.234 and 1,234 can each be read two ways. Other columns may show which mark the file uses.
    shown = {mark for column in columns if len(column.marks) == 1 for mark in column.marks}
    mark = hints.decimal or (
        shown.pop() if len(shown) == 1 else "probably ." if point_is_usual and not shown else None
    )
    frame = pd.DataFrame(
        {i: column.typed(mark, hints.na_numbers) for i, column in enumerate(columns)},
        index=text.index.rename("line"),
    )
    return frame.set_axis([column.name for column in columns], axis=1)
