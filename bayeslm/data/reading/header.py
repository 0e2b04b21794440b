"""Finding the header among rows of text cells."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from bayeslm.data.names import loose_name
from bayeslm.data.remarks import Remarks
from bayeslm.errors import Caution, InputError

HEAD_ROWS = 200
MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
# Put before a cell whose type the file states: a quoted "NA", or a number in a worksheet.
TYPED = "\u2060"
INVISIBLE = f"\ufeff\u200b\x1a{TYPED}"
_REMOVE_INVISIBLE = dict.fromkeys(map(ord, INVISIBLE))

Row = tuple[int, list[str]]  # its line, and its cells


def _number_pattern(mark: str, groups: str) -> re.Pattern[str]:
    """Numbers with this decimal mark, whose thousands may be grouped."""
    groups += " '’\u00a0\u202f"  # Arrow runs these patterns too, and knows no \u.
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|[-+]?[Ii]nf", re.ASCII
    )


NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def clean(cell: str) -> str:
    """A cell's text without padding, invisible characters, or the wrapping that keeps it text in Excel."""
    plain = cell.isascii() and "\x1a" not in cell
    text = (cell if plain else cell.translate(_REMOVE_INVISIBLE)).strip()
    is_excel_text = text.startswith('="') and text.endswith('"')
    return text[2:-1] if is_excel_text else text


def _filled_positions(cells: list[str]) -> set[int]:
    whole_row = "".join(cells)
    needs_only_strip = whole_row.isascii() and "\x1a" not in whole_row and '="' not in whole_row
    texts = map(str.strip if needs_only_strip else clean, cells)
    return set(itertools.compress(itertools.count(), texts))


def _used_columns(filled: list[set[int]], head: list[Row]) -> list[int]:
    """The positions that hold anything, within the usual length of a row."""
    lengths = [len(cells) for own, (_, cells) in zip(filled, head, strict=True) if len(own) > 1]
    usual_length = Counter(lengths).most_common(1)[0][0] if lengths else 1
    return sorted(position for position in set().union(*filled) if position < usual_length)


def _is_number(text: str) -> bool:
    return NUMBERS["."].fullmatch(text) is not None


def _find_header(head: list[Row], subject: str | None) -> int:
    """The header's position: the first row that names the subject column, or else every column."""
    filled = [_filled_positions(cells) for _, cells in head]
    used = _used_columns(filled, head)
    mostly_filled = [row for row, own in enumerate(filled) if 2 * len(own) > len(used)]
    if subject is not None:
        for row in mostly_filled:
            if loose_name(subject) in (loose_name(clean(cell)) for cell in head[row][1]):
                return row
    # A first column of row names has no name of its own.
    need_names = set(used[1:] if len(used) > 1 else used)
    complete = [row for row, own in enumerate(filled) if need_names <= own]
    for row in complete[:1] + mostly_filled[:1]:
        words = [cell for cell in head[row][1] if cell and not _is_number(clean(cell))]
        if 2 * len(words) >= len(used):
            return row
    return 0


def _describes_columns(first: list[str], others: list[Row]) -> bool:
    """Whether a row is words alone that never recur, above columns that are otherwise numbers."""
    words = {i: clean(cell) for i, cell in enumerate(first) if clean(cell) not in MISSING}
    if any(_is_number(word) for word in words.values()):
        return False
    if {"Start Date", "Response ID"} <= set(words.values()):  # Qualtrics' own columns
        return True
    n_numeric = 0
    for position, word in words.items():
        below = {clean(cells[position]) for _, cells in others if position < len(cells)}
        below -= set(MISSING)
        if word in below:
            return False
        if below and all(_is_number(text) for text in below):
            n_numeric += 1
    return n_numeric >= 2


def _without_descriptions(body: list[Row], source: str, remarks: Remarks) -> list[Row]:
    """The rows without the questions and import ids that survey tools put under the names."""
    for count, (_, cells) in enumerate(body[:2], start=1):
        if any(re.match(r"""\{["']ImportId["']""", clean(cell)) for cell in cells):
            remarks.add("note", f"Qualtrics' extra header rows in {source} were skipped.")
            return body[count:]
    if body and _describes_columns(body[0][1], body[1:]):
        sentence = (
            f"Line {body[0][0]} of {source} has only words, so it was skipped as a second header "
            "row. If it is a visit, correct it."
        )
        remarks.announce(Caution("second_header_skipped", sentence))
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
    if all(_is_number(name) for name in names if name):
        raise InputError(
            f"{source} has no header: line {head[start][0]} holds numbers, not column names."
        )
    while not names[-1]:
        names.pop()
    names = [name or f"unnamed_{i + 1}" for i, name in enumerate(names)]
    return names, itertools.chain(_without_descriptions(head[start + 1 :], source, remarks), filled)
