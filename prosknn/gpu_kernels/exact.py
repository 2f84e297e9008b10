"""The float64 distances that decide who the neighbours are, operation for operation as on the CPU.

Products go through `dmul_rn`, which the compiler may not fuse with the sum that follows.
"""

import numpy as np
from numba import cuda
from numba.cuda import libdevice

from prosknn.cpu_kernels.exact import LANES
from prosknn.gpu_kernels.compiling import device_function
from prosknn.gpu_kernels.layout import THREADS, DeviceArray, DeviceQueries, DeviceRows, Measure
from prosknn.scanning import ORTHOGONAL_TOLERANCE

_TEAMS = THREADS // LANES
_PITCH = THREADS + 1  # odd, so that a team's sums fall in different banks


@device_function
def _normalised(rows: DeviceRows, row: int, group: int, column: int) -> float:
    value = np.float64(rows.values[row, column])
    if rows.affine.shape[1] == 1:
        return value
    return libdevice.dmul_rn(value - rows.affine[row, 2 * group], rows.affine[row, 2 * group + 1])


@device_function
def squared_distances(
    rows: DeviceRows, queue: DeviceArray, first: int, count: int, queries: DeviceQueries, q: int, cosine: bool
) -> float:
    """Called by the whole block. Thread t below `count` gets the squared distance to row `queue[first + t]`.

    A team of threads stands in for the lanes of the CPU's vector, which also makes its reads coalesce.
    """
    partial = cuda.shared.array((LANES, _PITCH), np.float64)
    thread, groups = cuda.threadIdx.x, rows.affine.shape[1] // 2
    lane, length = thread % LANES, rows.values.shape[1] // max(groups, 1)
    squared = 0.0
    for group in range(max(groups, 1)):
        for place in range(thread // LANES, count, _TEAMS):
            row, total = queue[first + place], 0.0
            for column in range(group * length + lane, (group + 1) * length, LANES):
                gap = _normalised(rows, row, group, column) - queries.values[q, column]
                total += libdevice.dmul_rn(gap, gap)
            partial[lane, place] = total
        cuda.syncthreads()
        if thread < count:
            half = LANES // 2
            while half:
                for low in range(half):
                    partial[low, thread] += partial[low + half, thread]
                half >>= 1
            squared += partial[0, thread]
        cuda.syncthreads()
    if cosine and thread < count:
        scales = 0.0
        for group in range(groups):
            scales += rows.affine[queue[first + thread], 2 * group + 1]
        if scales == 0 or queries.zero[q] or abs(squared - 2) <= ORTHOGONAL_TOLERANCE:
            return 2.0
    return squared


@device_function
def squared_dtw(
    rows: DeviceRows, row: int, queries: DeviceQueries, q: int, measure: Measure, bands: DeviceArray
) -> float:
    """By one thread, whose column of `bands` is laid out as in `filters`."""
    length, radius, own = measure.length, measure.radius, cuda.grid(1)
    for place in range(2 * radius + 2):
        bands[place, own] = 0.0 if place == radius else np.inf
    for j in range(length):
        first, value = max(0, j - radius), _normalised(rows, row, 0, j)
        diagonal, cell = bands[first - j + radius, own], np.inf
        for i in range(first, min(length, j + radius + 1)):
            gap = value - queries.values[q, i]
            cost = libdevice.dmul_rn(gap, gap)
            for channel in range(1, measure.channels):
                gap = _normalised(rows, row, channel, channel * length + j) - queries.values[q, channel * length + i]
                cost += libdevice.dmul_rn(gap, gap)
            above = bands[i - j + radius + 1, own]
            cell = cost + min(min(diagonal, above), cell)
            bands[i - j + radius, own] = cell
            diagonal = above
    return bands[radius, own]
