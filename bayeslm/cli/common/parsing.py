"""The values of flags, from text."""

import re
from typing import TYPE_CHECKING

from bayeslm.errors import InputError
from bayeslm.type_names.aliases import Label

if TYPE_CHECKING:
    from bayeslm.results.base import Result


def whole_numbers(flag: str, text: str) -> list[int]:
    """The numbers in text such as 2,3 or 1->2."""
    if not re.fullmatch(r"\s*\d{1,9}(\s*(,|-|->|>|:)\s*\d{1,9})*\s*", text):
        raise InputError(
            f"--{flag} takes whole numbers with commas or dashes between them, not '{text}'."
        )
    return [int(number) for number in re.findall(r"\d+", text)]


def split_list(text: str | None) -> list[str]:
    """The entries of a flag that has commas between them."""
    return [part.strip() for part in text.split(",")] if text else []


def numbers(flag: str, texts: list[str]) -> list[float]:
    try:
        return [float(text) for text in texts]
    except ValueError:
        raise InputError(f"--{flag} takes numbers, not {', '.join(texts)}.") from None


def assignments(flag: str, entries: list[str] | None) -> dict[str, str]:
    """The entries of a flag of the form NAME=VALUE, by name."""
    if not all("=" in entry for entry in entries or ()):
        raise InputError(f"--{flag} takes NAME=VALUE.")
    return {
        name.strip(): value.strip()
        for name, _, value in (entry.partition("=") for entry in entries or ())
    }


def covariate_values(entries: list[str] | None, result: "Result") -> dict[str, Label]:
    """``--at``, with numbers for the columns that hold numbers."""
    rows = result.structure.panel.rows
    return {
        name: numbers("at", [value])[0]
        if name in rows and rows[name].dtype.kind in "biuf"
        else value
        for name, value in assignments("at", entries).items()
    }
