"""Reading a data file as its author meant it, or saying why that is unclear."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bayeslm.data.reading.binary import binary_reader
from bayeslm.data.reading.cells import Hints
from bayeslm.data.reading.text import read_text
from bayeslm.errors import InputError, as_list, check_choice, check_kind
from bayeslm.limits import check_limit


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
    if path.is_dir() or not path.exists():
        raise InputError(
            f"There is no data file {path}" + (": it is a folder." if path.is_dir() else ".")
        )
    check_limit("file bytes", path.stat().st_size, str(path))
    check_choice("decimal mark", decimal or ".", (".", ","))
    for name, value in (("sheet", sheet), ("encoding", encoding), ("subject", subject)):
        check_kind(name, value, str | None, "text")
    hints = Hints(subject, sheet, encoding, decimal, tuple(map(str, as_list(na_values))))
    reader = binary_reader(path)
    if reader is None:
        return read_text(path, hints)
    try:
        return reader(path, hints)
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(
            f"{path} cannot be read; it may be damaged or of another format ({error})."
        ) from None
