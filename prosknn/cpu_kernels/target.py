"""Which instructions the kernels are compiled for, and how they are compiled.

The choice follows numba's own target, so `NUMBA_CPU_NAME` and `NUMBA_CPU_FEATURES` force a path and the
cache of compiled code keeps the paths apart.
"""

import contextlib
import platform
import warnings
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core.codegen import get_host_cpu_features

_listed = numba.config.CPU_FEATURES if numba.config.CPU_FEATURES is not None else get_host_cpu_features()
FEATURES = frozenset(feature[1:] for feature in _listed.split(",") if feature.startswith("+"))

_NEEDS = {"vnni": {"avx512vnni", "avx512bw"}, "avx512": {"avx512bw"}, "avx2": {"avx2"}, "portable": set()}
PATH = next(path for path, needed in _NEEDS.items() if needed <= FEATURES)


@cache
def _source_stamp(folder: Path) -> int:
    """A checksum of every file that a kernel in this folder can inline."""
    here = Path(__file__).parent
    paths = {*folder.glob("*.py"), *here.glob("*.py"), here.with_name("scanning.py")}
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(paths)))


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a kernel: no GIL, no allocation or reference counts, cached on disk where that is safe."""
    jit = partial(numba.njit, nogil=True, error_model="numpy", _nrt=False)
    try:
        kernel = jit(cache=True)(function)
        # numba would notice a change only in the kernel's own file, not in the files that it inlines.
        index = kernel._cache._cache_file
        index._source_stamp = index._source_stamp, _source_stamp(Path(function.__code__.co_filename).parent)
        return kernel
    except AttributeError:  # without that stamp, a cached kernel could be stale
        warnings.warn(f"With numba {numba.__version__}, prosknn compiles its kernels in each process.", stacklevel=1)
    except RuntimeError:  # no writable cache folder
        pass
    return jit()(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that only kernels call."""
    return numba.njit(error_model="numpy", _nrt=False, forceinline=True, no_cpython_wrapper=True)(function)


@inlined
def nonnegative(number: int) -> int:
    """An index known to be in 0 to 2^31: numba's wrap-around of negative indexes then compiles to nothing."""
    return number & 0x7FFFFFFF


def processor_name() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
