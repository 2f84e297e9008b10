"""The float64 distances that decide who the neighbours are, operation for operation as on the CPU."""

from typing import Any

import numpy as np
from numba import cuda
from numba.cuda import libdevice

from prosknn.cpu_kernels.exact import LANES
from prosknn.gpu_kernels.device_code.dtw_band import advancing, last_cell, open_band, value_place
from prosknn.gpu_kernels.device_code.values import device_function, normalised, value_at
from prosknn.gpu_kernels.layout import QUERY_THREADS, SUMS_PITCH, DeviceQueries, DeviceRows, Metric
from prosknn.scanning import ORTHOGONAL_TOLERANCE

_TEAMS = QUERY_THREADS // LANES


@device_function
def _square(gap: float) -> float:
    return libdevice.dmul_rn(gap, gap)


_advance = advancing(_square, np.inf)


@device_function
def squared_distances(
    rows: DeviceRows, queue: Any, first: int, count: int, queries: DeviceQueries, q: int, metric: Metric
) -> float:
    """Called by the whole block. Thread t below `count` gets the squared distance to row `queue[first + t]`.

    A team of threads stands in for the lanes of the CPU's vector, which also makes its reads coalesce.
    """
    sums, thread = cuda.shared.array(0, np.float64), cuda.threadIdx.x
    lane, length = thread % LANES, metric.length if rows.groups > 1 else rows.width
    squared = 0.0
    for group in range(max(rows.groups, 1)):
        for place in range(thread // LANES, count, _TEAMS):
            row, total = queue[first + place], 0.0
            for column in range(group * length + lane, (group + 1) * length, LANES):
                total += _square(
                    normalised(rows, row, group, column) - value_at(queries.values, q * rows.width + column)
                )
            sums[lane * SUMS_PITCH + place] = total
        cuda.syncthreads()
        if thread < count:
            half = LANES // 2
            while half:
                for low in range(half):
                    sums[low * SUMS_PITCH + thread] += sums[(low + half) * SUMS_PITCH + thread]
                half >>= 1
            squared += sums[thread]
        cuda.syncthreads()
    if metric.cosine and thread < count:
        scales = 0.0
        for group in range(rows.groups):
            scales += rows.affine[2 * (queue[first + thread] * rows.groups + group) + 1]
        if scales == 0 or queries.zero[q] or abs(squared - 2) <= ORTHOGONAL_TOLERANCE:
            return 2.0
    return squared


@device_function
def squared_dtw(rows: DeviceRows, row: int, queries: DeviceQueries, q: int, metric: Metric, lanes: int) -> float:
    """By one of the first `lanes` threads. The queries' values must be wide."""
    cells = cuda.shared.array(0, np.float64)
    open_band(cells, lanes, metric)
    for j in range(metric.length):
        for channel in range(metric.channels):
            cells[value_place(lanes, metric, channel)] = normalised(rows, row, channel, channel * metric.length + j)
        _advance(cells, lanes, metric, queries.values.wide, q * rows.width, j)
    return last_cell(cells, lanes, metric)
