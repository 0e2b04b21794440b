"""Workbooks, the statistical packages' files, and Parquet."""

import bz2
import datetime
import gzip
import lzma
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bayeslm.data.columns import loose_name
from bayeslm.data.reading.cells import HEAD_ROWS, Hints, typed_frame
from bayeslm.errors import InputError, check_choice, listing, warn_all
from bayeslm.limits import LIMITS, check_limit

Reader = Callable[[Path, Hints], pd.DataFrame]
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def _choose(path: Path, tables: dict[str, Iterable[Any]], hints: Hints) -> str:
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


def _cell_text(value: Any) -> str:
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
    for magic, unpack in _UNPACKERS.items():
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
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), _read_workbook),
    **dict.fromkeys((".rda", ".rdata", ".rds"), _read_r),
    **dict.fromkeys((".parquet", ".pq"), _read_parquet),
    **dict.fromkeys((".sav", ".zsav"), partial(_read_statistical, "read_sav")),
    ".dta": partial(_read_statistical, "read_dta"),
    ".sas7bdat": partial(_read_statistical, "read_sas7bdat"),
    ".xpt": partial(_read_statistical, "read_xport"),
}


def binary_reader(path: Path) -> Reader | None:
    """The reader for the file's ending, unless its first bytes say otherwise. None for text."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_workbook
    reader = READERS.get(path.suffix.lower())
    if reader is None and start.startswith(tuple(_UNPACKERS)):
        raise InputError(f"{path} is compressed. Unpack it first.")
    if start.startswith(b"\x89HDF"):
        raise InputError(f"{path} is a NetCDF file, such as a saved result, not a data file.")
    return None if reader is _read_workbook else reader
