"""What an xlsx file's own XML shows, and the library that reads its cells does not."""

import re
import zipfile
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from bayeslm.limits import check_limit

_ERROR_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>(?:<f.{0,2000}?)?<v>(#[^<]*)</v>')
_FILLED_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_LAST_CELL = re.compile(rb'<dimension ref="\w+:([A-Z]+)(\d+)"')
# The library sets aside 32 bytes for every cell up to the last row and column that have a value.
_LARGE_AREA = 2_000_000


class FormulaError(NamedTuple):
    column: int  # from 0
    description: str  # such as "#DIV/0! in C4"


class SheetFaults(NamedTuple):
    formula_errors: list[FormulaError]  # The library shows these cells as empty.
    stray_cells: list[str]  # so far out that the sheet is nearly all empty, and too large to load


def _column_number(letters: bytes) -> int:
    """1 for A, and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _formula_errors(xml: bytes) -> list[FormulaError]:
    """All but #N/A, which means missing."""
    return [
        FormulaError(_column_number(letters) - 1, (error + b" in " + letters + row).decode())
        for letters, row, error in _ERROR_CELL.findall(xml)
        if error != b"#N/A"
    ]


def _stray_cells(xml: bytes) -> list[str]:
    """The cells that stretch a sheet to a huge area, of which under a hundredth is filled."""
    declared = _LAST_CELL.search(xml, 0, 2000)
    if declared and _column_number(declared[1]) * int(declared[2]) < _LARGE_AREA:
        return []
    cells = [
        (_column_number(letters), int(row), letters) for letters, row in _FILLED_CELL.findall(xml)
    ]
    if not cells:
        return []
    rightmost = max(cells)
    lowest = max(cells, key=lambda cell: cell[1])
    if rightmost[0] * lowest[1] < max(_LARGE_AREA, 100 * len(cells)):
        return []
    n_columns_used = len({column for column, _, _ in cells})
    n_rows_used = len({row for _, row, _ in cells})
    stray = []
    if rightmost[0] > 10 * n_columns_used:
        stray.append(rightmost)
    if lowest[1] > 10 * n_rows_used and lowest not in stray:
        stray.append(lowest)
    return [f"{letters.decode()}{row}" for _, row, letters in stray]


def _sheet_files(archive: zipfile.ZipFile) -> dict[str, str]:
    """The member of the archive that holds each worksheet, by the worksheet's name."""
    links = "xl/_rels/workbook.xml.rels"
    members = set(archive.namelist())
    if not {links, "xl/workbook.xml"} <= members:
        return {}
    targets = {
        link.get("Id"): "xl/" + link.get("Target", "").removeprefix("/xl/")
        for link in ElementTree.fromstring(archive.read(links))
    }
    files = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        for attribute, value in sheet.items():
            if attribute.endswith("}id") and targets.get(value) in members:
                files[sheet.get("name", "")] = targets[value]
    return files


def faults_by_sheet(path: Path, source: str) -> dict[str, SheetFaults]:
    """The faults of each worksheet of a zipped workbook. Formats other than xlsx give none."""
    faults = {}
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        check_limit("file bytes", size, f"Unpacked, {source}")
        for name, member in _sheet_files(archive).items():
            xml = archive.read(member)
            faults[name] = SheetFaults(_formula_errors(xml), _stray_cells(xml))
    return faults
