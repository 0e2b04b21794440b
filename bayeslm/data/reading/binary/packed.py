"""Unpacking a compressed file, within the limit on sizes."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from typing import IO

from bayeslm.data.reading.formats import BINARY_ENDINGS
from bayeslm.data.reading.hints import Hints
from bayeslm.errors import InputError
from bayeslm.limits import check_limit

_OPENERS: dict[str, Callable[[Path], BufferedIOBase]] = {
    "gzip": gzip.GzipFile,
    "bzip2": bz2.BZ2File,
    "xz": lzma.LZMAFile,
}
PACKED = (*_OPENERS, "zip")
_ENCRYPTED = 1  # the zip format's flag
_TABLE_ENDINGS = (*BINARY_ENDINGS, ".csv", ".tsv")


def _copy(stream: BufferedIOBase | IO[bytes], target: Path, source: str) -> None:
    with stream, target.open("wb") as file:
        while block := stream.read(2**24):
            check_limit("file bytes", file.tell() + len(block), f"Unpacked, {source}")
            file.write(block)


def unpack(path: Path, kind: str, folder: Path, hints: Hints) -> tuple[Path, Hints]:
    """The data file inside, written into ``folder``, and the hints that remain for it."""
    if kind != "zip":
        name = path.name if path.suffix.lower() in BINARY_ENDINGS else path.stem
        _copy(_OPENERS[kind](path), folder / name, hints.source)
        return folder / name, hints
    with zipfile.ZipFile(path) as archive:
        members = {
            entry.filename: entry
            for entry in archive.infolist()
            if not entry.is_dir() and not PurePosixPath(entry.filename).name.startswith(".")
        }
        # A read-me beside the one table leaves no doubt.
        tables = [name for name in members if name.lower().endswith(_TABLE_ENDINGS)]
        if hints.sheet in members:
            name = str(hints.sheet)
            hints = hints._replace(sheet=None)
        elif len(tables or members) == 1:
            name = next(iter(tables or members))
        else:
            name = hints.choose(dict.fromkeys(tables or members, ()))
        if members[name].flag_bits & _ENCRYPTED:
            raise InputError(f"{hints.source} has a password. Unpack it first.")
        # The member's own name could point outside the folder.
        target = folder / ("data" + "".join(e for e in BINARY_ENDINGS if name.lower().endswith(e)))
        _copy(archive.open(name), target, hints.source)
    return target, hints._replace(source=f"{name} in {hints.source}")
