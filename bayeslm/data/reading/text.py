"""CSV and TSV: finding the encoding and the delimiter."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from bayeslm.data.reading.header import HEAD_ROWS, Row
from bayeslm.errors import InputError, warn_all

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949"]
_DELIMITERS = ("\t", ";", "|", ",")


def _code_page(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    sample = b"\n".join(
        itertools.islice((line for line in raw.splitlines() if not line.isascii()), 2000)
    )
    # Western European text has accented letters among plain ones; other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"


def decode(raw: bytes, source: str, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 4 * raw[:1000].count(0) > len(raw[:1000]):
        encoding = "utf-16-le" if raw[1:1000:2].count(0) > raw[:1000:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding '{encoding}'.") from None
    except UnicodeDecodeError as error:
        if encoding is not None or b"\0" in raw:
            raise InputError(
                f"{source} is not {encoding or 'a table in'} text (at byte {error.start})."
            ) from None
        lenient = raw.decode("utf-8", errors="replace")
        if len(re.findall("[^\x00-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{source} is mostly UTF-8, but line {line} is not. Correct it, or set encoding "
                "(--encoding)."
            ) from None
        encoding = _code_page(raw)
        warn_all(
            [
                f"{source} is not UTF-8, and was read as {encoding}. If its text looks wrong, set "
                "encoding (--encoding)."
            ]
        )
        return decode(raw, source, encoding)
    if "\0" in text:
        raise InputError(f"{source} is not a text file, nor a format that bayeslm reads.")
    return text


def _rows(text: str, delimiter: str, source: str, strict: bool = True) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # An open quote swallows the rows after it without any error.
            if strict and reader.line_num > line and _swallowed_rows(cells, delimiter):
                raise csv.Error("a quotation mark is never closed")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"Line {line} of {source} cannot be read: {error}.") from None


def _swallowed_rows(cells: list[str], delimiter: str) -> bool:
    lines = [line for cell in cells for line in cell.split("\n")[1:]]
    return any(line.count(delimiter) >= max(len(cells) - 1, 2) for line in lines)


def _delimiter(text: str) -> str:
    """The one that splits the most lines into one same number of fields."""

    def regular_lines(delimiter: str) -> int:
        rows = itertools.islice(_rows(text[:1_000_000], delimiter, "", strict=False), HEAD_ROWS)
        return max(Counter(len(cells) for _, cells in rows if len(cells) > 1).values(), default=0)

    counts = {delimiter: regular_lines(delimiter) for delimiter in _DELIMITERS}
    best = max(counts, key=counts.__getitem__)
    return best if 2 * counts[best] >= regular_lines(" ") else " "


def text_rows(raw: bytes, source: str, encoding: str | None) -> tuple[Iterator[Row], str]:
    """The rows, split as they are asked for, and the delimiter."""
    text = decode(raw, source, encoding)
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text)
    delimiter = declared[1] if declared else _delimiter(text)
    return _rows(text[declared.end() :] if declared else text, delimiter, source), delimiter
