"""Column names, in files, in formulas and in the frames that we return."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from bayeslm.data.units import COUNTERS, DURATIONS
from bayeslm.errors import InputError
from bayeslm.type_names.aliases import ColumnsByName


def wave_forms(stem: str) -> list[str]:
    """Patterns for a variable's columns in the wide layout: y1, y_week4, y_4wk and w1_y."""
    durations = "|".join(DURATIONS)
    words = "|".join((*DURATIONS, *COUNTERS))
    number = r"(?P<number>(?:(?<=[ _.])-)?\d+(?:\.\d+)?)"
    # One letter counts as a unit only after a separator: dept1 is no wave of dep.
    word = rf"(?:[ _.]|(?=[^\W\d_]{{2}}))(?P<word>{words})"
    return [
        rf"{stem}(?:{word})?[ _.]?{number}",
        rf"{stem}[ _.]{number}[ _.]?(?P<word>{durations})",
        rf"{stem}{number}(?P<word>{durations})",
        rf"(?P<word>{words})[ _.]?{number}[ _.]?{stem}",
    ]


def loose_name(name: object) -> str:
    """A column name without the differences of case, padding and Unicode form that files add."""
    return _loose_text(str(name))


@lru_cache(maxsize=2**16)  # Each search for a column goes through all the names of its frame.
def _loose_text(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


_WORD = re.compile(r"[^\W\d_]+|^[\W\d_]+$")
_ANY_WAVE = wave_forms("(?P<stem>.+?)")


def without_wave(name: object) -> str:
    """The variable that a wide column belongs to: y for y_week4. Another name stays as it is."""
    text = str(name).strip()
    for form in _ANY_WAVE:
        if match := re.fullmatch(form, text, re.IGNORECASE):
            return match["stem"]
    return text


def _refuse_backtick(name: str) -> None:
    if "`" in name:
        raise InputError(
            f"The name of the column '{name}' has a backtick, which a formula cannot hold. Rename "
            "the column."
        )


def quoted(name: str) -> str:
    """A column as a formula writes it."""
    _refuse_backtick(name)
    return name if name.isidentifier() else f"`{name}`"


def quote_names(text: str, columns: Iterable[object]) -> str:
    """A formula with backticks round column names with spaces, which cannot mean anything else."""
    has_inner_space = re.compile(r"\w\s+\w").search
    folded = text.casefold()
    spaced = set()
    for column in map(str, columns):
        if column.count("`") % 2 and column in text:
            _refuse_backtick(column)
        # Most columns are not in the formula.
        if has_inner_space(column) and any(
            word in folded for word in _WORD.findall(column.casefold())
        ):
            spaced.add(" ".join(column.split()))
            if has_inner_space(stem := without_wave(column)):
                spaced.add(" ".join(stem.split()))
    if not spaced:
        return text

    def with_backticks(match: re.Match[str]) -> str:
        return f"`{match[1]}`" if match[1] else match[0]

    names = "|".join(re.escape(name) for name in sorted(spaced, key=len, reverse=True))
    # What is in quotes already matches first, and so is passed over.
    pattern = rf"""`[^`]*`|"[^"]*"|'[^']*'|(?<!\w)({names})(?!\w)"""
    return re.sub(pattern, with_backticks, text, flags=re.IGNORECASE)


def side_by_side(first: ColumnsByName, second: ColumnsByName) -> ColumnsByName:
    """Both sets of columns. One of the second whose name is taken gets a trailing underscore."""
    return first | {f"{name}_" if name in first else name: value for name, value in second.items()}
