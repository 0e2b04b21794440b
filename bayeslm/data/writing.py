"""Writing files so that a kill or a full disk leaves the old one whole."""

import os
import re
import secrets
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from bayeslm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_SPREADSHEET_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def check_writable(path: str | os.PathLike[str]) -> None:
    """Fail before long work, not after it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"Cannot write {target}: it is a folder.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"Cannot write {target}: permission denied.")


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    check_writable(path)
    if Path(path).exists() and not Path(path).is_file():  # A pipe or a device cannot be replaced.
        Path(path).write_bytes(content)
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _as_text(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    risky = (
        isinstance(value, str)
        and _SPREADSHEET_FORMULA.match(value)
        and not _NUMBER.fullmatch(value)
    )
    return f"'{value}" if risky else value


def csv_text(frame: "pd.DataFrame") -> str:
    safe = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_as_text))
    return str(safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n"))


def write_csv(frame: "pd.DataFrame", path: str | os.PathLike[str]) -> None:
    write_atomically(path, csv_text(frame).encode())
