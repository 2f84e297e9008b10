"""One CUDA device. Every call from the host to CuPy or numba-cuda is made here.

All work goes to the default stream, so copies, products and kernels run in the order of their calls, and an array
may go back to CuPy's pool while a kernel still reads it.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import cupy
import cupyx
import numpy as np
from numba import config, cuda

from prosknn.errors import DeviceError, FatalDeviceError
from prosknn.gpu_kernels.driver import first_line
from prosknn.gpu_kernels.layout import THREADS, DeviceArray

# CuPy, cuBLAS, numba-cuda and cuda.core each have their own exception for this, but all quote the status by name.
_OUT_OF_MEMORY = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "CUBLAS_STATUS_ALLOC_FAILED")
_NO_DEVICE = 100  # cudaErrorNoDevice


def device_count() -> int:
    try:
        return cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if error.status == _NO_DEVICE:
            return 0
        raise


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(name in str(error) for name in _OUT_OF_MEMORY)


class Device:
    """Its methods may be called only inside `in_use`."""

    def __init__(self, number: int) -> None:
        self.number, self.name = number, f"cuda:{number}"
        self.fatal: str | None = None  # the message of the error that ended its use in this process
        self._lock, self._process = threading.RLock(), os.getpid()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Take the device for this thread. Any failure comes out as `MemoryError` or a `DeviceError`."""
        if os.getpid() != self._process:  # before the lock, which a thread of the parent may have held
            raise DeviceError(f"{self.name} was opened before this process was forked, so it cannot be used here.")
        with self._lock:
            if self.fatal:
                raise FatalDeviceError(self.fatal)
            try:
                # The two libraries keep their own idea of a thread's device. Both use its primary context.
                with cupy.cuda.Device(self.number), cuda.gpus[self.number], cupy.cuda.Stream.null:
                    yield
            except (DeviceError, MemoryError):
                raise
            except Exception as error:
                raise self._diagnose(error) from error

    def _diagnose(self, error: Exception) -> Exception:
        if is_out_of_memory(error):
            return MemoryError(first_line(error))
        try:
            cupy.cuda.Device(self.number).synchronize()
        except Exception:  # after an illegal address or the like, every call in the process fails
            self.fatal = f"{self.name} failed, and only a new process can use it again ({first_line(error)})."
            return FatalDeviceError(self.fatal)
        return DeviceError(f"{self.name} failed ({first_line(error)}).")

    def describe(self) -> str:
        facts = cupy.cuda.runtime.getDeviceProperties(self.number)
        memory, capability = facts["totalGlobalMem"] / 2**30, f"{facts['major']}.{facts['minor']}"
        return f"{facts['name'].decode(errors='replace')}, {memory:.1f} GiB, compute capability {capability}"

    def free_bytes(self) -> int:
        return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()

    def release_unused(self) -> None:
        cupy.get_default_memory_pool().free_all_blocks()

    def empty(self, shape: tuple[int, ...], dtype: Any) -> DeviceArray:
        return cupy.empty(shape, dtype)

    def pinned(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        return cupyx.empty_pinned(shape, dtype)

    def upload(self, array: np.ndarray) -> DeviceArray:
        """For pageable memory, which the driver has read by the time this returns."""
        copy = self.empty(array.shape, array.dtype)
        copy.set(np.ascontiguousarray(array))
        return copy

    def synchronize(self) -> None:
        cupy.cuda.Stream.null.synchronize()

    def multiply(self, left: DeviceArray, right: DeviceArray, table: DeviceArray) -> None:
        """Start `table` with the dot product of each row of `left` and each row of `right`."""
        shape = (left.shape[0], right.shape[0])
        cupy.matmul(left, right.T, out=table[: shape[0] * shape[1]].reshape(shape))

    @cached_property
    def why_no_products(self) -> str | None:
        """Why matrix products cannot filter here, if so. The tiled kernel then takes the dense rounds too."""
        if os.environ.get("CUPY_TF32", "0") != "0":
            return "CUPY_TF32 is set"
        side, value = 256, 1 + 2.0**-14  # TF32 would drop that last bit
        try:
            table = self.empty((side * side,), np.float32)
            left, right = (self.upload(np.full((side, side), fill, np.float32)) for fill in (value, 1))
            self.multiply(left, right, table)
        except Exception as error:  # cuBLAS is missing, or has no memory to start in
            return first_line(error)
        return None if (table.get() == side * value).all() else "they lose float32's precision"

    def launch(self, kernel: Any, blocks: int, *arguments: Any) -> None:
        # numba warns of each small grid, and a search's last rounds are small by design.
        warns, config.CUDA_LOW_OCCUPANCY_WARNINGS = config.CUDA_LOW_OCCUPANCY_WARNINGS, 0
        try:
            configured = kernel[blocks, THREADS]
        finally:
            config.CUDA_LOW_OCCUPANCY_WARNINGS = warns
        configured(*map(_for_numba, arguments))


def _for_numba(argument: Any) -> Any:
    if isinstance(argument, tuple):
        return type(argument)(*map(_for_numba, argument))
    if isinstance(argument, bool | int | float | np.generic):
        return argument
    # This refuses a host array, which numba would quietly copy there and back. With one stream no sync is needed.
    return cuda.as_cuda_array(argument, sync=False)
