"""Finding the header among rows of text cells."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from bayeslm.data.names import loose_name
from bayeslm.data.remarks import Remarks
from bayeslm.errors import InputError

HEAD_ROWS = 200
MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
# Put before a cell whose type the file states: a quoted "NA", or a number in a worksheet.
TYPED = "\u2060"
INVISIBLE = f"\ufeff\u200b\x1a{TYPED}"
_REMOVE_INVISIBLE = dict.fromkeys(map(ord, INVISIBLE))

Row = tuple[int, list[str]]  # its line, and its cells


def _number_pattern(mark: str, groups: str) -> re.Pattern[str]:
    groups += " '’\u00a0\u202f"  # Arrow runs these patterns too, and knows no \u.
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|[-+]?[Ii]nf", re.ASCII
    )


NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def clean(cell: str) -> str:
    plain = cell.isascii() and "\x1a" not in cell
    text = (cell if plain else cell.translate(_REMOVE_INVISIBLE)).strip()
    is_excel_text = text.startswith('="') and text.endswith('"')
    return text[2:-1] if is_excel_text else text


def _find_header(head: list[Row], subject: str | None) -> int:
    """The header is the first row that names the subject column, or else that labels every column."""
    filled = [[bool(clean(cell)) for cell in cells] for _, cells in head]
    width = Counter(len(row) for row in filled if sum(row) > 1).most_common(1) or [(1, 0)]
    used = [i for i in range(width[0][0]) if any(row[i : i + 1] == [True] for row in filled)]
    complete = [all(row[i : i + 1] == [True] for i in used[len(used) > 1 :]) for row in filled]
    named = [
        subject is not None
        and 2 * sum(row) > len(used)
        and loose_name(subject) in [loose_name(clean(c)) for c in cells]
        for row, (_, cells) in zip(filled, head, strict=True)
    ]
    if any(named):
        return named.index(True)
    wordy = [
        sum(not NUMBERS["."].fullmatch(clean(cell)) for cell in cells if cell) for _, cells in head
    ]
    for fits in (complete, [2 * sum(row) > len(used) for row in filled]):
        if any(fits) and 2 * wordy[fits.index(True)] >= len(used):
            return fits.index(True)
    return 0


def _describes_columns(first: list[str], others: list[Row]) -> bool:
    """Whether a row is words alone that never recur, above columns that are otherwise numbers."""
    words = {i: word for i, cell in enumerate(first) if (word := clean(cell)) not in MISSING}
    if any(map(NUMBERS["."].fullmatch, words.values())):
        return False
    if {"Start Date", "Response ID"} <= set(words.values()):  # Qualtrics' own columns
        return True
    below = {
        i: {clean(cell) for _, cells in others for cell in cells[i : i + 1]} - set(MISSING)
        for i in words
    }
    numeric = [i for i in words if below[i] and all(map(NUMBERS["."].fullmatch, below[i]))]
    return len(numeric) >= 2 and not any(words[i] in below[i] for i in words)


def _without_descriptions(body: list[Row], source: str, remarks: Remarks) -> list[Row]:
    """Survey tools put the questions, and Qualtrics its import ids too, under the names."""
    for count, (_, cells) in enumerate(body[:2], start=1):
        if any(re.match(r"""\{["']ImportId["']""", clean(cell)) for cell in cells):
            remarks.add("note", f"Qualtrics' extra header rows in {source} were skipped.")
            return body[count:]
    if body and _describes_columns(body[0][1], body[1:]):
        remarks.announce(
            f"Line {body[0][0]} of {source} has only words, so it was skipped as a second header "
            "row. If it is a visit, correct it."
        )
        return body[1:]
    return body


def split_header(
    rows: Iterable[Row], source: str, subject: str | None, remarks: Remarks
) -> tuple[list[str], Iterator[Row]]:
    """The column names, and the rows under them that are not empty."""
    filled = ((line, cells) for line, cells in rows if clean("".join(cells)))
    head = list(itertools.islice(filled, HEAD_ROWS))
    if not head:
        raise InputError(f"{source} is empty.")
    start = _find_header(head, subject)
    names = [" ".join(clean(cell).split()) for cell in head[start][1]]
    if all(NUMBERS["."].fullmatch(name) for name in names if name):
        raise InputError(
            f"{source} has no header: line {head[start][0]} holds numbers, not column names."
        )
    while not names[-1]:
        names.pop()
    names = [name or f"unnamed_{i + 1}" for i, name in enumerate(names)]
    return names, itertools.chain(_without_descriptions(head[start + 1 :], source, remarks), filled)
