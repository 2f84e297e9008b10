"""The kernel that ranks each slot's survivors: exactly or, in a coarse look, by their bounds.

One block owns a query, so its best rows need no lock. Survivors wait in a queue of fixed size, and each time it is
emptied the radius shrinks.
"""

from typing import Any

import numpy as np
from numba import cuda
from numba.cuda import libdevice

from prosknn.cpu_kernels.exact import LARGEST_RADIUS
from prosknn.gpu_kernels.device_code.exact import squared_distances, squared_dtw
from prosknn.gpu_kernels.device_code.merging import merge
from prosknn.gpu_kernels.device_code.values import device_function
from prosknn.gpu_kernels.layout import (
    CHUNK,
    FAR,
    QUERY_THREADS,
    DeviceNeighbours,
    DeviceQueries,
    DeviceRows,
    Metric,
    Survivors,
    Work,
)
from prosknn.scanning import NO_ROW

_QUEUE = QUERY_THREADS + CHUNK  # fewer than QUERY_THREADS rows wait while one more chunk is swept


def rank(
    rows: DeviceRows,
    queries: DeviceQueries,
    metric: Metric,
    work: Work,
    survivors: Survivors,
    best: DeviceNeighbours,
    result: DeviceNeighbours,
    lanes: int,
    seeds_only: int,
) -> None:
    """Bring `best` and the radii up to date, `lanes` rows at a time, and copy each slot's best rows to `result`.

    The likeliest rows, the *seeds*, go first. An incomplete list is left alone.
    """
    queue, bounds = cuda.shared.array(_QUEUE, np.int32), cuda.shared.array(_QUEUE, np.float32)
    queued = cuda.shared.array(1, np.int32)
    thread, slot = cuda.threadIdx.x, cuda.blockIdx.x
    q, start = work.queries[slot], survivors.offsets[slot]
    stop = start + survivors.counts[slot]
    if stop > survivors.offsets[slot + 1]:
        return
    if thread == 0:
        queued[0] = 0
    cuda.syncthreads()
    seeding = stop - start > best.k
    while seeding or (start < stop and not seeds_only):
        if seeding:
            at = _seed(rows, queries.excluded[q], survivors, start, stop, best.k)
            if at >= 0 and survivors.bounds[at] <= work.radii[slot]:
                _enqueue(survivors, at, queue, bounds, queued)
                survivors.bounds[at] = FAR
        else:
            for at in range(start + thread, min(start + CHUNK, stop), QUERY_THREADS):
                within = survivors.bounds[at] <= work.radii[slot]
                if within and _may_win(rows.ids[survivors.rows[at]], queries, q, best):
                    _enqueue(survivors, at, queue, bounds, queued)
            start += CHUNK
        cuda.syncthreads()
        waiting = queued[0]
        cuda.syncthreads()
        if waiting >= QUERY_THREADS or (waiting > 0 and (seeding or start >= stop)):
            for first in range(0, waiting, lanes):
                _rank_some(rows, queue, bounds, first, min(lanes, waiting - first), queries, q, metric, lanes, best)
            if thread == 0:
                radius = libdevice.dmul_rn(best.squared[(q + 1) * best.k - 1], queries.stretch) + queries.slack[q]
                work.radii[slot], queued[0] = np.float32(min(radius, LARGEST_RADIUS)), 0
            cuda.syncthreads()
        seeding = False
    for place in range(thread, best.k, QUERY_THREADS):
        result.squared[slot * best.k + place] = best.squared[q * best.k + place]
        result.ids[slot * best.k + place] = best.ids[q * best.k + place]


@device_function
def _enqueue(survivors: Survivors, at: int, queue: Any, bounds: Any, queued: Any) -> None:
    place = cuda.atomic.add(queued, 0, 1)
    queue[place], bounds[place] = survivors.rows[at], survivors.bounds[at]


@device_function
def _seed(rows: DeviceRows, excluded: int, survivors: Survivors, start: int, stop: int, k: int) -> int:
    """Where this thread's lowest bound lies, if it is among the block's k lowest such bounds. Otherwise -1."""
    lowests = cuda.shared.array(QUERY_THREADS, np.float32)
    thread, lowest, lowest_at = cuda.threadIdx.x, FAR, -1
    for at in range(start + thread, stop, QUERY_THREADS):
        if survivors.bounds[at] < lowest and rows.ids[survivors.rows[at]] != excluded:
            lowest, lowest_at = survivors.bounds[at], at
    lowests[thread] = lowest
    cuda.syncthreads()
    lower = 0
    for other in range(QUERY_THREADS):
        lower += lowests[other] < lowest
    return lowest_at if lower < k else -1


@device_function
def _may_win(row_id: int, queries: DeviceQueries, q: int, best: DeviceNeighbours) -> bool:
    last = (q + 1) * best.k - 1
    # Among copies of the query, only a lower row number can still win.
    outranked = best.squared[last] == 0 and row_id > best.ids[last]
    return row_id != queries.excluded[q] and not outranked


@device_function
def _rank_some(
    rows: DeviceRows,
    queue: Any,
    bounds: Any,
    first: int,
    count: int,
    queries: DeviceQueries,
    q: int,
    metric: Metric,
    lanes: int,
    best: DeviceNeighbours,
) -> None:
    thread, squared = cuda.threadIdx.x, 0.0
    if metric.estimated:
        squared = max(np.float64(bounds[first + thread]), 0.0) if thread < count else 0.0
    elif not metric.warped:
        squared = squared_distances(rows, queue, first, count, queries, q, metric)
    elif thread < count:
        squared = squared_dtw(rows, queue[first + thread], queries, q, metric, lanes)
    row_id = rows.ids[queue[first + thread]] if thread < count else NO_ROW
    if queries.without_copies and squared == 0:
        squared, row_id = np.inf, NO_ROW
    merge(best, q, count, squared, row_id)
