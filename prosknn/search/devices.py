"""Choosing the scanner for a device. CuPy and numba-cuda are imported only once a GPU is to be used."""

import os
import threading
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from prosknn.cpu_kernels.dtw.scanner import WarpingScanner
from prosknn.cpu_kernels.scanner import CodeScanner
from prosknn.errors import DeviceError, FatalDeviceError
from prosknn.gpu_kernels import driver
from prosknn.gpu_kernels.driver import NoGpuError
from prosknn.gpu_kernels.layout import band_lanes
from prosknn.gpu_kernels.residency import Budget, Reference
from prosknn.index.collection import Collection
from prosknn.scanning import Scanner
from prosknn.search.racing import RacingScanner, warn_of
from prosknn.search.self_check import first_mismatch

if TYPE_CHECKING:
    from prosknn.gpu_kernels.device import Device
    from prosknn.gpu_kernels.scanner import GpuScanner

_QUERIES_PER_LEAF = 16  # fewer would leave the tensor cores' tiles part empty
_SMALLEST_GPU_BLOCK_COST = 2e10  # so that a block's launches are a few percent of what a core would spend on it


class Gpus:
    """The GPUs of this process. Each passes a self-check before it first serves a kind of model."""

    def __init__(self) -> None:
        self._process: int | None = None  # that started CUDA
        self._lock = threading.RLock()
        self._devices: dict[int, Device] = {}
        self._checked: set[tuple[int, bool]] = set()

    def require_startable(self) -> None:
        """Raise what can be known without starting CUDA."""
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

    def count(self) -> int:
        """One or more."""
        self.require_startable()
        self._process = os.getpid()
        try:
            from prosknn.gpu_kernels.device import device_count

            count = device_count()
            import_module("prosknn.gpu_kernels.scanner")
        except Exception as error:  # a broken installation can raise anything
            raise _not_starting(error) from error
        if not count:
            raise NoGpuError("There is no GPU to use: the NVIDIA driver finds none. Use device 'cpu' or 'auto'.")
        return count

    def open(self, number: int) -> "Device":
        if number >= (count := self.count()):
            raise DeviceError(f"There is no cuda:{number}: the GPUs here are numbered 0 to {count - 1}.")
        from prosknn.gpu_kernels.device import Device

        with self._lock:
            if number not in self._devices:
                try:
                    self._devices[number] = Device(number)
                except DeviceError:
                    raise
                except Exception as error:
                    raise _not_starting(error) from error
            return self._devices[number]

    def checked(self, number: int, warped: bool = False) -> "Device":
        """The device, once it has matched the CPU with the kernels that such a model needs."""
        device = self.open(number)
        with self._lock:
            if device.feeder.fatal:
                raise FatalDeviceError(device.feeder.fatal)
            if (number, warped) not in self._checked:
                _check(device, warped)
                self._checked.add((number, warped))
        return device


GPUS = Gpus()


def check_device(device: str) -> None:
    """Refuse a device that cannot be used before any long work starts."""
    if device.startswith("cuda"):
        GPUS.checked(_number(device))


def scanner_for(collection: Collection, device: str) -> Scanner:
    """Made once for each collection, device and process."""
    if device == "cpu":
        return _once(collection, "cpu", partial(cpu_scanner, collection))
    if collection.space.metric == "dtw" and not band_lanes(collection.leaves, np.float64)[0]:
        check_device(device)  # not even one band would fit in a block's shared memory
        return scanner_for(collection, "cpu")
    if device == "auto":
        return _once(collection, ("auto", os.getpid()), partial(_auto_scanner, collection))
    return _on_gpu(collection, _number(device)).scanner()


def smallest_gpu_block(collection: Collection, expected_rows: float) -> int:
    """The queries that make a block worth sending, however many threads there are to share the batch."""
    rows = max(expected_rows, 1)
    return int(max(_QUERIES_PER_LEAF * collection.n_rows, _SMALLEST_GPU_BLOCK_COST / collection.row_cost) / rows)


def cpu_scanner(collection: Collection) -> Scanner:
    space = collection.space
    if space.metric == "dtw":
        return WarpingScanner(collection.leaves, space.origin, space.unit)
    return CodeScanner(collection.leaves, collection.codes, space.dimensions, collection.sketch)


def gpu_scanner(device: "Device", reference: Reference, budget: Budget | None = None) -> "GpuScanner":
    from prosknn.gpu_kernels.scanner import GpuScanner

    return GpuScanner(device, reference, budget)


def reference_of(collection: Collection) -> Reference:
    space = collection.space
    codes = None if space.metric == "dtw" else collection.codes
    return Reference(collection.leaves, codes, space.dimensions, collection.sketch, space.origin, space.unit)


class _OnGpu:
    """A model's place on one GPU, which `auto` and `cuda` share. CUDA does not start until it is asked for."""

    def __init__(self, collection: Collection, number: int) -> None:
        self._reference, self._number = reference_of(collection), number
        self._scanner: GpuScanner | None = None
        self._lock = threading.Lock()

    def scanner(self) -> "GpuScanner":
        with self._lock:
            if not self._scanner:
                self._scanner = gpu_scanner(GPUS.checked(self._number, self._reference.warped), self._reference)
            return self._scanner

    def loaded(self) -> Scanner:
        self.scanner().memory.load()
        return self.scanner()


def _once(collection: Collection, key: object, make: Callable[[], Any]) -> Any:
    if key not in collection.scanners:
        collection.scanners.setdefault(key, make())
    return collection.scanners[key]


def _number(device: str) -> int:
    return int(device.partition(":")[2] or 0)


def _on_gpu(collection: Collection, number: int) -> _OnGpu:
    return _once(collection, (number, os.getpid()), partial(_OnGpu, collection, number))


def _auto_scanner(collection: Collection) -> Scanner:
    cpu = scanner_for(collection, "cpu")
    try:
        GPUS.require_startable()
    except DeviceError as error:
        if not isinstance(error, NoGpuError):
            warn_of(error)
        return cpu
    return RacingScanner(
        cpu, _on_gpu(collection, 0).loaded, collection.n_rows / collection.n_leaves, collection.row_cost
    )


def _check(device: "Device", warped: bool) -> None:
    """If the tensor cores are what fails, the device goes on without them."""
    try:
        metric = first_mismatch(lambda model: gpu_scanner(device, reference_of(model)), cpu_scanner, warped)
        if not metric:
            return
        failure = DeviceError(
            f"{device.name} failed its self-check: its {metric} neighbours differ from the CPU's. "
            "Use device 'cpu', and report the output of `prosknn doctor`."
        )
    except DeviceError as error:
        failure = type(error)(f"{error} This was its self-check; if a package is at fault, {driver.install_advice()}.")
    if warped or not device.tensor_cores or isinstance(failure, FatalDeviceError):
        raise failure
    device.tensor_cores = False
    try:
        _check(device, warped)
    except DeviceError:
        device.tensor_cores = True  # they were not the cause
        raise


def _not_starting(error: Exception) -> DeviceError:
    return DeviceError(f"CUDA does not start ({driver.first_line(error)}). To repair it, {driver.install_advice()}.")
