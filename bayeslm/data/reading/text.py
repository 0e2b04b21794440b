"""CSV and TSV: finding the encoding and the delimiter."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from bayeslm.data.reading.header import HEAD_ROWS, NUMBERS, TYPED, Row, clean
from bayeslm.data.remarks import Remarks
from bayeslm.errors import Caution, InputError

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
    """The likeliest Windows encoding of text that is not UTF-8."""
    from charset_normalizer import from_bytes

    sample = b"\n".join(
        itertools.islice((line for line in raw.splitlines() if not line.isascii()), 2000)
    )
    # Western European text has accented letters among plain ones; other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"


def _as_utf8(raw: bytes, source: str, encoding: str | None) -> tuple[bytes, str | None]:
    """The text in UTF-8, and the encoding if that had to be guessed."""
    if encoding is None and raw.isascii() and b"\0" not in raw:
        return raw, None
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 4 * raw[:1000].count(0) > len(raw[:1000]):
        encoding = "utf-16-le" if raw[1:1000:2].count(0) > raw[:1000:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding '{encoding}'.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{source} is not {encoding} text (at byte {error.start}). Set encoding (--encoding)."
            ) from None
        if b"\0" in raw:
            raise InputError(
                f"{source} is not a text file, nor a format that bayeslm reads."
            ) from None
        lenient = raw.decode("utf-8", errors="replace")
        if len(re.findall("[^\x00-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{source} is mostly UTF-8, but line {line} is not. Correct it, or set encoding "
                "(--encoding)."
            ) from None
        encoding = _code_page(raw)
        return _as_utf8(raw, source, encoding)[0], encoding
    if "\0" in text:
        raise InputError(f"{source} is not a text file, nor a format that bayeslm reads.")
    return text.encode(errors="replace"), None


def _rows(text: bytes, delimiter: str, source: str, strict: bool = True) -> Iterator[Row]:
    """The text split into rows. Unless ``strict``, they just end where one cannot be read."""
    lines = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", errors="replace")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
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
    """Whether a cell of several lines holds what look like whole rows."""
    lines = [line for cell in cells for line in cell.split("\n")[1:]]
    return any(line.count(delimiter) >= max(len(cells) - 1, 2) for line in lines)


def _delimiter(text: bytes) -> str:
    """The delimiter that splits the most lines into one same number of fields."""

    def regular_lines(delimiter: str) -> int:
        rows = itertools.islice(_rows(text[:1_000_000], delimiter, "", strict=False), HEAD_ROWS)
        return max(Counter(len(cells) for _, cells in rows if len(cells) > 1).values(), default=0)

    counts = {delimiter: regular_lines(delimiter) for delimiter in _DELIMITERS}
    best = max(counts, key=counts.__getitem__)
    return best if 2 * counts[best] >= regular_lines(" ") else " "


def _quotes_only_words(text: bytes, delimiter: str) -> bool:
    """Whether the file quotes words and not numbers, as R does. Otherwise quotes say nothing."""
    edge = re.escape(delimiter.encode()) + rb"\r\n"
    unquoted = re.sub(rb'"[^"]*("|$)', b'""', text[:100_000])
    return b'"' in text and bool(
        re.search(rb"(?<![^%b])-?\d[\d.,]*(?![^%b])" % (edge, edge), unquoted)
    )


def _mark_quoted_words(text: bytes, delimiter: str) -> bytes:
    """The text with a mark in each quoted "NA". Splitting loses the quotes that make it a level."""
    edge = re.escape(delimiter.encode()) + rb"\r\n"
    word = rb'"(?<![^%b]")(NA|N/A|n/a|NULL|null)"(?![^%b])' % (edge, edge)
    return re.sub(word, b'"' + TYPED.encode() + rb'\1"', text)


class Text(NamedTuple):
    """The contents of a text file, and how it is written."""

    content: bytes  # in UTF-8
    source: str
    delimiter: str
    guessed_encoding: str | None
    quotes_only_words: bool

    @classmethod
    def of(cls, raw: bytes, source: str, encoding: str | None) -> "Text":
        text, guess = _as_utf8(raw, source, encoding)
        declared = re.match(rb'"?sep=([\t -~])"?(?=[\r\n])', text)
        if declared:  # Excel's way to name the delimiter
            delimiter = declared[1].decode()
            text = text[declared.end() :]
        else:
            delimiter = _delimiter(text)
        quotes_only_words = _quotes_only_words(text, delimiter)
        if quotes_only_words:
            text = _mark_quoted_words(text, delimiter)
        return cls(
            content=text,
            source=source,
            delimiter=delimiter,
            guessed_encoding=guess,
            quotes_only_words=quotes_only_words,
        )

    def is_quoted(self, word: str) -> bool:
        return self.quotes_only_words and f'"{word}"'.encode() in self.content

    def start_of(self, line: int) -> int:
        """The position in ``content`` at which a line begins. Lines count from 1."""
        ends = itertools.islice(re.finditer(rb"\r\n?|\n", self.content), line - 1)
        return max((end.end() for end in ends), default=0)

    def _has_row_names(self, head: list[Row], remarks: Remarks) -> bool:
        """Whether each row begins with a name that has no field in the header, as R writes them."""
        rows = [(line, cells) for line, cells in head if cells]
        if not rows:
            return False
        _, names = rows[0]
        body = rows[1:]
        if len(names) < 2 or {len(cells) for _, cells in body} != {len(names) + 1}:
            return False
        first_fields_differ = len({cells[0] for _, cells in body}) == len(body)
        last_field_is_used = any(clean(cells[-1]) for _, cells in body)
        if not first_fields_differ or not last_field_is_used:
            return False
        if not any(NUMBERS["."].fullmatch(cell) for cell in body[0][1]):
            return False  # A title above the header.
        if self.content.startswith(b'"', self.start_of(body[0][0])):
            return True
        if self.delimiter == ",":
            return False  # The extra field could come from a decimal comma.
        sentence = (
            f"The rows of {self.source} have one field more than its header. The first was read as "
            "R's row names. If it is not, add the name that the header lacks."
        )
        remarks.announce(Caution("row_names_assumed", sentence))
        return True

    def rows(self, remarks: Remarks) -> Iterator[Row]:
        """The file's rows, which are split only as they are asked for."""
        rows = _rows(self.content, self.delimiter, self.source)
        head = list(itertools.islice(rows, HEAD_ROWS))
        if self._has_row_names(head, remarks):
            next(cells for _, cells in head if cells).insert(0, "")
        return itertools.chain(head, rows)
