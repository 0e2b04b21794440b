"""One column of text cells as numbers or words, with its missing values."""

import re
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
from bayeslm.errors import Caution, name_rows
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
    """Whether every text that is not missing matches the pattern."""
    whole_text = f"^(?:{pattern})$"
    # Arrow compiles the pattern at each call, which is most of the cost in a file of many columns.
    # Python keeps it, and the first few texts usually settle a no.
    for text in texts[:5].to_pylist():
        if text is not None and not re.fullmatch(pattern, text, re.ASCII):
            return False
    return not _any(pc.invert(pc.match_substring_regex(texts, whole_text)))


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
    """The texts, with these codes as missing."""
    gone = pc.is_in(texts, pa.array(list(codes), pa.string()))
    return pc.if_else(gone, None, texts) if _any(gone) else texts


class TextColumn:
    """A column's cleaned cells, and the decimal marks under which all of them are numbers."""

    def __init__(self, name: str, cells: pa.ChunkedArray, hints: Hints) -> None:
        self.name = name
        self.cells = cells  # as in the file
        self.hints = hints
        self.codes = hints.missing_codes(name)  # the user's na_values
        self.given = cleaned(cells)  # without padding
        self.keeps_na = loose_name(name) in map(loose_name, hints.keep_na)
        self.texts = _without(self.given, [""] if self.keeps_na else MISSING)
        self.n_empty = self.texts.null_count  # before the user's own codes are emptied
        if self.codes:
            self.texts = _without(self.texts, self.codes)
        self.whole = _all_match(self.texts, _WHOLE)
        self.plain = self.whole or _all_match(self.texts, _PLAIN)
        self.marks = {mark for mark in NUMBERS if self._are_numbers_with(mark)}
        self.signs = set()  # the points and commas that it has, where either could be the mark
        if len(self.marks) == 2 and not self.whole:
            self.signs = {sign for sign in ".," if _any(pc.match_substring(self.texts, sign))}
            if "." in self.signs and _any(pc.match_substring_regex(cells, rf"^{TYPED}.*\d")):
                self.marks = {"."}
        if self.marks and not self.whole and self._could_be_ids():
            self.marks = set()  # As numbers, 007 and 7, or 1.1 and 1.10, would be one subject.

    def _are_numbers_with(self, mark: str) -> bool:
        if self.whole or (self.plain and mark == "."):
            return True
        return _all_match(self.texts, NUMBERS[mark].pattern)

    def _could_be_ids(self) -> bool:
        if self.hints.subject is None:
            return _all_match(self.texts, r"\d+")
        return self.hints.is_subject(self.name)

    def quoted_words(self) -> set[str]:
        """The spellings of a missing value that stand in quotes here."""
        if not self.n_empty:
            return set()
        cells = pc.unique(self.cells.filter(pc.is_null(self.texts))).to_pylist()
        return {clean(cell) for cell in cells if cell.startswith(TYPED)}

    def _mark(self, file_mark: str | None, point_is_usual: bool) -> str | None:
        """The decimal mark to read this column with, or None to keep it as text."""
        if len(self.marks) < 2:
            return next(iter(self.marks), None)
        if not self.signs or (not file_mark and point_is_usual and self.signs == {"."}):
            return "."
        if file_mark and not self.hints.decimal and {file_mark, *self.signs} != {"."}:
            sentence = (
                f"Column '{self.name}' was read with '{file_mark}' as its decimal mark, like other "
                "columns of the file. To confirm or change that, set decimal (--decimal)."
            )
            self.hints.remarks.add(
                "warning", Caution("decimal_mark_assumed", sentence), [self.name]
            )
        return file_mark

    def _numbers(self, mark: str) -> Array:
        """The column as integers if it can be, and otherwise as floats."""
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
        """Record a doubt about the order of 2019.10 or 012020, before they lose their zeros."""
        if self.whole or not self.plain:
            return
        for part in (self.texts[: 10 * MOST_NUMERALS], self.texts):
            if len(written := pc.unique(part).drop_null()) > MOST_NUMERALS:
                return
        if order := other_order(written.to_numpy(zero_copy_only=False).tolist()):
            self.hints.remarks.add("time", doubt_about_order(self.name, order), [self.name])

    def _words(
        self, lines: pd.Index, missing: set[str], is_quoted: Callable[[str], bool]
    ) -> pa.ChunkedArray:
        """The column as words. Among those, NA may be North America: a remark says how it was read.

        R writes a level in quotes and a missing value without. ``missing`` has the words that this
        file quotes among numbers too, so that their quotes say nothing.
        """
        texts = self.texts
        name = self.name
        if self.keeps_na or not self.n_empty:
            return texts
        levels = pc.unique(texts.drop_null()[:1000]).to_pylist()
        if all(level.lower() in YES_NO for level in levels):
            return texts
        quoted = self.quoted_words() - missing
        for word in _COULD_BE_LEVELS:
            if word in self.codes:
                continue
            found = pc.equal(self.given, word)
            if word in quoted:
                texts = pc.if_else(pc.equal(self.cells, TYPED + word), word, texts)
                sentence = (
                    f"In column '{name}', \"{word}\" is in quotes, so it was read as a level. If it "
                    f"means missing, set na_values (--na-values '{name}={word}')."
                )
            elif _any(found) and (word in missing or not is_quoted(levels[0])):
                sentence = (
                    f"In column '{name}', {word} was read as missing "
                    f"({name_rows(lines[np.array(found)])}). If it is a level, set keep_na "
                    f"(--keep-na '{name}'); if not, na_values (--na-values '{name}={word}')."
                )
            else:
                continue
            self.hints.remarks.add("warning", Caution("na_may_be_a_level", sentence), [name])
        return texts

    def typed(
        self, mark: str | None, lines: pd.Index, missing: set[str], style: Style
    ) -> "Array | Column":
        """The column's values. ``mark`` is the file's decimal mark, and ``missing`` its quoted NAs."""
        values: Array | Column
        if mark := self._mark(mark, style.point_is_usual):
            values = self._numbers(mark)
            self._remark_on_zeros()
        else:
            values = self._words(lines, missing, style.is_quoted).to_pandas().array
        if self.codes:
            self.hints.remark_on_codes(self.name, max(int(pd.isna(values).sum()) - self.n_empty, 0))
        return values
