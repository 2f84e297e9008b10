"""One CUDA device: its memory and its kernels. Any thread may use it, as its `Feeder` makes every CUDA call."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import cupy
import numpy as np
from cupy.cuda import runtime

from prosknn.errors import DeviceError
from prosknn.gpu_kernels import compiling
from prosknn.gpu_kernels.driver import advice_for_old_gpu
from prosknn.gpu_kernels.feeder import Feeder

_NO_DEVICE = 100  # cudaErrorNoDevice
_ATTRIBUTES = 75, 76, 16  # cudaDevAttrComputeCapabilityMajor, ...Minor and cudaDevAttrMultiProcessorCount
_TENSOR_CORE_CAPABILITY = 75  # the first with int8 `mma`


class Copy(NamedTuple):
    target: int
    source: int
    size: int
    kind: int


class Launch(NamedTuple):
    kernel: str
    blocks: int
    threads: int
    arguments: tuple[Any, ...]  # numbers, and the structures of `layout`
    shared_bytes: int = 0


class Zero(NamedTuple):
    address: int
    size: int


def upload(address: int, pinned: np.ndarray) -> Copy:
    return Copy(address, pinned.ctypes.data, pinned.nbytes, runtime.memcpyHostToDevice)


def download(pinned: np.ndarray, address: int) -> Copy:
    return Copy(pinned.ctypes.data, address, pinned.nbytes, runtime.memcpyDeviceToHost)


def device_count() -> int:
    try:
        return runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        if error.status == _NO_DEVICE:
            return 0
        raise


class Device:
    def __init__(self, number: int) -> None:
        """This opens no context yet."""
        self.number, self.name = number, f"cuda:{number}"
        major, minor, self.multiprocessors = (runtime.deviceGetAttribute(one, number) for one in _ATTRIBUTES)
        self.capability = 10 * major + minor
        if self.capability < min(cupy.cuda.nvrtc.getSupportedArchs()):
            raise DeviceError(f"{self.name} has compute capability {major}.{minor}: {advice_for_old_gpu(major)}.")
        self.has_tensor_cores = self.capability >= _TENSOR_CORE_CAPABILITY
        self.tensor_cores = self.has_tensor_cores  # whether they are used: not once they have failed a self-check
        self.feeder = Feeder(number)
        self._code_scan = cache(compiling.load_code_scan)
        self._numba_kernel = cache(partial(compiling.load_numba_kernel, capability=self.capability))

    def describe(self) -> str:
        name = self.feeder.call(partial(runtime.getDeviceProperties, self.number))["name"].decode(errors="replace")
        memory = self.feeder.call(runtime.memGetInfo)[1] / 2**30
        return f"{name}, {memory:.1f} GiB, compute capability {self.capability / 10}"

    def free_bytes(self) -> int:
        self.feeder.call(self.release_unused)
        return self.feeder.call(runtime.memGetInfo)[0]

    def release_unused(self) -> None:
        """Give the driver back all that is not in use. Only the feeder may call this."""
        self.feeder.pool.free_all_blocks()
        self.feeder.pinned_pool.free_all_blocks()

    def allocate(self, *sizes: tuple[int, int]) -> list[tuple[cupy.cuda.MemoryPointer, np.ndarray]]:
        """Device memory and pinned bytes, for each pair of sizes. Each goes back to its pool when it is dropped."""
        on_device, on_host = self.feeder.pool.malloc, self.feeder.pinned_pool.malloc
        return self.feeder.call(
            lambda: [(on_device(size), np.frombuffer(on_host(pinned), np.uint8, pinned)) for size, pinned in sizes]
        )

    def run(self, steps: list[Copy | Zero | Launch], using: object) -> None:
        """Do the steps in order, and wait for them. Even after an interrupt, `using` is kept alive until they end."""
        self.feeder.run(partial(self._enqueue, steps, using))

    def _enqueue(self, steps: list[Copy | Zero | Launch], using: object) -> None:
        stream = cupy.cuda.get_current_stream().ptr
        for step in steps:
            if isinstance(step, Copy):
                runtime.memcpyAsync(*step, stream)
            elif isinstance(step, Zero):
                runtime.memsetAsync(step.address, 0, step.size, stream)
            else:
                self._launch(step)

    def _launch(self, launch: Launch) -> None:
        if launch.kernel in compiling.NUMBA_KERNELS:
            kernel, arguments = self._numba_kernel(launch.kernel), tuple(_fields(launch.arguments))
        else:
            kernel, arguments = self._code_scan(self.tensor_cores), tuple(map(_by_value, launch.arguments))
        kernel((launch.blocks,), (launch.threads,), arguments, shared_mem=launch.shared_bytes)


def _fields(structure: tuple) -> Iterator[int | float]:
    """numba gives each field a parameter of its own."""
    for field in structure:
        if isinstance(field, tuple):
            yield from _fields(field)
        else:
            yield field


def _by_value(argument: Any) -> Any:
    """CuPy passes an array of one record as a C structure."""
    return np.array([argument], _record_type(type(argument))) if isinstance(argument, tuple) else argument


@cache
def _record_type(structure: Any) -> np.dtype:
    return np.dtype([(name, "f8" if hint is float else "i8") for name, hint in structure.__annotations__.items()])
