"""What the user said about a file."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from bayeslm.data.names import loose_name
from bayeslm.data.remarks import Remarks
from bayeslm.errors import Caution, InputError, as_list, check_choice, listing, unknown
from bayeslm.type_names.aliases import Label


class Hints(NamedTuple):
    """The arguments of ``read_data``, as every reader gets them."""

    source: str  # the file, as messages name it
    remarks: Remarks  # added to while reading
    subject: str | None
    sheet: str | None
    encoding: str | None
    decimal: str | None
    na_values: tuple[str, ...]  # CODE, or COLUMN=CODE
    keep_na: tuple[str, ...]
    where: dict[str, list[Label]]

    def is_subject(self, name: str) -> bool:
        return self.subject is not None and loose_name(name) == loose_name(self.subject)

    def check_columns(self, names: Iterable[str], is_a_cell: Callable[[str], bool]) -> None:
        """Refuse a hint about a column that the file lacks.

        A code such as '9=Refused' names no column, if the file holds it as it stands.
        """
        names = list(names)
        known = set(map(loose_name, names))
        for code in self.na_values:
            name = code.partition("=")[0]
            if code.find("=") > 0 and loose_name(name) not in known and not is_a_cell(code):
                raise unknown("column", name, names)
        for name in self.keep_na:
            if loose_name(name) not in known:
                raise unknown("column", name, names)

    def missing_codes(self, name: str) -> list[str]:
        """The user's spellings of a missing value in this column."""
        codes = []
        for entry in self.na_values:
            column, _, code = entry.partition("=")
            if entry.find("=") <= 0:
                # There can be a subject 99 in a file that uses 99 for no answer.
                if not (self.is_subject(name) and numbers_among([entry])):
                    codes.append(entry)
            elif loose_name(column) == loose_name(name):
                codes.append(code.strip())
            else:
                codes.append(entry)
        return codes

    def remark_on_codes(self, name: str, count: int) -> None:
        """Record how many of a column's cells ``na_values`` emptied, in case that causes an error."""
        if count:
            self.remarks.add(
                "hint",
                f"na_values emptied {count:,} of the cells in '{name}'. To keep a code to one "
                "column, write --na-values COLUMN=CODE.",
                [name],
            )

    def ignore_sheet(self) -> None:
        """Warn that a sheet was named for a file with one table."""
        sentence = f"{self.source} has no sheets, so sheet '{self.sheet}' is ignored."
        self.remarks.announce(Caution("sheet_ignored", sentence))

    def choose(self, tables: Mapping[str, Iterable[object]]) -> str:
        """The table that is asked for, or the only one, or the only one with the subject column."""
        if self.sheet is not None:
            check_choice("sheet", self.sheet, tables)
            return self.sheet
        with_subject = [
            name for name, cells in tables.items() if any(self.is_subject(str(c)) for c in cells)
        ]
        names = with_subject or list(tables)
        if not names:
            raise InputError(f"{self.source} holds no tables.")
        if len(names) > 1:
            raise InputError(
                f"{self.source} holds {len(names)} tables ({listing(names)}). Pick one with sheet "
                "(--sheet)."
            )
        return names[0]


def numbers_among(codes: Iterable[object]) -> list[float]:
    """The codes that are numbers, as numbers, so that -99 also matches -99.0."""
    return pd.to_numeric(pd.Series(list(codes), dtype=object), errors="coerce").dropna().tolist()


def missing_entries(na_values: object) -> tuple[str, ...]:
    """``na_values`` as entries of the form CODE or COLUMN=CODE."""
    if isinstance(na_values, Mapping):
        return tuple(f"{name}={c}" for name, codes in na_values.items() for c in as_list(codes))
    return tuple(map(str, as_list(na_values)))


def conditions(where: object) -> dict[str, list[Label]]:
    """The values to keep by column, from a mapping or from entries of the form COLUMN=VALUE."""
    if isinstance(where, Mapping):
        return {str(name): as_list(values) for name, values in where.items()}
    found: dict[str, list[Label]] = {}
    for entry in [] if where is None else as_list(where):
        if not isinstance(entry, str) or entry.find("=") <= 0:
            raise InputError(f"where takes COLUMN=VALUE, or a dict of them, not {entry!r}.")
        name, _, value = entry.partition("=")
        if name.endswith(("!", "<", ">")):
            raise InputError(f"where lists the values to keep, as COLUMN=A,B, not '{entry}'.")
        found.setdefault(name.strip(), []).append(value)
    return found
