"""Writing files so that a kill or a full disk leaves the old one whole."""

import os
import re
import secrets
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from bayeslm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_SPREADSHEET_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def _draft_of(target: Path) -> Path:
    """A new hidden name beside the target, to write under until the file is whole."""
    return target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.part")


def _lock(file: BinaryIO) -> bool:
    """Lock a draft. Returns False if a live process is writing it.

    Windows needs no lock, as it deletes no open file.
    """
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:  # Some network file systems have no locks.
            pass
    return True


def _clear_drafts(target: Path) -> None:
    """Remove what a killed writer of this file left."""
    stems = "|".join(re.escape(target.name[:length]) for length in (50, 100))
    with suppress(OSError):
        for draft in target.parent.glob(".*.part"):
            if re.fullmatch(rf"\.({stems})\.[0-9a-f]{{8}}\.part", draft.name) and draft.is_file():
                with suppress(OSError):
                    with draft.open("rb") as file:
                        is_abandoned = _lock(file)
                    if is_abandoned:
                        draft.unlink()


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written. Call it before long work, not after."""
    target = Path(path)
    try:
        if target.is_dir():
            raise InputError(f"Cannot write {target}: it is a folder.")
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {target}: permission denied.")
        if target.is_file() or not target.exists():
            # Only trying shows whether the folder takes the new file that will replace the old.
            draft = _draft_of(target.resolve())
            draft.touch(exist_ok=False)
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {str(error.strerror).lower()}.") from None


def _replace(target: Path, content: bytes | memoryview) -> None:
    """Write a draft, and give it the target's name in one step."""
    _clear_drafts(target)
    draft = _draft_of(target)
    try:
        with draft.open("xb") as file:
            _lock(file)
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":
                file.close()  # Elsewhere it stays open, and so locked, until it has its name.
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """Write a file so that it is either whole or as it was before."""
    check_writable(path)
    target = Path(path)
    try:
        if target.exists() and not target.is_file():  # A pipe or a device cannot be replaced.
            target.write_bytes(content)
        else:
            _replace(target.resolve(), content)
    except OSError as error:  # It would name the draft, or no file at all.
        raise OSError(error.errno, f"Cannot write {target}: {error.strerror}.") from None


def _as_text(value: object) -> object:
    """The cell, with a leading apostrophe if a spreadsheet would run it as a formula."""
    risky = (
        isinstance(value, str)
        and _SPREADSHEET_FORMULA.match(value)
        and not _NUMBER.fullmatch(value)
    )
    return f"'{value}" if risky else value


def csv_text(frame: "pd.DataFrame") -> str:
    """The frame as CSV, in which no cell can run as a spreadsheet formula."""
    safe = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_as_text))
    return str(safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n"))


def write_csv(frame: "pd.DataFrame", path: str | os.PathLike[str]) -> None:
    write_atomically(path, csv_text(frame).encode())
