"""Packing arrays, so that one copy from pinned memory takes them all up and one brings all the results down."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from prosknn.gpu_kernels.device import Device, Launch, Zero, download, upload
from prosknn.gpu_kernels.residency import Gather, Inputs
from prosknn.scanning import padded

_ALIGNMENT = 256
_STAGING_BYTES = 2**25  # pinned memory cannot be paged out, so a model goes up through this much


class Blank(NamedTuple):
    """An array that kernels will fill."""

    shape: tuple[int, ...]
    dtype: type

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


class OnDevice(NamedTuple):
    memory: Any  # the arrays last as long as this
    addresses: dict[str, int]


class Transfer:
    """The memory of one pass. The inputs have an allocation of their own, which may be kept for later passes."""

    def __init__(self, device: Device, inputs: Inputs, outputs: dict[str, Blank], scratch: dict[str, Blank]) -> None:
        self._device, self._outputs = device, outputs
        up_offsets, up_size = _lay_out(inputs)
        self._offsets, size = _lay_out(outputs | scratch)
        down_size = self._offsets[next(iter(scratch))]
        (up_memory, self._up), (self._memory, self._down) = device.allocate((up_size, up_size), (size, down_size))
        self.inputs = OnDevice(up_memory, _addresses(up_memory, up_offsets))
        self.addresses = self.inputs.addresses | _addresses(self._memory, self._offsets)
        for name, given in inputs.items():
            pinned = self._up[up_offsets[name] : up_offsets[name] + given.nbytes]
            if isinstance(given, Gather):
                shape = (len(given.rows), *given.array.shape[1:])
                np.take(given.array, given.rows, 0, pinned.view(given.array.dtype).reshape(shape), mode="clip")
            else:
                pinned.view(given.dtype).reshape(given.shape)[...] = given

    def run(self, steps: Iterable[Zero | Launch], using: object) -> dict[str, np.ndarray]:
        """The outputs, after the steps. `using` holds any other memory that they need."""
        up, down = upload(self.inputs.memory.ptr, self._up), download(self._down, self._memory.ptr)
        self._device.run([up, *steps, down], (self, using))
        return {
            name: np.ndarray(blank.shape, blank.dtype, self._down, self._offsets[name])
            for name, blank in self._outputs.items()
        }


def send(device: Device, arrays: Mapping[str, np.ndarray]) -> OnDevice:
    """For arrays of any size."""
    offsets, size = _lay_out(arrays)
    [(memory, staging)] = device.allocate((size, min(size, _STAGING_BYTES)))
    for name, array in arrays.items():
        source = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        for start in range(0, len(source), len(staging)):
            pinned = staging[: len(source) - start]
            pinned[:] = source[start : start + len(pinned)]
            device.run([upload(memory.ptr + offsets[name] + start, pinned)], (memory, staging))
    return OnDevice(memory, _addresses(memory, offsets))


def _lay_out(arrays: Mapping[str, np.ndarray | Gather | Blank]) -> tuple[dict[str, int], int]:
    offsets, end = {}, 0
    for name, array in arrays.items():
        offsets[name], end = end, end + padded(array.nbytes, _ALIGNMENT)
    return offsets, max(end, _ALIGNMENT)


def _addresses(memory: Any, offsets: dict[str, int]) -> dict[str, int]:
    return {name: memory.ptr + offset for name, offset in offsets.items()}
