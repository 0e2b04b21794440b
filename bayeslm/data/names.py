"""Column names, in files, in formulas and in the frames that we return."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any


def loose_name(name: object) -> str:
    """A column name without the differences of case, padding and Unicode form that files add."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def quote_names(text: str, columns: Iterable[object]) -> str:
    """Put backticks round column names with spaces, which cannot mean anything else."""
    spaced = {" ".join(str(c).split()) for c in columns if re.search(r"\w\s+\w", str(c))}
    if not spaced:
        return text
    names = "|".join(map(re.escape, sorted(spaced, key=len, reverse=True)))
    pattern = rf"""`[^`]*`|"[^"]*"|'[^']*'|(?<!\w)({names})(?!\w)"""
    return re.sub(pattern, lambda m: f"`{m[1]}`" if m[1] else m[0], text, flags=re.IGNORECASE)


def side_by_side(first: dict[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """Both sets of columns. One of the second whose name is taken gets a trailing underscore."""
    return first | {f"{name}_" if name in first else name: value for name, value in second.items()}
