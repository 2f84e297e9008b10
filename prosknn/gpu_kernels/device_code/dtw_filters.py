"""The float32 filters for DTW: LB_Keogh lists the survivors, and a banded DTW then raises their bounds."""

from typing import Any

import numpy as np
from numba import cuda
from numba.cuda.np.numpy_support import carray

from prosknn.gpu_kernels import layout
from prosknn.gpu_kernels.device_code.dtw_band import advancing, last_cell, open_band, value_place
from prosknn.gpu_kernels.device_code.values import device_function, warped_point
from prosknn.gpu_kernels.layout import (
    CHUNK,
    FAR,
    QUERY_THREADS,
    TILE_QUERIES,
    TILE_THREADS,
    DeviceQueries,
    DeviceRows,
    Metric,
    Survivors,
    Work,
)

_ZERO = np.float32(0)  # a plain 0.0 would widen every sum to float64
_DEPTH = 16  # steps in shared memory at a time
_PITCH = _DEPTH + 1  # odd, so that a step's entries fall in different banks
_PATCH = 4  # a thread keeps the sums of this many rows by this many queries in registers
_ROW_LANES = TILE_THREADS * _PATCH // TILE_QUERIES
_STRIP = _ROW_LANES * _PATCH
_LOADED_AT_ONCE = TILE_THREADS // _DEPTH

_advance = advancing(device_function(lambda gap: gap * gap), FAR)


def lb_keogh(rows: DeviceRows, queries: DeviceQueries, metric: Metric, work: Work, survivors: Survivors) -> None:
    """One block per tile. Each slot has room for all its rows."""
    ours = cuda.shared.array((_STRIP, _PITCH), np.float32)
    envelopes = cuda.shared.array((2, TILE_QUERIES, _PITCH), np.float32)
    sums = cuda.local.array((_PATCH, _PATCH), np.float32)
    thread, tile = cuda.threadIdx.x, cuda.blockIdx.x * layout.TILE_COLUMNS
    first_pair, pairs = work.tiles[tile + layout.FIRST_PAIR], work.tiles[tile + layout.PAIRS]
    own_row, own_pair = thread % _ROW_LANES, thread // _ROW_LANES * _PATCH
    for top in range(0, work.tiles[tile + layout.ROWS], _STRIP):
        first_row, height = work.tiles[tile + layout.FIRST_ROW] + top, min(_STRIP, work.tiles[tile + layout.ROWS] - top)
        for i in range(_PATCH):
            for j in range(_PATCH):
                sums[i, j] = _ZERO
        for channel in range(metric.channels):
            for start in range(0, metric.length, _DEPTH):
                # Past a ragged edge the last row, query or step is loaded again, and is not used.
                line, place = thread // _DEPTH, thread % _DEPTH
                step = min(start + place, metric.length - 1)
                for row in range(line, _STRIP, _LOADED_AT_ONCE):
                    ours[row, place] = warped_point(rows, metric, first_row + min(row, height - 1), channel, step)
                for pair in range(line, TILE_QUERIES, _LOADED_AT_ONCE):
                    q = work.queries[work.pair_slots[first_pair + min(pair, pairs - 1)]]
                    for side in range(2):
                        at = (2 * q + side) * queries.columns + channel * metric.length + step
                        envelopes[side, pair, place] = queries.envelopes[at]
                cuda.syncthreads()
                if own_row < height and own_pair < pairs:
                    _add_gaps(ours, envelopes, own_row, own_pair, min(_DEPTH, metric.length - start), sums)
                cuda.syncthreads()
        for j in range(_PATCH):
            for i in range(_PATCH):
                row = own_row + i * _ROW_LANES
                if row < height and own_pair + j < pairs:
                    slot = work.pair_slots[first_pair + own_pair + j]
                    _offer(survivors, slot, work.radii[slot], first_row + row, sums[i, j] * np.float32(metric.kept))


@device_function
def _add_gaps(ours: Any, envelopes: Any, row: int, pair: int, depth: int, sums: Any) -> None:
    for place in range(depth):
        for j in range(_PATCH):
            low, high = envelopes[0, pair + j, place], envelopes[1, pair + j, place]
            for i in range(_PATCH):
                sums[i, j] += _squared_gap(ours[row + i * _ROW_LANES, place], low, high)


@device_function
def _squared_gap(value: np.float32, low: np.float32, high: np.float32) -> np.float32:
    gap = value - min(max(value, low), high)
    return gap * gap


@device_function
def _offer(survivors: Survivors, slot: int, radius: np.float32, row: int, bound: np.float32) -> None:
    if bound <= radius:
        at = survivors.offsets[slot] + cuda.atomic.add(carray(survivors.counts, slot + 1), slot, 1)
        survivors.rows[at], survivors.bounds[at] = row, bound


def warp_survivors(
    rows: DeviceRows, queries: DeviceQueries, metric: Metric, work: Work, survivors: Survivors, lanes: int, shares: int
) -> None:
    """`shares` blocks per slot. Survivors within the radius are packed, one to each of the first `lanes` threads."""
    queue = cuda.shared.array(CHUNK, np.int32)
    queued = cuda.shared.array(1, np.int32)
    thread, slot = cuda.threadIdx.x, cuda.blockIdx.x // shares
    q, radius, first, count = work.queries[slot], work.radii[slot], survivors.offsets[slot], survivors.counts[slot]
    for start in range(cuda.blockIdx.x % shares * CHUNK, count, shares * CHUNK):
        if thread == 0:
            queued[0] = 0
        cuda.syncthreads()
        for place in range(start + thread, min(start + CHUNK, count), QUERY_THREADS):
            if survivors.bounds[first + place] <= radius:
                queue[cuda.atomic.add(queued, 0, 1)] = place
        cuda.syncthreads()
        for place in range(thread, queued[0] if thread < lanes else 0, lanes):
            at = first + queue[place]
            row, keogh = survivors.rows[at], survivors.bounds[at]
            survivors.bounds[at] = _warp(rows, row, queries, q, metric, lanes, keogh, radius)
        cuda.syncthreads()


@device_function
def _warp(
    rows: DeviceRows,
    row: int,
    queries: DeviceQueries,
    q: int,
    metric: Metric,
    lanes: int,
    ahead: np.float32,
    radius: np.float32,
) -> np.float32:
    """DTW, or FAR once the cheapest path so far plus what is left of LB_Keogh, `ahead`, is beyond the radius."""
    cells, kept = cuda.shared.array(0, np.float32), np.float32(metric.kept)
    open_band(cells, lanes, metric)
    for j in range(metric.length):
        for channel in range(metric.channels):
            value, at = warped_point(rows, metric, row, channel, j), 2 * q * queries.columns + channel * metric.length
            cells[value_place(lanes, metric, channel)] = value
            ahead -= _squared_gap(value, queries.envelopes[at + j], queries.envelopes[at + queries.columns + j])
        cheapest = _advance(cells, lanes, metric, queries.points, q * queries.columns, j)
        if cheapest * kept + max(ahead, _ZERO) > radius:
            return FAR
    return last_cell(cells, lanes, metric) * kept
