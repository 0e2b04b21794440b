"""What reading a file assumed. It travels with the frame, since only a model knows what matters."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from bayeslm.data.names import loose_name
from bayeslm.errors import warn_all

if TYPE_CHECKING:
    import pandas as pd

_KEY = "bayeslm"


class Remark(NamedTuple):
    # warning; note; hint, shown only beside an error about its column; or time, a warning only if
    # its column holds the times
    kind: str
    text: str
    columns: list[str] | None  # None for the whole file


@dataclass
class Remarks:
    entries: list[Remark] = field(default_factory=list)
    labels: dict[str, list[tuple[float, str]]] = field(default_factory=dict)  # by loose name

    def add(self, kind: str, text: str, columns: Iterable[str] | None = None) -> None:
        names = None if columns is None else list(map(loose_name, columns))
        self.entries.append(Remark(kind, text, names))

    def announce(self, text: str, columns: Iterable[str] | None = None) -> None:
        """A warning that is given at once too, for those who use the frame in other ways."""
        self.add("warning", text, columns)
        warn_all([text])

    def about(self, kind: str, columns: Iterable[str]) -> list[str]:
        names = set(map(loose_name, columns))
        return [
            entry.text
            for entry in self.entries
            if entry.kind == kind and (entry.columns is None or names & set(entry.columns))
        ]

    def explaining(self, message: str) -> list[str]:
        """Those that may be the cause of an error."""
        text = loose_name(message)
        return [
            entry.text
            for entry in self.entries
            if entry.kind in ("warning", "hint")
            and (entry.columns is None or any(f"'{name}'" in text for name in entry.columns))
        ]

    def attach(self, frame: "pd.DataFrame") -> None:
        frame.attrs.pop(_KEY, None)
        if self.entries or self.labels:
            # As one string: pandas copies attrs at every step, and writes them to Parquet as JSON.
            frame.attrs[_KEY] = json.dumps([self.entries, self.labels])

    @classmethod
    def of(cls, frame: "pd.DataFrame") -> "Remarks":
        entries, labels = json.loads(frame.attrs.get(_KEY, "[[], {}]"))
        return cls([Remark(*entry) for entry in entries], labels)
