"""Finding the header among rows of text cells."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from bayeslm.data.names import loose_name
from bayeslm.errors import InputError

HEAD_ROWS = 200
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))

Row = tuple[int, list[str]]  # its line, and its cells


def _number_pattern(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups} '’\u00a0\u202f]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|[-+]?[Ii]nf", re.ASCII
    )


NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def clean(cell: str) -> str:
    plain = cell.isascii() and "\x1a" not in cell
    text = (cell if plain else cell.translate(_INVISIBLE)).strip()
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


def split_header(
    rows: Iterable[Row], source: str, subject: str | None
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
    return names, itertools.chain(head[start + 1 :], filled)
