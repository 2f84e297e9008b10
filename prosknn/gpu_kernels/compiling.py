"""Compiling the kernels, with no fast math. Both kinds are cached on disk, in CuPy's folder, and launched by CuPy.

numba-cuda only compiles. Its own launches would cost fifty times as much, and keep contexts of their own.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, get_type_hints

import cupy

from prosknn.cpu_kernels.target import FEATURES

_CODE = Path(__file__).with_name("device_code")
_INLINED = ["scanning.py", "cpu_kernels/exact.py", "cpu_kernels/projection.py", "gpu_kernels/layout.py"]
_PLAIN_CAPABILITY = 75  # numba-cuda's kernels use nothing newer, so one PTX serves every later device

NUMBA_KERNELS = {"lb_keogh": "dtw_filters", "warp_survivors": "dtw_filters", "rank": "ranking"}  # and their modules


def code_scan_source() -> str:
    return "\n".join((_CODE / name).read_text() for name in ("tile_products.cuh", "query_codes.cuh", "code_scan.cu"))


def code_scan_options(tensor_cores: bool) -> tuple[str, ...]:
    defined = {"TENSOR_CORES": tensor_cores, "HOST_FUSES": bool(FEATURES & {"fma", "neon"})}
    return "-std=c++17", *(f"-D{name}" for name, holds in defined.items() if holds)


def load_code_scan(tensor_cores: bool) -> cupy.RawKernel:
    return cupy.RawModule(code=code_scan_source(), options=code_scan_options(tensor_cores)).get_function("scan_codes")


def load_numba_kernel(name: str, capability: int) -> cupy.RawKernel:
    with suppress(OSError):
        return _load(cached_ptx(name, capability), capability)
    with tempfile.TemporaryDirectory() as scratch:  # no writable cache folder: compile in each process
        return _load(cached_ptx(name, capability, Path(scratch)), capability)


def cached_ptx(name: str, capability: int, folder: Path | None = None) -> Path:
    folder = folder or Path(os.environ.get("CUPY_CACHE_DIR") or "~/.cupy/kernel_cache").expanduser()
    plain = min(capability, _PLAIN_CAPABILITY)
    return _cached(folder / f"prosknn-{name}-{plain}-{_source_stamp()}.ptx", lambda: numba_ptx(name, plain).encode())


def _load(ptx_path: Path, capability: int) -> cupy.RawKernel:
    ptx = ptx_path.read_text()
    # Left to the driver, this would fail whenever the driver is older than the compiler.
    cubin = _cached(ptx_path.with_suffix(f".sm_{capability}.cubin"), lambda: assemble(ptx, capability)[0])
    return cupy.RawModule(path=str(cubin)).get_function(ptx.partition(".entry ")[2].partition("(")[0])


def numba_ptx(name: str, capability: int = _PLAIN_CAPABILITY) -> str:
    """Call it on a feeder. On a thread with no context, numba would open one on GPU 0."""
    from numba import cuda

    function = getattr(import_module(f"{__package__}.device_code.{NUMBA_KERNELS[name]}"), name)
    return cuda.compile_ptx(function, tuple(_numba_types(function)), cc=divmod(capability, 10))[0]


def assemble(ptx: str, capability: int) -> tuple[bytes, str]:
    """A cubin, and the assembler's account of its registers and memory."""
    from cuda.bindings import nvjitlink

    options, text = [f"-arch=sm_{capability}", "-verbose", "-Xptxas=-v", "-no-cache"], ptx.encode()
    linker = nvjitlink.create(len(options), options)
    try:
        nvjitlink.add_data(linker, nvjitlink.InputType.PTX, text, len(text), "kernel.ptx")
        nvjitlink.complete(linker)
        cubin, log = bytearray(nvjitlink.get_linked_cubin_size(linker)), bytearray(nvjitlink.get_info_log_size(linker))
        nvjitlink.get_linked_cubin(linker, cubin)
        nvjitlink.get_info_log(linker, log)
    finally:
        nvjitlink.destroy(linker)
    return bytes(cubin), log.decode()


def _numba_types(annotated: Any) -> list[Any]:
    """Of a kernel's parameters or a structure's fields, as `layout` annotates them."""
    from numba import types

    def convert(hint: Any) -> Any:
        if hasattr(hint, "__metadata__"):
            return types.CPointer(getattr(types, hint.__metadata__[0]))
        if hint in (int, float):
            return types.int64 if hint is int else types.float64
        return types.NamedTuple(_numba_types(hint), hint)

    return [convert(hint) for name, hint in get_type_hints(annotated, include_extras=True).items() if name != "return"]


def _source_stamp() -> str:
    paths = [*sorted(_CODE.glob("*.py")), *(_CODE.parents[1] / name for name in _INLINED)]
    versions = f"{metadata.version('numba-cuda')} {cupy.cuda.nvrtc.getVersion()}"
    return hashlib.sha256(b"".join([versions.encode(), *map(Path.read_bytes, paths)])).hexdigest()[:24]


def _cached(path: Path, make: Callable[[], bytes]) -> Path:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, path.name).write_bytes(make())
            Path(scratch, path.name).replace(path)
    return path
