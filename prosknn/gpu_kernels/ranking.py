"""The kernel that sweeps the table, and ranks the rows within reach exactly.

One block owns a query, so its best rows need no lock. Survivors wait in a queue of fixed size, and each time it is
emptied the reach shrinks: even if every row survives, as copies do, no more memory is needed.
"""

import numpy as np
from numba import cuda
from numba.cuda import libdevice

from prosknn.gpu_kernels.compiling import device_function, kernel
from prosknn.gpu_kernels.exact import squared_distances, squared_dtw
from prosknn.gpu_kernels.layout import (
    CHUNK,
    FAR,
    LARGEST_REACH,
    THREADS,
    Best,
    DeviceArray,
    DeviceQueries,
    DeviceRows,
    Measure,
    Spans,
)
from prosknn.gpu_kernels.merging import merge
from prosknn.scanning import NO_ROW

_QUEUE = THREADS + CHUNK  # fewer than THREADS rows wait while one more chunk is swept
_NO_CELL = -1


@kernel
def rank(
    rows: DeviceRows,
    queries: DeviceQueries,
    spans: Spans,
    measure: Measure,
    table: DeviceArray,
    best: Best,
    bands: DeviceArray,
) -> None:
    queue = cuda.shared.array(_QUEUE, np.int32)
    queued = cuda.shared.array(1, np.int32)
    thread, last = cuda.threadIdx.x, best.ids.shape[1] - 1
    if thread == 0:
        queued[0] = 0
    cuda.syncthreads()
    for slot in range(cuda.blockIdx.x, len(best.queries), cuda.gridDim.x):
        q, span, stop, start = best.queries[slot], spans.starts[slot], spans.starts[slot + 1], 0
        seeding, seed = best.ids[slot, last] == NO_ROW, _NO_CELL
        while span < stop:
            if seeding:
                seed = _queue_seeds(rows.ids, queries.excluded[q], spans, slot, table, last + 1, queue, queued)
            else:
                _queue_survivors(rows.ids, queries.excluded[q], spans, span, start, table, seed, best, queue, queued)
                start += CHUNK
                if start >= spans.rows[span]:
                    span, start = span + 1, 0
            cuda.syncthreads()
            waiting = queued[0]
            cuda.syncthreads()
            if waiting >= THREADS or (waiting > 0 and (seeding or span == stop)):
                for first in range(0, waiting, THREADS):
                    _rank_some(rows, queue, first, min(THREADS, waiting - first), queries, measure, best, slot, bands)
                if thread == 0:
                    reach = libdevice.dmul_rn(best.squared[slot, last], queries.stretch) + queries.slack[q]
                    best.reach[slot], queued[0] = np.float32(min(reach, LARGEST_REACH)), 0
                cuda.syncthreads()
            seeding = False


@device_function
def _queue_seeds(
    ids: DeviceArray,
    excluded: int,
    spans: Spans,
    slot: int,
    table: DeviceArray,
    k: int,
    queue: DeviceArray,
    queued: DeviceArray,
) -> int:
    """Give a query with no reach yet its likeliest rows first: the best k of each thread's lowest cell.

    Returns the cell that this thread queued, which the sweep must pass over.
    """
    lowests = cuda.shared.array(THREADS, np.float32)
    thread = cuda.threadIdx.x
    lowest, lowest_cell, lowest_row = FAR, _NO_CELL, 0
    for span in range(spans.starts[slot], spans.starts[slot + 1]):
        first_row, first_cell = spans.first_row[span], spans.first_cell[span]
        for row in range(thread, spans.rows[span], THREADS):
            bound = table[first_cell + row]
            if bound < lowest and ids[first_row + row] != excluded:
                lowest, lowest_cell, lowest_row = bound, first_cell + row, first_row + row
    lowests[thread] = lowest
    cuda.syncthreads()
    if lowest_cell == _NO_CELL:
        return _NO_CELL
    lower = 0
    for other in range(THREADS):
        if lowests[other] < lowest:
            lower += 1
            if lower == k:
                return _NO_CELL
    queue[cuda.atomic.add(queued, 0, 1)] = lowest_row
    return lowest_cell


@device_function
def _queue_survivors(
    ids: DeviceArray,
    excluded: int,
    spans: Spans,
    span: int,
    start: int,
    table: DeviceArray,
    seed: int,
    best: Best,
    queue: DeviceArray,
    queued: DeviceArray,
) -> None:
    """Sweep one chunk of a span. A thread meets the same cells here as in `_queue_seeds`."""
    slot, first_row, first_cell = spans.slots[span], spans.first_row[span], spans.first_cell[span]
    reach, last = best.reach[slot], best.ids.shape[1] - 1
    for row in range(start + cuda.threadIdx.x, min(start + CHUNK, spans.rows[span]), THREADS):
        if table[first_cell + row] <= reach and first_cell + row != seed:
            row_id = ids[first_row + row]
            # Among copies of the query, only a lower row number can still win.
            outranked = best.squared[slot, last] == 0 and row_id > best.ids[slot, last]
            if row_id != excluded and not outranked:
                queue[cuda.atomic.add(queued, 0, 1)] = first_row + row


@device_function
def _rank_some(
    rows: DeviceRows,
    queue: DeviceArray,
    first: int,
    count: int,
    queries: DeviceQueries,
    measure: Measure,
    best: Best,
    slot: int,
    bands: DeviceArray,
) -> None:
    thread, q = cuda.threadIdx.x, best.queries[slot]
    squared = 0.0
    if not measure.warped:
        squared = squared_distances(rows, queue, first, count, queries, q, measure.cosine)
    elif thread < count:
        squared = squared_dtw(rows, queue[first + thread], queries, q, measure, bands)
    merge(best, slot, count, squared, rows.ids[queue[first + thread]] if thread < count else NO_ROW)
