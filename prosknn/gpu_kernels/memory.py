"""What a model holds on a device, and what gives way when memory runs out."""

import threading
from typing import NamedTuple
from weakref import WeakKeyDictionary

from prosknn.errors import DeviceError
from prosknn.gpu_kernels.device import Device
from prosknn.gpu_kernels.residency import Budget, Reference, Residency
from prosknn.gpu_kernels.transfer import OnDevice, send

_PASSES_AT_ONCE = 6  # so that packing, copying and scanning overlap
_KEPT_WORKSPACES = 8  # for the blocks of queries that stay


class Kept(NamedTuple):
    """What earlier passes sent up of a block."""

    size: int
    arrays: dict[str, OnDevice]


class Loaded(NamedTuple):
    """A pass that is under way keeps the one it began with."""

    budget: Budget
    arrays: OnDevice
    kept: WeakKeyDictionary[object, Kept]  # by block


class ModelMemory:
    def __init__(self, device: Device, reference: Reference, budget: Budget | None) -> None:
        self.budget, self.passes = budget, threading.Semaphore(_PASSES_AT_ONCE)
        self.device, self.reference = device, reference
        self._loaded: Loaded | None = None
        self._lock = threading.Lock()

    def load(self) -> Loaded:
        """Send the model, if it is not there. With no budget yet, the memory that is free now decides."""
        with self._lock:
            while not self._loaded:
                self.budget = self.budget or self.reference.budget(self.device.free_bytes())
                try:
                    arrays = send(self.device, self.reference.resident(self.budget.residency))
                    self._loaded = Loaded(self.budget, arrays, WeakKeyDictionary())
                    break
                except MemoryError:
                    pass  # out here the traceback has let go of the attempt's memory
                self._keep_less(self.budget)
            return self._loaded

    def admit(self, loaded: Loaded, block: object, size: int) -> dict[str, OnDevice] | None:
        """The place for what stays of a block, if there is room. Otherwise each pass must bring its own queries."""
        with self._lock:
            if block not in loaded.kept and size <= loaded.budget.workspace:
                held = sum(one.size for one in loaded.kept.values())
                if held + size <= _KEPT_WORKSPACES * loaded.budget.workspace:
                    loaded.kept[block] = Kept(size, {})
            return loaded.kept[block].arrays if block in loaded.kept else None

    def shrink(self, failed: Budget) -> None:
        """Halve the workspace, or keep less of the model; give up when nothing is left."""
        with self._lock:
            if not self._loaded or failed is not self.budget:  # another thread has seen to it
                return
            if halved := self.reference.halved(failed):
                self.budget, self._loaded = halved, Loaded(halved, self._loaded.arrays, WeakKeyDictionary())
            else:
                self._loaded = None
                self._keep_less(failed)

    def release(self) -> None:
        """Give everything back to the driver. For the feeder, once the model is dropped."""
        self._loaded = None
        self.device.release_unused()

    def _keep_less(self, failed: Budget) -> None:
        if failed.residency == Residency.NOTHING:
            self.budget = None  # a later search starts afresh
            raise DeviceError(f"{self.device.name} is out of memory. Free some, or use device 'cpu'.")
        self.budget = self.reference.budget(self.device.free_bytes(), Residency(failed.residency - 1))
