"""Catching the commonest mistakes, misspelt names, before the second that pandas takes to import.

Only what the full checks would also refuse is refused here. Anything unclear is left to them.
"""

import re
import warnings
from itertools import chain
from pathlib import Path

from bayeslm.data.names import loose_name, quote_names
from bayeslm.data.reading.formats import file_format
from bayeslm.data.reading.header import split_header
from bayeslm.data.reading.text import Text
from bayeslm.data.remarks import Remarks
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, check_choice, unknown
from bayeslm.families import FAMILIES

_HEAD_BYTES = 2**22


def _header(path: Path, subject: str, encoding: str | None) -> list[str]:
    """The column names of a text file, or nothing if its start does not settle them."""
    if file_format(path) != "text" or not path.is_file() or not isinstance(encoding, str | None):
        return []
    with path.open("rb") as file:
        raw = file.read(_HEAD_BYTES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The full reading gives them.
        try:
            rows = Text.of(raw, str(path), encoding).rows(Remarks())
            names = split_header(rows, str(path), subject, Remarks())[0]
        except InputError:
            return []
    # The rest of the file could show that its encoding is another.
    return names if len(raw) < _HEAD_BYTES or "".join(names).isascii() else []


def _bare_names(formula: str) -> list[str]:
    """Names that a formula surely needs: those before any bracket, if it takes no term away."""
    if "-" in formula:
        return []
    before_brackets = re.split(r"""[(\[{`'"]""", formula + "+")[0]
    *closed, _cut_short = re.split(r"[~+*:]", before_brackets)
    return [name for name in map(str.strip, closed) if name.isidentifier() and name != "S"]


def check_names(spec: Specification, path: Path, encoding: str | None) -> None:
    """Refuse an unknown family, and a column that the header of a text file lacks."""
    for response in spec.responses:
        check_choice("family", response.family, [*FAMILIES, "state"])
    header = _header(path, spec.subject, encoding)
    present = set(map(loose_name, header))
    formulas = [quote_names(response.formula, header) for response in spec.responses]
    responses = [formula.partition("~")[0] for formula in formulas]
    # With neither a time nor a response, the file may be wide, and have names such as y1 and y2.
    if spec.wide or present.isdisjoint(map(loose_name, (spec.time, *responses))):
        return
    for name in chain((spec.subject, spec.time), *map(_bare_names, formulas)):
        if loose_name(name) not in present:
            raise unknown("column", name, header)
