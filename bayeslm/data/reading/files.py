"""Reading a data file as its author meant it, or saying why that is unclear."""

import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from bayeslm.data.reading.binary.columnar import read_feather, read_parquet
from bayeslm.data.reading.binary.packed import PACKED, unpack
from bayeslm.data.reading.binary.r import read_r
from bayeslm.data.reading.binary.statistical import read_statistical
from bayeslm.data.reading.binary.workbook import read_workbook
from bayeslm.data.reading.delimited import read_delimited
from bayeslm.data.reading.formats import file_format
from bayeslm.data.reading.hints import Hints, conditions, missing_entries
from bayeslm.data.remarks import Remarks
from bayeslm.errors import InputError, as_list, check_choice, check_kind
from bayeslm.type_names.aliases import Label

READERS: dict[str, Callable[[Path, Hints], pd.DataFrame]] = {
    "text": read_delimited,
    "workbook": read_workbook,
    "R": read_r,
    "Parquet": read_parquet,
    "Feather": read_feather,
    "SPSS": partial(read_statistical, "read_sav"),
    "Stata": partial(read_statistical, "read_dta"),
    "SAS": partial(read_statistical, "read_sas7bdat"),
    "SAS transport": partial(read_statistical, "read_xport"),
}
_MOST_WRAPPINGS = 2  # An R file, which is compressed, in a zip.


def _read(path: Path, hints: Hints, wrappings: int = 0) -> pd.DataFrame:
    kind = file_format(path, hints.source)
    if hints.sheet is not None and kind not in ("workbook", "R", *PACKED):
        hints.remarks.announce(
            f"{hints.source} has no sheets, so sheet '{hints.sheet}' is ignored."
        )
    try:
        if kind not in PACKED:
            return READERS[kind](path, hints)
        if wrappings == _MOST_WRAPPINGS:
            raise InputError(f"{hints.source} is compressed several times. Unpack it first.")
        with tempfile.TemporaryDirectory() as folder:
            return _read(*unpack(path, kind, Path(folder), hints), wrappings + 1)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # Each library has errors of its own, and none proves damage.
        if kind == "text" or (isinstance(error, OSError) and error.errno):
            raise
        what = f"compressed ({kind})" if kind in PACKED else kind
        raise InputError(
            f"{hints.source} cannot be read as a {what} file ({error}). If it opens in another "
            "program, save it there as CSV; if not, copy it again."
        ) from None


def read_data(
    path: str | os.PathLike[str],
    *,
    subject: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    na_values: Sequence[str | float] | Mapping[str, Label] = (),
    keep_na: str | Sequence[str] = (),
    where: Mapping[str, Label] | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Stata, SAS, SPSS, R, Parquet or Feather, compressed or not.

    ``subject`` names the id column, which helps to find the header and keeps ids as written.
    ``sheet`` picks a worksheet, a frame in an R file, or a file in a zip. ``encoding`` and
    ``decimal`` settle what a file leaves open. ``na_values`` adds to the spellings of a missing
    value, everywhere or by column; in the columns of ``keep_na``, NA is a word like any other.
    ``where`` keeps the rows with a value, or one of a list, in each of some columns.
    """
    check_choice("decimal mark", decimal or ".", (".", ","))
    for name, value in (("sheet", sheet), ("encoding", encoding), ("subject", subject)):
        check_kind(name, value, str | None, "text")
    hints = Hints(
        str(path),
        Remarks(),
        subject,
        sheet,
        encoding,
        decimal,
        missing_entries(na_values),
        tuple(map(str, as_list(keep_na))),
        conditions(where),
    )
    frame = _read(Path(path), hints)
    hints.remarks.attach(frame)
    return frame
