"""One column of text cells as numbers or words, with its missing values."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayeslm.data.columns import YES_NO
from bayeslm.data.names import loose_name
from bayeslm.data.numerals import MOST_NUMERALS, doubt_about_order, other_order
from bayeslm.data.reading.header import INVISIBLE, MISSING, NUMBERS, TYPED, clean
from bayeslm.data.reading.hints import Hints, numbers_among
from bayeslm.errors import name_rows
from bayeslm.type_names.aliases import Column
from bayeslm.type_names.arrays import Array

_WHOLE = r"-?[1-9]\d{0,17}|0"
_PLAIN = r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
_COULD_BE_LEVELS = ("NA", "N/A", "n/a", "NULL", "null")


class Style(NamedTuple):
    """What the way that a file is written says about its cells."""

    point_is_usual: bool = True
    is_quoted: Callable[[str], bool] = lambda text: False


def _any(flags: pa.ChunkedArray) -> bool:
    return bool(pc.any(flags).as_py())


def _all_match(texts: pa.ChunkedArray, pattern: str) -> bool:
    """The first few usually settle a no."""
    return not any(
        _any(pc.invert(pc.match_substring_regex(part, f"^(?:{pattern})$")))
        for part in (texts[:200], texts)
    )


def _is_bare(chunk: pa.StringArray) -> bool:
    """Whether it has no spaces, quotes, or control or foreign characters. Much faster than by cell."""
    text = np.frombuffer(chunk.buffers()[2] or b"", np.int8)
    return bool(text.min(initial=127) > ord('"'))


def cleaned(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """``clean``, for a whole column."""
    if all(map(_is_bare, cells.chunks)):
        return cells
    if _any(pc.invert(pc.ascii_is_printable(cells))):
        cells = pc.replace_substring_regex(cells, f"[{INVISIBLE}]", "")
    cells = pc.utf8_trim_whitespace(cells)
    if _any(pc.starts_with(cells, '="')):
        cells = pc.replace_substring_regex(cells, '(?s)^="(.*)"$', r"\1")
    return cells


def _without(texts: pa.ChunkedArray, codes: Iterable[str]) -> pa.ChunkedArray:
    gone = pc.is_in(texts, pa.array(list(codes), pa.string()))
    return pc.if_else(gone, None, texts) if _any(gone) else texts


class TextColumn:
    """A column's cleaned cells, and the decimal marks under which all of them are numbers."""

    def __init__(self, name: str, cells: pa.ChunkedArray, hints: Hints) -> None:
        self.name, self.cells, self.hints = name, cells, hints
        self.codes = hints.missing_codes(name)
        self.given = cleaned(cells)
        self.keeps_na = loose_name(name) in map(loose_name, hints.keep_na)
        self.texts = texts = _without(self.given, [""] if self.keeps_na else MISSING)
        self.n_empty = texts.null_count
        if self.codes:
            self.texts = texts = _without(texts, self.codes)
        self.whole = _all_match(texts, _WHOLE)
        self.plain = self.whole or _all_match(texts, _PLAIN)
        self.marks = {
            mark
            for mark, form in NUMBERS.items()
            if self.whole or (self.plain and mark == ".") or _all_match(texts, form.pattern)
        }
        self.signs = set()
        if len(self.marks) == 2 and not self.whole:
            self.signs = {sign for sign in ".," if _any(pc.match_substring(texts, sign))}
            if "." in self.signs and _any(pc.match_substring_regex(cells, rf"^{TYPED}.*\d")):
                self.marks = {"."}
        could_be_id = hints.is_subject(name) or (
            hints.subject is None and not self.whole and _all_match(texts, r"\d+")
        )
        if could_be_id and not self.whole:
            self.marks = set()  # As numbers, 007 and 7, or 1.1 and 1.10, would be one subject.

    def quoted_words(self) -> set[str]:
        """The spellings of a missing value that stand in quotes here."""
        if not self.n_empty:
            return set()
        cells = pc.unique(self.cells.filter(pc.is_null(self.texts))).to_pylist()
        return {clean(cell) for cell in cells if cell.startswith(TYPED)}

    def _mark(self, file_mark: str | None, point_is_usual: bool) -> str | None:
        if len(self.marks) < 2:
            return next(iter(self.marks), None)
        if not self.signs or (not file_mark and point_is_usual and self.signs == {"."}):
            return "."
        if file_mark and not self.hints.decimal and {file_mark, *self.signs} != {"."}:
            self.hints.remarks.add(
                "warning",
                f"Column '{self.name}' was read with '{file_mark}' as its decimal mark, like other "
                "columns of the file. To confirm or change that, set decimal (--decimal).",
                [self.name],
            )
        return file_mark

    def _numbers(self, mark: str) -> Array:
        texts = self.texts
        if not self.whole and not (self.plain and mark == "."):
            other = "," if mark == "." else "."
            texts = pc.replace_substring_regex(texts, f"^[+]|[{other}'’ \u00a0\u202f]", "")
            texts = pc.replace_substring(pc.replace_substring(texts, "−", "-"), mark, ".")
        whole = self.whole or _all_match(texts, r"-?\d{1,18}")
        values = np.array(texts.cast(pa.int64() if whole else pa.float64()))
        if (coded := np.isin(values, numbers_among(self.codes) if self.codes else [])).any():
            values = np.where(coded, np.nan, values)
        return values

    def _remark_on_zeros(self) -> None:
        """As numbers, 2019.10 and 012020 lose the zeros that show them to be dates."""
        if self.whole or not self.plain:
            return
        for part in (self.texts[: 10 * MOST_NUMERALS], self.texts):
            if len(written := pc.unique(part).drop_null()) > MOST_NUMERALS:
                return
        if order := other_order(written.to_pylist()):
            self.hints.remarks.add("time", doubt_about_order(self.name, order), [self.name])

    def _words(
        self, lines: pd.Index, missing: set[str], is_quoted: Callable[[str], bool]
    ) -> pa.ChunkedArray:
        """Among words, NA may be North America."""
        texts, name, remarks = self.texts, self.name, self.hints.remarks
        if self.keeps_na or not self.n_empty:
            return texts
        levels = pc.unique(texts.drop_null()[:1000]).to_pylist()
        if all(level.lower() in YES_NO for level in levels):
            return texts
        quoted = self.quoted_words() - missing
        for word in (word for word in _COULD_BE_LEVELS if word not in self.codes):
            if word in quoted:
                texts = pc.if_else(pc.equal(self.cells, TYPED + word), word, texts)
                remarks.add(
                    "warning",
                    f"In column '{name}', \"{word}\" is in quotes, so it was read as a level. If it "
                    f"means missing, set na_values (--na-values '{name}={word}').",
                    [name],
                )
            elif _any(found := pc.equal(self.given, word)) and (
                word in missing or not is_quoted(levels[0])
            ):
                remarks.add(
                    "warning",
                    f"In column '{name}', {word} was read as missing "
                    f"({name_rows(lines[np.array(found)])}). If it is a level, set keep_na "
                    f"(--keep-na '{name}'); if not, na_values (--na-values '{name}={word}').",
                    [name],
                )
        return texts

    def typed(
        self, mark: str | None, lines: pd.Index, missing: set[str], style: Style
    ) -> "Array | Column":
        values: Array | Column
        if mark := self._mark(mark, style.point_is_usual):
            values = self._numbers(mark)
            self._remark_on_zeros()
        else:
            values = self._words(lines, missing, style.is_quoted).to_pandas().array
        if self.codes:
            self.hints.remark_on_codes(self.name, max(int(pd.isna(values).sum()) - self.n_empty, 0))
        return values
