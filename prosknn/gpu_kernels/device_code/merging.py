"""Merging a block's candidates into a query's best rows, in place in global memory, so that any k works."""

import numpy as np
from numba import cuda

from prosknn.gpu_kernels.device_code.values import device_function
from prosknn.gpu_kernels.layout import QUERY_THREADS, DeviceNeighbours
from prosknn.scanning import NO_ROW


@device_function
def _precedes(squared: float, row_id: int, other_squared: float, other_id: int) -> bool:
    return squared < other_squared or (squared == other_squared and row_id < other_id)


@device_function
def _place_among(best: DeviceNeighbours, q: int, squared: float, row_id: int) -> int:
    """How many of the best rows precede this one."""
    low, high = 0, best.k
    while low < high:
        middle = (low + high) >> 1
        if _precedes(best.squared[q * best.k + middle], best.ids[q * best.k + middle], squared, row_id):
            low = middle + 1
        else:
            high = middle
    return low


@device_function
def merge(best: DeviceNeighbours, q: int, count: int, squared: float, row_id: int) -> None:
    """For the whole block, in which each thread below `count` brings a row or NO_ROW. Ends with a barrier."""
    found_squared = cuda.shared.array(QUERY_THREADS, np.float64)
    found_ids = cuda.shared.array(QUERY_THREADS, np.int32)
    places = cuda.shared.array(QUERY_THREADS, np.int32)
    thread, k = cuda.threadIdx.x, best.k
    place = k
    if thread < count:
        place = k if row_id == NO_ROW else _place_among(best, q, squared, row_id)
        found_squared[thread], found_ids[thread], places[thread] = squared, row_id, place
    cuda.syncthreads()

    first_moved = k
    for other in range(count):
        first_moved = min(first_moved, places[other])
    # From the far end, so that no row is overwritten before it has been read.
    for stop in range(k, first_moved, -QUERY_THREADS):
        old = stop - 1 - thread
        new, moved_squared, moved_id = k, 0.0, 0
        if old >= first_moved:
            new, moved_squared, moved_id = old, best.squared[q * best.k + old], best.ids[q * best.k + old]
            for other in range(count):
                if places[other] <= old:
                    new += 1
        cuda.syncthreads()
        if new < k:
            best.squared[q * best.k + new], best.ids[q * best.k + new] = moved_squared, moved_id

    if place < k:
        for other in range(count):
            if _precedes(found_squared[other], found_ids[other], squared, row_id):
                place += 1
        if place < k:
            best.squared[q * best.k + place], best.ids[q * best.k + place] = squared, row_id
    cuda.syncthreads()
