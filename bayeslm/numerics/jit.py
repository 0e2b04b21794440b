"""How every kernel is compiled."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from bayeslm.numerics.kernel_cache import KernelCache
from bayeslm.type_names.aliases import Options

# Numba's cache watches only a kernel's own file, but this package is compiled into every kernel.
_STAMP = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


Compiled = Callable[..., Any]


def kernel(function: Compiled) -> Compiled:
    """Compile on first use, release the GIL, and cache on disk wherever that is possible.

    Kernels allocate nothing, so reference counting is off: it would dominate the scalar loops.
    """
    options: Options = {
        "nogil": True,
        "_nrt": False,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    function.__qualname__ += f"_{_STAMP:08x}"  # The cache files take this name.
    compiled = numba.njit(**options)(function)
    # Numba tries the package's folder and then the user's cache folder, and raises if both fail.
    with suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    return compiled


def inlined(function: Compiled) -> Compiled:
    """A helper that is compiled into the kernels that call it."""
    options: Options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, error_model="numpy", **options)(function)
