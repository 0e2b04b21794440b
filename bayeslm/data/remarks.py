"""What reading a file assumed. It travels with the frame, since only a model knows what matters."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

from bayeslm.data.names import loose_name
from bayeslm.errors import Caution, code_of, warn_all

if TYPE_CHECKING:
    import pandas as pd

_KEY = "bayeslm"


# A warning and a note are shown with a model that uses their columns. A hint is shown only beside
# an error about its column. One of the kind "time" is a warning only if its column holds the times.
Kind = Literal["warning", "note", "hint", "time"]


class Remark(NamedTuple):
    kind: Kind
    text: str
    columns: list[str] | None  # by loose name, or None for the whole file
    code: str = "other"  # of a warning


@dataclass
class Remarks:
    """What was assumed in reading one file, and the value labels that it had."""

    entries: list[Remark] = field(default_factory=list)
    labels: dict[str, list[tuple[float, str]]] = field(default_factory=dict)  # by loose name

    def add(self, kind: Kind, text: str, columns: Iterable[str] | None = None) -> None:
        """Record a remark about some columns, or about the whole file."""
        names = None if columns is None else [loose_name(name) for name in columns]
        self.entries.append(Remark(kind, text, names, code_of(text)))

    def announce(self, text: str, columns: Iterable[str] | None = None) -> None:
        """Record a warning, and give it at once too, for those who use the frame in other ways."""
        self.add("warning", text, columns)
        warn_all([text])

    def about(self, kind: Kind, columns: Iterable[str]) -> list[str]:
        """The remarks of one kind that concern any of these columns, or the whole file."""
        names = set(map(loose_name, columns))
        return [
            Caution(entry.code, entry.text)
            for entry in self.entries
            if entry.kind == kind and (entry.columns is None or names & set(entry.columns))
        ]

    def explaining(self, message: str) -> list[str]:
        """The remarks that may be the cause of an error."""
        text = loose_name(message)
        return [
            entry.text
            for entry in self.entries
            if entry.kind in ("warning", "hint")
            and (entry.columns is None or any(f"'{name}'" in text for name in entry.columns))
        ]

    def attach(self, frame: "pd.DataFrame") -> None:
        """Store the remarks in the frame, for ``of`` to find."""
        frame.attrs.pop(_KEY, None)
        if self.entries or self.labels:
            # As one string: pandas copies attrs at every step, and writes them to Parquet as JSON.
            frame.attrs[_KEY] = json.dumps([self.entries, self.labels])

    @classmethod
    def of(cls, frame: "pd.DataFrame") -> "Remarks":
        """The remarks that a frame carries. One that we did not read has none."""
        entries, labels = json.loads(frame.attrs.get(_KEY, "[[], {}]"))
        return cls([Remark(*entry) for entry in entries], labels)
