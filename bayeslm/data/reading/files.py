"""Reading a data file as its author meant it, or saying why that is unclear."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bayeslm.data.reading.binary import READERS
from bayeslm.data.reading.cells import Hints, typed_frame
from bayeslm.data.reading.formats import file_format
from bayeslm.data.reading.text import text_rows
from bayeslm.errors import InputError, as_list, check_choice, check_kind, warn_all


def read_data(
    path: str | os.PathLike[str],
    *,
    subject: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    na_values: Sequence[str | float] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Stata, SAS, SPSS, R or Parquet.

    ``subject`` names the id column, which helps to find the header and keeps ids as written.
    ``sheet`` picks a worksheet, or a frame in an R file. ``encoding`` and ``decimal`` settle what a
    text file leaves open. ``na_values`` adds to the spellings of a missing value.
    """
    path = Path(path)
    kind = file_format(path)
    check_choice("decimal mark", decimal or ".", (".", ","))
    for name, value in (("sheet", sheet), ("encoding", encoding), ("subject", subject)):
        check_kind(name, value, str | None, "text")
    hints = Hints(subject, sheet, encoding, decimal, tuple(map(str, as_list(na_values))))
    if sheet is not None and kind not in ("workbook", "r"):
        warn_all([f"{path} has no sheets, so sheet '{sheet}' is ignored."])
    if kind == "text":
        rows, delimiter = text_rows(path.read_bytes(), str(path), encoding)
        return typed_frame(rows, str(path), hints, point_is_usual=delimiter != ";")
    try:
        return READERS[kind](path, hints)
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(
            f"{path} cannot be read; it may be damaged or of another format ({error})."
        ) from None
