"""How kernels are compiled: on first launch, with neither fast math nor link-time optimisation."""

import contextlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import cuda

_HERE = Path(__file__).parent
_SOURCES = [*sorted(_HERE.glob("*.py")), _HERE.with_name("scanning.py"), _HERE.with_name("cpu_kernels") / "exact.py"]
_SOURCE_STAMP = zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES))


def kernel(function: Callable[..., None]) -> Any:
    # Without link-time optimisation, the PTX that the tests inspect is the PTX that runs.
    dispatcher = cuda.jit(lto=False)(function)
    with contextlib.suppress(RuntimeError):  # no writable cache folder: compile in each process
        dispatcher.enable_caching()
        # numba would notice a change only in the kernel's own file, not in the files that it inlines.
        with contextlib.suppress(AttributeError):
            dispatcher._cache._cache_file._source_stamp = _SOURCE_STAMP
    return dispatcher


def device_function(function: Callable[..., Any]) -> Any:
    return cuda.jit(device=True, forceinline=True, lto=False)(function)
