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
from bayeslm.data.reading.binary.transport import read_transport
from bayeslm.data.reading.binary.workbook import read_workbook
from bayeslm.data.reading.delimited import read_delimited
from bayeslm.data.reading.formats import file_format
from bayeslm.data.reading.hints import Hints, conditions, missing_entries
from bayeslm.data.remarks import Remarks
from bayeslm.errors import InputError, as_list, check_choice, check_kind
from bayeslm.help_text import documented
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
    "SAS transport": read_transport,
}
_MOST_WRAPPINGS = 2  # An R file, which is compressed, in a zip.


def _read(path: Path, hints: Hints, wrappings: int = 0) -> pd.DataFrame:
    """A file of any format. ``wrappings`` counts the archives that it was unpacked from."""
    kind = file_format(path, hints.source)
    if hints.sheet is not None and kind not in ("workbook", "R", "SAS transport", *PACKED):
        hints.ignore_sheet()
    try:
        if kind not in PACKED:
            return READERS[kind](path, hints)
        if wrappings == _MOST_WRAPPINGS:
            raise InputError(f"{hints.source} is compressed several times. Unpack it first.")
        with tempfile.TemporaryDirectory() as folder:
            inner_path, inner_hints = unpack(path, kind, Path(folder), hints)
            return _read(inner_path, inner_hints, wrappings + 1)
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


@documented()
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
    """A data file as a frame: CSV, TSV, Excel, Stata, SAS, SPSS, R, Parquet or Feather.

    The file may be compressed. Its format, header, delimiter and decimal mark are found from its
    contents, and what is unclear is an error or a warning that names the argument to settle it.

    Parameters
    ----------
    path : str or Path
        The file.
    subject : str, optional
        The column of ids. It helps to find the header and the table, and keeps ids as written.
    sheet : str, optional
        The worksheet, the frame in an R file, the data set in a SAS transport file, or the file in
        a zip.
    encoding : str, optional
        The encoding of the file's text, such as ``"cp1252"``.
    decimal : {".", ","}, optional
        The decimal mark of a text file.
    na_values : list or dict
        Further spellings of a missing value: a list for all columns, or lists by column.
    keep_na : str or list of str
        The columns in which NA is a word like any other, and only an empty cell is missing.
    where : dict or list of str, optional
        Keeps the rows that have a value, or one of a list of values, in each of some columns.
        ``None`` stands for an empty cell. A list holds entries such as ``"PARAMCD=TOT"``. With a
        key such as ``"ANL01FL|ABLFL"``, either column may have the value.

    Returns
    -------
    DataFrame
        The file's columns. Its index holds each row's line or number in the file, and its
        ``attrs`` hold the value labels and what was assumed.

    Examples
    --------
    {example data}
    >>> data.to_csv("trial.csv", index=False)
    >>> blm.read_data("trial.csv", subject="id", where={"week": 2}).shape
    (120, 5)
    """
    check_choice("decimal mark", decimal or ".", (".", ","))
    for name, value in (("sheet", sheet), ("encoding", encoding), ("subject", subject)):
        check_kind(name, value, str | None, "text")
    hints = Hints(
        source=str(path),
        remarks=Remarks(),
        subject=subject,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        na_values=missing_entries(na_values),
        keep_na=tuple(str(name) for name in as_list(keep_na)),
        where=conditions(where),
    )
    frame = _read(Path(path), hints)
    hints.remarks.attach(frame)
    return frame
