"""Column names, as files spell them and as formulas do."""

import re
import unicodedata
from collections.abc import Iterable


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
