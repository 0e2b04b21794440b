"""Column names, in files, in formulas and in the frames that we return."""

import re
import unicodedata
from collections.abc import Iterable

from bayeslm.data.units import COUNTERS, DURATIONS
from bayeslm.type_names.aliases import ColumnsByName


def wave_forms(stem: str) -> list[str]:
    """Patterns for a variable's columns in the wide layout: y1, y_week4, y_4wk and w1_y."""
    durations, words = "|".join(DURATIONS), "|".join((*DURATIONS, *COUNTERS))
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
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def without_wave(name: object) -> str:
    text = str(name).strip()
    matches = (re.fullmatch(form, text, re.IGNORECASE) for form in wave_forms("(?P<stem>.+?)"))
    return next((match["stem"] for match in matches if match), text)


def quote_names(text: str, columns: Iterable[object]) -> str:
    """Put backticks round column names with spaces, which cannot mean anything else."""
    forms = (form for column in columns for form in (str(column), without_wave(column)))
    spaced = {" ".join(form.split()) for form in forms if re.search(r"\w\s+\w", form)}
    if not spaced:
        return text
    names = "|".join(map(re.escape, sorted(spaced, key=len, reverse=True)))
    pattern = rf"""`[^`]*`|"[^"]*"|'[^']*'|(?<!\w)({names})(?!\w)"""
    return re.sub(pattern, lambda m: f"`{m[1]}`" if m[1] else m[0], text, flags=re.IGNORECASE)


def side_by_side(first: ColumnsByName, second: ColumnsByName) -> ColumnsByName:
    """Both sets of columns. One of the second whose name is taken gets a trailing underscore."""
    return first | {f"{name}_" if name in first else name: value for name, value in second.items()}


def quoted(name: str) -> str:
    """A column as a formula writes it."""
    return name if name.isidentifier() else f"`{name}`"
