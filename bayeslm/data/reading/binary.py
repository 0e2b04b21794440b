"""Workbooks, the statistical packages' files, and Parquet."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import pandas as pd

from bayeslm.data.names import loose_name
from bayeslm.data.reading.cells import Hints, typed_frame
from bayeslm.data.reading.formats import UNPACKERS
from bayeslm.data.reading.header import HEAD_ROWS
from bayeslm.errors import InputError, check_choice, listing, warn_all
from bayeslm.limits import LIMITS, check_limit

Reader = Callable[[Path, Hints], pd.DataFrame]


def _choose(path: Path, tables: dict[str, Iterable[object]], hints: Hints) -> str:
    """The table that is asked for, or the only one, or the only one that mentions the subject column."""
    if hints.sheet is not None:
        check_choice("sheet", hints.sheet, tables)
        return hints.sheet
    wanted = loose_name(hints.subject)
    names = [name for name, cells in tables.items() if wanted in map(loose_name, cells)] or list(
        tables
    )
    if len(names) != 1:
        advice = f" ({listing(names)}). Pick one with sheet (--sheet)." if names else "."
        raise InputError(f"{path} holds {len(names) or 'no'} tables{advice}")
    return names[0]


def _cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, float):
        return f"{value:.17e}"  # A form that cannot be taken for a number with grouped thousands.
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_limit(
            "file bytes", sum(entry.file_size for entry in archive.infolist()), f"Unpacked, {path}"
        )
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/sheet")]
        cell = rb'<c r="(\w+)"[^>]* t="e"[^>]*>(?:<f.{0,2000}?)?<v>(#[^<]*)</v>'
        errors = [
            f"{m[2].decode()} in {m[1].decode()}"
            for name in sheets
            for m in re.finditer(cell, archive.read(name))
        ]
    # The reader shows an error cell as an empty one.
    if errors := [error for error in errors if not error.startswith("#N/A")]:
        warn_all(
            [f"{path} has cells with formula errors, which are read as missing: {listing(errors)}."]
        )


def _read_workbook(path: Path, hints: Hints) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        _check_archive(path)
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    heads = {
        name: [c for row in sheet.to_python(nrows=HEAD_ROWS) for c in row]
        for name, sheet in sheets.items()
        if sheet.height
    }
    rows = sheets[_choose(path, dict(heads), hints)].to_python(skip_empty_area=False)
    cells = ((line, [_cell_text(value) for value in row]) for line, row in enumerate(rows, start=1))
    return typed_frame(cells, str(path), hints)


def _numbered(frame: pd.DataFrame, hints: Hints) -> pd.DataFrame:
    """Rows counted from 1, as those packages show them."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    codes = [*hints.na_values, *hints.na_numbers]
    frame = frame.mask(frame.isin(codes)) if codes else frame
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).rename(columns=str)


def _read_statistical(function: str, path: Path, hints: Hints) -> pd.DataFrame:
    import pyreadstat

    options = {"encoding": hints.encoding} if hints.encoding else {}
    frame, about = getattr(pyreadstat, function)(str(path), **options)
    labels = about.variable_value_labels or {}
    if coded := [
        name
        for name in labels
        if name in frame
        and frame[name].isin(list(labels[name])).any()
        and frame[name].nunique() > 2
    ]:
        warn_all(
            [
                f"In {path}, {listing(coded)} has value labels and is read as its numeric codes. "
                f"For a factor, write C({coded[0]})."
            ]
        )
    return _numbered(frame, hints)


def _read_r(path: Path, hints: Hints) -> pd.DataFrame:
    import rdata

    raw = path.read_bytes()
    for magic, unpack in UNPACKERS.items():
        if raw.startswith(magic):
            with unpack(path) as file:
                size = 0
                while size <= LIMITS["file bytes"] and (block := file.read(2**24)):
                    size += len(block)
            check_limit("file bytes", size, f"Unpacked, {path}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of every class that it reads as its base class.
        found = (
            rdata.read_rda(path)
            if path.suffix.lower() != ".rds"
            else {path.stem: rdata.read_rds(path)}
        )
    frames = {str(name): value for name, value in found.items() if isinstance(value, pd.DataFrame)}
    return _numbered(
        frames[_choose(path, {name: frame.columns for name, frame in frames.items()}, hints)], hints
    )


def _read_parquet(path: Path, hints: Hints) -> pd.DataFrame:
    from pyarrow import parquet

    about = parquet.read_metadata(path)
    check_limit("array cells", about.num_rows * about.num_columns, str(path))
    return _numbered(pd.read_parquet(path), hints)


READERS: dict[str, Reader] = {
    "workbook": _read_workbook,
    "r": _read_r,
    "parquet": _read_parquet,
    "spss": partial(_read_statistical, "read_sav"),
    "stata": partial(_read_statistical, "read_dta"),
    "sas": partial(_read_statistical, "read_sas7bdat"),
    "sas transport": partial(_read_statistical, "read_xport"),
}
