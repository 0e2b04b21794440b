"""SAS transport files, which can hold several data sets one after another."""

import re
import tempfile
from pathlib import Path

import pandas as pd

from bayeslm.data.reading.binary.statistical import read_statistical
from bayeslm.data.reading.hints import Hints

# The file is a series of 80-byte records. Three are the library's header, and each data set opens
# with these two. The format gives no count of rows, so ReadStat would run on into the next set.
_RECORD = 80
_DATA_SET_START = re.compile(
    rb"HEADER RECORD\*{7}(MEMBER  |MEMBV8  )HEADER RECORD!{7}.{32}HEADER RECORD\*{7}DSC", re.DOTALL
)


def _split_library(content: bytes) -> dict[str, bytes]:
    """Each data set by its name, as a transport file of its own."""
    starts = [match for match in _DATA_SET_START.finditer(content) if match.start() % _RECORD == 0]
    ends = [match.start() for match in starts[1:]] + [len(content)]
    data_sets = {}
    for start, end in zip(starts, ends, strict=False):
        name_starts = start.start() + 2 * _RECORD + 8
        name_length = 32 if start[1].startswith(b"MEMBV8") else 8
        name = content[name_starts : name_starts + name_length].decode("latin-1").strip(" \0")
        while name in data_sets:  # Files that were joined can repeat a name.
            name += "_"
        data_sets[name] = content[: 3 * _RECORD] + content[start.start() : end]
    return data_sets


def _column_names(path: Path) -> list[str]:
    import pyreadstat

    return pyreadstat.read_xport(str(path), metadataonly=True, encoding="ISO-8859-1")[
        1
    ].column_names


def read_transport(path: Path, hints: Hints) -> pd.DataFrame:
    """The data set that ``sheet`` names, or the only one, or the only one with the subject column."""
    data_sets = _split_library(path.read_bytes())
    if not data_sets or (len(data_sets) == 1 and hints.sheet is None):
        return read_statistical("read_xport", path, hints)
    for name in data_sets:
        if hints.sheet is not None and name.upper() == hints.sheet.upper():  # SAS ignores case.
            hints = hints._replace(sheet=name)
    if len(data_sets) == 1 and hints.sheet not in data_sets:
        hints.ignore_sheet()
        return read_statistical("read_xport", path, hints)
    with tempfile.TemporaryDirectory() as folder:
        files = {name: Path(folder) / f"{number}.xpt" for number, name in enumerate(data_sets)}
        for name, file in files.items():
            file.write_bytes(data_sets[name])
        chosen = hints.choose({name: _column_names(file) for name, file in files.items()})
        hints = hints._replace(source=f"{chosen} in {hints.source}")
        return read_statistical("read_xport", files[chosen], hints)
