"""The float32 kernels, which fill the table with lower bounds on squared distances between points."""

import numpy as np
from numba import cuda

from prosknn.gpu_kernels.compiling import device_function, kernel
from prosknn.gpu_kernels.layout import (
    CHUNK,
    FAR,
    THREADS,
    TILE_QUERIES,
    TILE_ROWS,
    DeviceArray,
    Measure,
    Pieces,
    Probes,
    Spans,
)
from prosknn.scanning import POINT_PADDING

_ZERO = np.float32(0)  # a plain 0.0 would widen every sum to float64
_DEPTH = POINT_PADDING  # columns in shared memory at a time
_PITCH = _DEPTH + 1  # odd, so that a column's entries fall in different banks
_PATCH = 4  # a thread keeps the sums of this many rows by this many queries in registers
_ROW_LANES = TILE_ROWS // _PATCH
_LOADED_AT_ONCE = THREADS // _DEPTH


@kernel
def bound_tiles(
    points: DeviceArray, probes: Probes, queries: DeviceArray, pieces: Pieces, measure: Measure, table: DeviceArray
) -> None:
    """One block per tile. Sums squared differences or, under DTW, the squared gaps to the envelopes (LB_Keogh)."""
    ours = cuda.shared.array((TILE_ROWS, _PITCH), np.float32)
    lower = cuda.shared.array((TILE_QUERIES, _PITCH), np.float32)
    upper = cuda.shared.array((TILE_QUERIES, _PITCH), np.float32)
    sums = cuda.local.array((_PATCH, _PATCH), np.float32)
    for i in range(_PATCH):
        for j in range(_PATCH):
            sums[i, j] = _ZERO

    piece = _piece_of(pieces.first_tile, cuda.blockIdx.x)
    rows, tile = pieces.rows[piece], cuda.blockIdx.x - pieces.first_tile[piece]
    asking = pieces.starts[piece + 1] - pieces.starts[piece]
    across = (asking + TILE_QUERIES - 1) // TILE_QUERIES  # neighbouring blocks share their rows, in the cache
    top, left = tile // across * TILE_ROWS, tile % across * TILE_QUERIES
    first_row, first_pair = pieces.first_row[piece] + top, pieces.starts[piece] + left
    height, breadth = min(TILE_ROWS, rows - top), min(TILE_QUERIES, asking - left)

    thread = cuda.threadIdx.x
    line, column = thread // _DEPTH, thread % _DEPTH
    own_row, own_query = thread % _ROW_LANES, thread // _ROW_LANES * _PATCH
    for start in range(0, probes.points.shape[1], _DEPTH):
        # Past a ragged edge the last row or query is loaded again, and its sums are dropped.
        for row in range(line, TILE_ROWS, _LOADED_AT_ONCE):
            ours[row, column] = points[first_row + min(row, height - 1), start + column]
        for pair in range(line, TILE_QUERIES, _LOADED_AT_ONCE):
            q = queries[pieces.slots[first_pair + min(pair, breadth - 1)]]
            lower[pair, column] = probes.lower[q, start + column]
            if measure.warped:
                upper[pair, column] = probes.upper[q, start + column]
        cuda.syncthreads()
        if own_row < height and own_query < breadth:
            if measure.warped:
                _add_envelope_gaps(ours, lower, upper, own_row, own_query, sums)
            else:
                _add_differences(ours, lower, own_row, own_query, sums)
        cuda.syncthreads()

    first_cell = pieces.first_cell[piece] + left * rows + top
    for j in range(_PATCH):
        for i in range(_PATCH):
            row, pair = own_row + i * _ROW_LANES, own_query + j
            if row < height and pair < breadth:
                table[first_cell + pair * rows + row] = sums[i, j] * measure.kept


@device_function
def _piece_of(first_tile: DeviceArray, tile: int) -> int:
    low, high = 0, len(first_tile)
    while high - low > 1:
        middle = (low + high) >> 1
        if first_tile[middle] <= tile:
            low = middle
        else:
            high = middle
    return low


@device_function
def _add_differences(ours: DeviceArray, theirs: DeviceArray, row: int, query: int, sums: DeviceArray) -> None:
    for column in range(_DEPTH):
        for j in range(_PATCH):
            target = theirs[query + j, column]
            for i in range(_PATCH):
                gap = ours[row + i * _ROW_LANES, column] - target
                sums[i, j] += gap * gap


@device_function
def _add_envelope_gaps(
    ours: DeviceArray, lower: DeviceArray, upper: DeviceArray, row: int, query: int, sums: DeviceArray
) -> None:
    for column in range(_DEPTH):
        for j in range(_PATCH):
            low, high = lower[query + j, column], upper[query + j, column]
            for i in range(_PATCH):
                value = ours[row + i * _ROW_LANES, column]
                gap = value - min(max(value, low), high)
                sums[i, j] += gap * gap


@kernel
def bound_warped(
    points: DeviceArray,
    probes: Probes,
    queries: DeviceArray,
    reaches: DeviceArray,
    spans: Spans,
    measure: Measure,
    table: DeviceArray,
    bands: DeviceArray,
) -> None:
    """Raise each LB_Keogh that is within reach to a float32 DTW. Survivors are packed, one to a thread."""
    queue = cuda.shared.array(CHUNK, np.int32)
    queued = cuda.shared.array(1, np.int32)
    thread = cuda.threadIdx.x
    for span in range(cuda.blockIdx.x, len(spans.rows), cuda.gridDim.x):
        first_row, rows, first_cell = spans.first_row[span], spans.rows[span], spans.first_cell[span]
        q, reach = queries[spans.slots[span]], reaches[spans.slots[span]]
        for start in range(0, rows, CHUNK):
            if thread == 0:
                queued[0] = 0
            cuda.syncthreads()
            for row in range(start + thread, min(start + CHUNK, rows), THREADS):
                if table[first_cell + row] <= reach:
                    queue[cuda.atomic.add(queued, 0, 1)] = row
            cuda.syncthreads()
            for place in range(thread, queued[0], THREADS):
                row = queue[place]
                keogh = table[first_cell + row]
                table[first_cell + row] = _warp(points, first_row + row, probes, q, measure, keogh, reach, bands)
            cuda.syncthreads()


@device_function
def _warp(
    points: DeviceArray,
    row: int,
    probes: Probes,
    q: int,
    measure: Measure,
    ahead: np.float32,
    reach: np.float32,
    bands: DeviceArray,
) -> np.float32:
    """DTW, or FAR once the cheapest path so far plus what is left of LB_Keogh, `ahead`, is out of reach.

    The row's steps are the outer loop, so that in the inner loop a warp reads one value of the query and one line
    of `bands`. There a thread's column holds, at `i - j + radius`, the cell of query step i for the latest row step j.
    """
    length, radius, own = measure.length, measure.radius, cuda.grid(1)
    for place in range(2 * radius + 2):
        bands[place, own] = _ZERO if place == radius else FAR
    for j in range(length):
        first, value = max(0, j - radius), points[row, j]
        diagonal, cell, cheapest = bands[first - j + radius, own], FAR, FAR
        for i in range(first, min(length, j + radius + 1)):
            gap = value - probes.points[q, i]
            cost = gap * gap
            for offset in range(length, measure.channels * length, length):
                gap = points[row, offset + j] - probes.points[q, offset + i]
                cost += gap * gap
            above = bands[i - j + radius + 1, own]
            cell = cost + min(min(diagonal, above), cell)
            bands[i - j + radius, own] = cell
            diagonal, cheapest = above, min(cheapest, cell)
        for column in range(j, measure.channels * length, length):
            value = points[row, column]
            gap = value - min(max(value, probes.lower[q, column]), probes.upper[q, column])
            ahead -= gap * gap
        if cheapest * measure.kept + max(ahead, _ZERO) > reach:
            return FAR
    return bands[radius, own] * measure.kept
