"""Excel and OpenDocument workbooks."""

import datetime
import re
import zipfile
from pathlib import Path

import pandas as pd

from bayeslm.data.reading.cells import gather, typed_frame
from bayeslm.data.reading.header import HEAD_ROWS, TYPED, split_header
from bayeslm.data.reading.hints import Hints
from bayeslm.data.reading.values import Style
from bayeslm.errors import InputError, listing
from bayeslm.limits import check_limit

Corner = tuple[int, int]  # row and column, from 0


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else TYPED + repr(value)
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def _formula_errors(path: Path, source: str) -> list[str]:
    """The reader shows an error cell as an empty one."""
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        check_limit("file bytes", size, f"Unpacked, {source}")
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/sheet")]
        cell = rb'<c r="(\w+)"[^>]* t="e"[^>]*>(?:<f.{0,2000}?)?<v>(#[^<]*)</v>'
        return [
            f"{match[2].decode()} in {match[1].decode()}"
            for name in sheets
            for match in re.finditer(cell, archive.read(name))
            if match[2] != b"#N/A"
        ]


def _column_of(error: str) -> int:
    number = 0
    for letter in error.rpartition(" ")[2].rstrip("0123456789"):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _fill_merged(
    rows: list[list[str]], merged: list[tuple[Corner, Corner]], first: int
) -> set[int]:
    """A cell that is merged downwards stands in each of its rows. Returns the columns filled."""
    filled = set()
    for (top, left), (bottom, _) in merged:
        if first <= top < min(bottom, len(rows)) and left < len(rows[top]) and rows[top][left]:
            filled.add(left)
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left] if any(row) else ""
    return filled


def read_workbook(path: Path, hints: Hints) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook, PasswordError

    source, remarks = hints.source, hints.remarks
    errors = _formula_errors(path, source) if zipfile.is_zipfile(path) else []
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
    except PasswordError:
        raise InputError(f"{source} has a password. Save a copy without one.") from None
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    heads = {
        name: [cell for row in sheet.to_python(nrows=HEAD_ROWS) for cell in row]
        for name, sheet in sheets.items()
        if sheet.height
    }
    sheet = sheets[hints.choose(heads)]
    rows = [list(map(_cell_text, row)) for row in sheet.to_python(skip_empty_area=False)]
    names, below = split_header(enumerate(rows, start=1), source, hints.subject, remarks)
    body = list(below)
    merged = (sheet.merged_cell_ranges or []) if body else []
    for i in sorted(_fill_merged(rows, merged, body[0][0] - 1 if body else 0)):
        for name in names[i : i + 1]:
            text = f"Each merged cell in column '{name}' was read as the value of all its rows."
            remarks.add("warning", text, [name])
    if errors:
        remarks.announce(
            f"{source} has cells with formula errors, which are read as missing: {listing(errors)}.",
            [names[i] for i in set(map(_column_of, errors)) if 0 <= i < len(names)],
        )
    return typed_frame(gather(names, body, hints), hints, Style())
