"""Bringing reference rows to the device through a pinned buffer: all of them once, or those of each pass."""

from collections.abc import Iterator

import numpy as np

from prosknn.gpu_kernels.device import Device
from prosknn.gpu_kernels.layout import PRODUCT_COLUMNS, DeviceRows
from prosknn.gpu_kernels.products import extend_rows
from prosknn.scanning import Leaves

_BUFFER_BYTES = 2**25  # pinned memory cannot be paged out, so little is taken


class RowLoader:
    def __init__(self, device: Device, leaves: Leaves) -> None:
        self._device, self._leaves = device, leaves
        rows = leaves.rows
        self._kinds = DeviceRows(
            ((leaves.points(0, 1).shape[1] + PRODUCT_COLUMNS,), np.dtype(np.float32)),
            (rows.values.shape[1:], rows.values.dtype),
            ((max(2 * rows.affine.shape[1], 1),), np.dtype(np.float64)),
            ((), np.dtype(np.int32)),
        )
        self.row_bytes = sum(int(np.prod(shape)) * dtype.itemsize for shape, dtype in self._kinds)
        self._buffer: DeviceRows | None = None

    def load(self, ranges: np.ndarray) -> DeviceRows:
        """The rows of each (start, stop), end to end."""
        total = int((ranges[:, 1] - ranges[:, 0]).sum())
        loaded = DeviceRows(*(self._device.empty((total, *shape), dtype) for shape, dtype in self._kinds))
        capacity = min(total, max(_BUFFER_BYTES // self.row_bytes, 1))
        if self._buffer is None or len(self._buffer.ids) < capacity:
            self._buffer = DeviceRows(*(self._device.pinned((capacity, *shape), dtype) for shape, dtype in self._kinds))
        buffer, sent, held = self._buffer, 0, 0
        for start, stop in _cut(ranges, capacity):
            self._fill(DeviceRows(*(array[held : held + stop - start] for array in buffer)), start, stop)
            held += stop - start
            if held == capacity or sent + held == total:
                for target, source in zip(loaded, buffer, strict=True):
                    target[sent : sent + held].set(source[:held])
                # Copies from pinned memory run in the background. The next filling overlaps the kernels instead.
                self._device.synchronize()
                sent, held = sent + held, 0
        return loaded

    def release_buffer(self) -> None:
        self._buffer = None

    def _fill(self, out: DeviceRows, start: int, stop: int) -> None:
        rows = self._leaves.rows
        extend_rows(self._leaves.points(start, stop), out.points)
        out.values[:], out.ids[:] = rows.values[start:stop], rows.ids[start:stop]
        out.affine[:] = rows.affine[start:stop].reshape(stop - start, -1) if rows.affine.size else 0


def _cut(ranges: np.ndarray, capacity: int) -> Iterator[tuple[int, int]]:
    """The same rows, in ranges that never straddle a multiple of `capacity` when laid end to end."""
    free = capacity
    for start, stop in ranges.tolist():
        while start < stop:
            taken = min(free, stop - start)
            yield start, start + taken
            start, free = start + taken, free - taken or capacity
