"""Which format a data file is in."""

import re
import zipfile
from pathlib import Path

from bayeslm.errors import InputError
from bayeslm.limits import check_limit

BINARY_ENDINGS = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), "workbook"),
    **dict.fromkeys((".rda", ".rdata", ".rds"), "R"),
    **dict.fromkeys((".parquet", ".pq"), "Parquet"),
    **dict.fromkeys((".feather", ".arrow"), "Feather"),
    **dict.fromkeys((".sav", ".zsav"), "SPSS"),
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
}
_BEGINNINGS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9]1AY": "bzip2",
    rb"\xfd7zXZ": "xz",
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"RD[ABX][23]\r?\n|[BX]\n\0|A\r?\n[23]\r?\n\d{6}\r?\n": "R",
    rb"PAR1\x15": "Parquet",
    rb"ARROW1\0|FEA1\0": "Feather",
    rb"\$FL[23]": "SPSS",
    rb"<stata_dta>": "Stata",
    rb"\0{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
}
_NOT_READ = {
    rb"\x89HDF": "a NetCDF file, such as a saved result, not a data file",
    rb"\*\*COMPRESSED\*\*": "from SAS's PROC CPORT, which only SAS reads. Write it with XPORT",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|(?s:.{257})ustar[\0 ]": "an archive. Unpack it first",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|html|!doctype|table)": "HTML or XML. Save it as xlsx or CSV",
    rb"%PDF-": "a PDF document, not a data file",
}


def _is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(
                re.fullmatch(r"xl/workbook\.\w+|content\.xml", n) for n in archive.namelist()
            )
    except zipfile.BadZipFile:
        return False


def file_format(path: Path, source: str | None = None) -> str:
    """The name of a file's format, by its first bytes or its ending. Refuses what cannot be data."""
    source = source or str(path)
    if path.is_dir():
        raise InputError(f"There is no data file {source}: it is a folder.")
    if not path.exists():
        raise InputError(f"There is no data file {source}.")
    if not path.is_file():  # A pipe can be read only once.
        return "text"
    check_limit("file bytes", path.stat().st_size, source)
    with path.open("rb") as file:
        start = file.read(512)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "workbook" if _is_workbook(path) else "zip"
    for beginning, kind in _BEGINNINGS.items():
        if re.match(beginning, start):
            return kind
    for beginning, what in _NOT_READ.items():
        if re.match(beginning, start):
            raise InputError(f"{source} is {what}.")
    named = BINARY_ENDINGS.get(path.suffix.lower(), "text")
    # Text is often saved under the ending of the program that is to open it.
    looks_like_text = b"\0" not in start and b"\n" in start
    return "text" if named == "workbook" or looks_like_text else named
