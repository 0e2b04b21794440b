"""Excel and OpenDocument workbooks."""

import datetime
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bayeslm.data.reading.binary.xlsx import SheetFaults, faults_by_sheet
from bayeslm.data.reading.cells import gather, typed_frame
from bayeslm.data.reading.header import HEAD_ROWS, TYPED, split_header
from bayeslm.data.reading.hints import Hints
from bayeslm.data.reading.values import Style
from bayeslm.errors import Caution, InputError, check_choice, listing

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

Corner = tuple[int, int]  # row and column, from 0
RowsByLine = dict[int, list[str]]  # Lines count from 1, and empty ones are left out.


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else TYPED + repr(value)
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def _choose_sheet(path: Path, hints: Hints, faults: dict[str, SheetFaults]) -> "CalamineSheet":
    """The worksheet with the data. If the user names one, no other is loaded."""
    from python_calamine import CalamineWorkbook, PasswordError

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
    except PasswordError:
        raise InputError(f"{hints.source} has a password. Save a copy without one.") from None
    names = book.sheet_names
    if hints.sheet is not None:
        check_choice("sheet", hints.sheet, names)
        names = [hints.sheet]
    sheets = {}
    first_cells = {}
    for name in names:
        if name in faults and faults[name].stray_cells:
            raise InputError(
                f"Sheet '{name}' of {hints.source} has a value far from its table, in "
                f"{listing(faults[name].stray_cells)}. Delete it, or pick another sheet (--sheet)."
            )
        sheet = sheets[name] = book.get_sheet_by_name(name)
        if sheet.height:
            first_cells[name] = [cell for row in sheet.to_python(nrows=HEAD_ROWS) for cell in row]
    if hints.sheet is not None:
        return sheets[hints.sheet]
    return sheets[hints.choose(first_cells)]


def _filled_rows(sheet: "CalamineSheet") -> RowsByLine:
    rows = {}
    for line, values in enumerate(sheet.to_python(skip_empty_area=False), start=1):
        if values.count("") < len(values):
            rows[line] = [_cell_text(value) for value in values]
    return rows


def _fill_merged(
    rows: RowsByLine, merged: list[tuple[Corner, Corner]], first_line: int
) -> set[int]:
    """Copy each cell that is merged downwards into its other rows. Returns the columns filled."""
    filled = set()
    for (top, column), (bottom, _) in merged:
        top_line = top + 1
        top_row = rows.get(top_line, [])
        if top_line < first_line or top == bottom or column >= len(top_row) or not top_row[column]:
            continue
        filled.add(column)
        for line in range(top_line + 1, bottom + 2):
            if line in rows:
                rows[line][column] = top_row[column]
    return filled


def read_workbook(path: Path, hints: Hints) -> pd.DataFrame:
    """One worksheet as a frame. Its cells are typed as those of a text file are."""
    faults = faults_by_sheet(path, hints.source) if zipfile.is_zipfile(path) else {}
    sheet = _choose_sheet(path, hints, faults)
    rows = _filled_rows(sheet)
    names, below_header = split_header(rows.items(), hints.source, hints.subject, hints.remarks)
    body = list(below_header)
    if body:
        first_line, _ = body[0]
        filled = _fill_merged(rows, sheet.merged_cell_ranges or [], first_line)
        for name in (names[i] for i in sorted(filled) if i < len(names)):
            sentence = f"Each merged cell in column '{name}' was read as the value of all its rows."
            hints.remarks.add("warning", Caution("merged_cells", sentence), [name])
    if sheet.name in faults and (errors := faults[sheet.name].formula_errors):
        sentence = (
            f"{hints.source} has cells with formula errors, which are read as missing: "
            f"{listing([error.description for error in errors])}."
        )
        columns = {error.column for error in errors}
        affected = [name for i, name in enumerate(names) if i in columns]
        hints.remarks.announce(Caution("formula_errors", sentence), affected)
    return typed_frame(gather(names, body, hints), hints, Style())
