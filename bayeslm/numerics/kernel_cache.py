"""Numba's cache on disk, made safe: a full or damaged one costs a compile, and nothing more."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps


class _CheckedFiles:
    """One kernel's cache files, with a checksum on each entry.

    Damaged machine code could crash, or give wrong numbers. An entry also records what it was
    compiled from, because after a failed write the index can name a file of earlier code.
    """

    def __init__(self, files: IndexDataCacheFile) -> None:
        self._files = files

    def _label(self, key: object) -> tuple[object, object]:
        return key, self._files._source_stamp

    def save(self, key: object, compiled: object) -> None:
        entry = dumps((self._label(key), compiled))
        self._files.save(key, (zlib.crc32(entry), entry))

    def load(self, key: object) -> object:
        """The compiled code, or None if the cache has none that is sound."""
        found = self._files.load(key)
        if found is None:
            return None
        checksum, entry = found
        if zlib.crc32(entry) != checksum:
            return None
        label, compiled = pickle.loads(entry)
        return compiled if label == self._label(key) else None

    def flush(self) -> None:
        self._files.flush()


class KernelCache(FunctionCache):
    """The cache of one kernel. It raises RuntimeError if there is no folder that it can write to."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file: _CheckedFiles = _CheckedFiles(self._cache_file)

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with suppress(OSError):
                self.flush()  # An empty index, so that the new code can be saved.
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        # The disk may be full, or the index damaged and read-only. The kernel is in memory anyway.
        with suppress(Exception):
            super().save_overload(signature, compiled)
