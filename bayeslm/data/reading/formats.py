"""Which format a data file is in."""

import bz2
import gzip
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayeslm.errors import InputError
from bayeslm.limits import check_limit

BINARY_ENDINGS = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), "workbook"),
    **dict.fromkeys((".rda", ".rdata", ".rds"), "r"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".sav", ".zsav"), "spss"),
    ".dta": "stata",
    ".sas7bdat": "sas",
    ".xpt": "sas transport",
}
UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def file_format(path: Path) -> str:
    """By the file's ending, unless its first bytes say otherwise. Refuses what cannot be data."""
    if path.is_dir() or not path.exists():
        raise InputError(
            f"There is no data file {path}" + (": it is a folder." if path.is_dir() else ".")
        )
    if not path.is_file():  # A pipe can be read only once.
        return "text"
    check_limit("file bytes", path.stat().st_size, str(path))
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "workbook"
    named = BINARY_ENDINGS.get(path.suffix.lower(), "text")
    if named == "text" and start.startswith(tuple(UNPACKERS)):
        raise InputError(f"{path} is compressed. Unpack it first.")
    if start.startswith(b"\x89HDF"):
        raise InputError(f"{path} is a NetCDF file, such as a saved result, not a data file.")
    return "text" if named == "workbook" else named
