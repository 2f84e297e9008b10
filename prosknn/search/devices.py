"""Choosing the scanner for a device. CuPy and numba-cuda are imported only once a GPU may be there."""

import os
import threading
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from prosknn.cpu_kernels.dtw.scanner import WarpingScanner
from prosknn.cpu_kernels.scanner import CodeScanner
from prosknn.errors import DeviceError, FatalDeviceError
from prosknn.gpu_kernels import driver
from prosknn.index.collection import Collection
from prosknn.scanning import Neighbours, Pairs, Queries, Scanner

if TYPE_CHECKING:
    from prosknn.gpu_kernels.device import Device


class NoGpuError(DeviceError):
    """There is no GPU, as opposed to one that cannot be used."""


class Gpus:
    """The GPUs of this process. Each passes a self-check before it first serves a kind of model."""

    def __init__(self) -> None:
        self._process: int | None = None  # that started CUDA
        self._lock = threading.Lock()
        self._devices: dict[int, Device] = {}
        self._checked: set[tuple[int, bool, np.dtype]] = set()

    def count(self) -> int:
        """One or more."""
        if reason := driver.why_no_device():
            advice = "" if driver.driver_version() else f" With an NVIDIA GPU, {driver.install_advice()}."
            raise NoGpuError(f"There is no GPU to use: {reason}. Use device 'cpu' or 'auto'.{advice}")
        if missing := driver.missing_packages():
            raise DeviceError(f"The GPU needs {' and '.join(missing)}: {driver.install_advice()}.")
        if self._process not in (None, os.getpid()):
            raise DeviceError(
                "This process was forked from one that had started CUDA, so it cannot use a GPU. "
                "Start processes with 'spawn', or use device 'cpu' in the parent."
            )
        self._process = os.getpid()
        try:
            from prosknn.gpu_kernels.device import device_count

            count = device_count()
            import_module("prosknn.gpu_kernels.scanner")
        except Exception as error:  # a broken installation can raise anything
            raise DeviceError(
                f"CUDA does not start ({driver.first_line(error)}). To repair it, {driver.install_advice()}."
            ) from error
        if not count:
            raise NoGpuError("There is no GPU to use: the NVIDIA driver finds none. Use device 'cpu' or 'auto'.")
        return count

    def open(self, number: int) -> "Device":
        if number >= (count := self.count()):
            raise DeviceError(f"There is no cuda:{number}: the GPUs here are numbered 0 to {count - 1}.")
        from prosknn.gpu_kernels.device import Device

        return self._devices.setdefault(number, Device(number))

    def checked(self, number: int, warped: bool = False, dtype: type | np.dtype = np.float32) -> "Device":
        """The device, once it has matched the CPU with the kernels that such a model needs."""
        device, kind = self.open(number), (number, warped, np.dtype(dtype))
        from prosknn.search.self_check import compare_with_cpu

        with self._lock:
            if device.fatal:
                raise FatalDeviceError(device.fatal)
            if kind not in self._checked:
                compare_with_cpu(device, cpu_scanner, warped, np.dtype(dtype))
                self._checked.add(kind)
        return device


GPUS = Gpus()


def check_device(device: str) -> None:
    """Refuse a device that cannot be used before any long work starts."""
    if device.startswith("cuda"):
        GPUS.checked(_number(device))


def scanner_for(collection: Collection, device: str) -> Scanner:
    """Made once for each collection, device and process."""
    key = "cpu" if device == "cpu" else ("auto" if device == "auto" else _number(device), os.getpid())
    if key not in collection.scanners:
        collection.scanners.setdefault(key, _new_scanner(collection, device))
    return collection.scanners[key]


def cpu_scanner(collection: Collection) -> Scanner:
    space = collection.space
    if space.metric == "dtw":
        return WarpingScanner(collection.leaves, space.origin, space.unit)
    return CodeScanner(collection.leaves, collection.codes, space.dimensions, collection.sketch)


def _number(device: str) -> int:
    return int(device.partition(":")[2] or 0)


def _new_scanner(collection: Collection, device: str) -> Scanner:
    if device == "cpu":
        return cpu_scanner(collection)
    if device == "auto":
        cpu = scanner_for(collection, "cpu")
        try:
            return _GpuElseCpu(scanner_for(collection, "cuda"), cpu)
        except NoGpuError:
            return cpu
        except DeviceError as error:
            _warn(error)
            return cpu
    opened = GPUS.checked(_number(device), collection.space.metric == "dtw", collection.rows.values.dtype)
    from prosknn.gpu_kernels.scanner import GpuScanner

    return GpuScanner(opened, collection.leaves)


def _warn(error: DeviceError) -> None:
    warnings.warn(f"Scanning on the CPU (device 'cpu' silences this). {error}", RuntimeWarning, stacklevel=1)


class _GpuElseCpu:
    """After the GPU's first failure the CPU takes over, from the round that failed.

    A fatal error is still raised, once, so that a worker replaces its process and has its GPU again.
    """

    def __init__(self, gpu: Scanner, cpu: Scanner) -> None:
        self._gpu, self._cpu, self._failed = gpu, cpu, False

    def start(self, queries: Queries, best: Neighbours) -> Callable[[Pairs], None]:
        on_gpu, on_cpu = self._gpu.start(queries, best), cache(partial(self._cpu.start, queries, best))

        def scan(pairs: Pairs) -> None:
            if not self._failed:
                try:
                    return on_gpu(pairs)
                except DeviceError as error:
                    self._failed = True
                    _warn(error)
                    if isinstance(error, FatalDeviceError):
                        raise
            return on_cpu()(pairs)

        return scan
