"""The files of SAS, SPSS and Stata."""

import codecs
from pathlib import Path

import pandas as pd

from bayeslm.data.reading.frames import finished, keep_labels, remark_on_encoding
from bayeslm.data.reading.hints import Hints
from bayeslm.errors import InputError


def _iconv_name(encoding: str | None) -> str | None:
    """An encoding as ReadStat knows it. iconv lacks some of Python's names, such as latin-1."""
    if not encoding:
        return None
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    special = {"shift_jis": "SHIFT_JIS", "mac-roman": "MACINTOSH", "utf-8-sig": "UTF-8"}
    return special.get(name, name.upper().replace("ISO8859", "ISO-8859").replace("_", "-"))


def _is_about_encoding(error: Exception) -> bool:
    words = ("encoding", "character set")
    return isinstance(error, UnicodeError) or any(word in str(error) for word in words)


def read_statistical(function: str, path: Path, hints: Hints) -> pd.DataFrame:
    """A file as the pyreadstat ``function`` of that name reads it, with its value labels kept."""
    import pyreadstat

    # A transport file does not say its encoding, and SAS on Windows writes cp1252.
    for encoding in [hints.encoding] if hints.encoding else [None, "cp1252", "latin-1"]:
        try:
            frame, about = getattr(pyreadstat, function)(str(path), encoding=_iconv_name(encoding))
            break
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if not _is_about_encoding(error):
                raise
    else:
        raise InputError(
            f"The text in {hints.source} cannot be read as {hints.encoding or 'UTF-8 or cp1252'}. "
            "Set encoding (--encoding) to the one that it was written in."
        )
    keep_labels(frame, about.variable_value_labels or {}, hints)
    frame = finished(frame, hints)
    if encoding and not hints.encoding:
        remark_on_encoding(frame, encoding, hints)
    return frame
