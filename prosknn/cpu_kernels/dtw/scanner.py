"""The CPU scanner for DTW. A strip of a leaf is turned into points once, for all the queries that visit it."""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros

from prosknn.cpu_kernels import keys
from prosknn.cpu_kernels.dtw.abandoning import Batch, new_batch, warp
from prosknn.cpu_kernels.dtw.bounds import TILE, improvement, lb_keogh
from prosknn.cpu_kernels.dtw.profiles import POINT, ROW_PLANES, envelop_row, envelope_scratch, query_profiles
from prosknn.cpu_kernels.dtw.ranking import Finalists, affine_of, enter, new_finalists, rank
from prosknn.cpu_kernels.memory import aligned_zeros
from prosknn.cpu_kernels.projection import CLAMP
from prosknn.cpu_kernels.target import compiled, inlined
from prosknn.cpu_kernels.vector_ir import Emitter, Pointer, Value, vector_code
from prosknn.scanning import Leaves, Neighbours, Pairs, Queries, Rows, padded, read_only

_STRIP_VALUES = 2**15  # so that a strip's profiles stay in the L2 cache
_MOST_STRIP_ROWS = 1024  # a power of two: a row's place must fit the low bits of a key
_GROUP = 128  # queries whose bounds to a strip are held at a time
_MOST_CREDIT = 4096  # in uses of LB_Improved
_RETRY = 32  # once in debt, LB_Improved is tried on about one pair in this many

# Each level of calls has LLVM optimise all that lies below it again. Merging these levels first saves that.
_merged = numba.njit(inline="always")


class _Workspace(NamedTuple):
    origin: np.ndarray
    unit: float
    rows: np.ndarray  # the profiles of a strip
    queries: np.ndarray  # the profiles of the block
    enveloped: np.ndarray  # (strip rows,) bool: a row gets its envelopes when it first passes LB_Keogh
    scratch: np.ndarray
    bounds: np.ndarray  # (_GROUP, strip rows) float32; inf once a pair has been dealt with
    order: np.ndarray  # (2, strip rows) float32: keys, and room for their minima
    credit: np.ndarray  # (1,) int64: what LB_Improved has lately saved, less what it has cost
    batch: Batch
    finalists: Finalists


class WarpingScanner:
    def __init__(self, leaves: Leaves, origin: np.ndarray, unit: float) -> None:
        """A row's point is `(normalised values - origin) * unit`, with one origin for all the steps of a channel."""
        self._rows, self._origin, self._unit = leaves.rows, read_only(origin), unit
        self._shape = (leaves.channels, len(origin) // leaves.channels, leaves.radius)

    def start(self, queries: Queries, best: Neighbours) -> Callable[[Pairs], None]:
        queries, width = queries.widened(), queries.points.shape[1]
        strip = min(padded(max(_STRIP_VALUES // width, 64), keys.LANES), _MOST_STRIP_ROWS)
        work = _Workspace(
            self._origin,
            self._unit,
            aligned_zeros((strip + 1, ROW_PLANES, width), np.float32),
            query_profiles(queries, *self._shape),
            np.zeros(strip, np.bool_),
            envelope_scratch(*self._shape[1:]),
            np.zeros((_GROUP, strip), np.float32),
            np.zeros((2, strip), np.float32),
            np.zeros(1, np.int64),
            new_batch(*self._shape),
            new_finalists(best, queries.stretch / self._unit**2, *self._shape),
        )
        return lambda pairs: _scan(self._rows, queries, best, pairs, work)


@compiled
def _scan(rows: Rows, queries: Queries, best: Neighbours, pairs: Pairs, work: _Workspace) -> None:
    group, most_rows = work.bounds.shape
    for leaf in range(len(rows.leaf_starts) - 1):
        if pairs.starts[leaf] == pairs.starts[leaf + 1]:
            continue
        start, size = rows.leaf_starts[leaf], rows.leaf_starts[leaf + 1] - rows.leaf_starts[leaf]
        strips = (size - 1) // most_rows + 1
        for part in range(strips):
            strip, stop = start + size * part // strips, start + size * (part + 1) // strips
            _place(rows, strip, stop, work)
            for first in range(pairs.starts[leaf], pairs.starts[leaf + 1], group):
                members = pairs.queries[first : min(first + group, pairs.starts[leaf + 1])]
                _scan_strip(rows, strip, stop - strip, queries, members, best, work)
    rank(work.finalists, rows, queries, best)


@_merged
def _place(rows: Rows, start: int, stop: int, work: _Workspace) -> None:
    length = work.batch.length
    for row in range(start, stop):
        values, point = rows.values[row], work.rows[row - start, POINT]
        work.enveloped[row - start] = False
        for channel in range(len(values) // length):
            shift, scale = affine_of(rows, row, channel)
            origin = work.origin[channel * length]
            for step in range(length):
                column = np.uintp(channel * length + step)
                value = np.float32(((values[column] - shift) * scale - origin) * work.unit)
                point[column] = min(max(value, np.float32(-CLAMP)), np.float32(CLAMP))


@_merged
def _scan_strip(
    rows: Rows, strip: int, count: int, queries: Queries, members: np.ndarray, best: Neighbours, work: _Workspace
) -> None:
    for slot in range(len(members)):
        lb_keogh(work.rows, count, work.queries, members[slot], work.bounds, slot)
    # With no search radius yet, a query would warp every row to the end. Its likeliest rows go first, to set one.
    for seeding in (True, False):
        # LB_Improved removes most of what LB_Keogh leaves of smooth series, and too little of noisy ones to pay.
        improved = work.credit[0] >= 0 and not seeding
        tried, warped = _sift(rows, strip, count, queries, members, best, work, seeding, improved)
        saved = (tried - warped) * max(1, work.batch.radius // 8) - warped
        work.credit[0] = min(work.credit[0] + (saved if improved else tried // _RETRY), _MOST_CREDIT)


@_merged
def _sift(
    rows: Rows,
    strip: int,
    count: int,
    queries: Queries,
    members: np.ndarray,
    best: Neighbours,
    work: _Workspace,
    seeding: bool,
    improved: bool,
) -> tuple[np.int64, np.int64]:
    """Warp the pairs that no bound rules out. Returns how many passed LB_Keogh, and how many were warped."""
    batch, radii, k = work.batch, work.finalists.radii, best.ids.shape[1]
    tried = warped = waiting = np.int64(0)  # a literal 0 would have `warp` compiled once more, for it
    for slot in range(len(members)):
        q = members[slot]
        if seeding and work.finalists.nearest[q, k - 1] < np.inf:
            continue
        limit = _lowest_bounds(work, slot, count, 2 * k) if seeding else radii[q]
        for at in range(0, count, TILE):
            if waiting + TILE > len(batch.rows):
                _settle(rows, strip, waiting, queries, best, work, improved)
                warped, waiting = warped + waiting, np.int64(0)
            hits = _within(work.bounds, slot, at, min(limit, radii[q]))
            while hits:
                place = at + trailing_zeros(hits)
                hits &= hits - 1
                room = radii[q] - (_lb_improved(work, slot, q, place) if improved else work.bounds[slot, place])
                batch.queries[waiting], batch.rows[waiting], batch.room[waiting] = q, place, room
                work.bounds[slot, place] = np.inf
                tried += 1
                waiting += (room >= 0) & _may_win(rows.ids[strip + place], queries, q, best)
    _settle(rows, strip, waiting, queries, best, work, improved)
    return tried, warped + waiting


@_merged
def _lb_improved(work: _Workspace, slot: int, q: int, place: int) -> np.float32:
    if not work.enveloped[place]:
        batch, work.enveloped[place] = work.batch, True
        envelop_row(work.rows, place, batch.row_steps.shape[1], batch.length, batch.radius, work.scratch)
    return work.bounds[slot, place] + improvement(work.rows, place, work.queries, q)


@inlined
def _may_win(row_id: int, queries: Queries, q: int, best: Neighbours) -> bool:
    # Among copies of the query, only a lower row number can still win.
    outranked = best.squared[q, -1] == 0 and row_id > best.ids[q, -1]
    return row_id != queries.excluded[q] and not outranked


@inlined
def _lowest_bounds(work: _Workspace, slot: int, count: int, wanted: int) -> np.float32:
    """A limit that takes in the `wanted` lowest of a query's bounds."""
    if wanted >= count:
        return np.float32(np.inf)
    for place in range(count):
        work.order[0, place] = work.bounds[slot, place]
    keys.pack(work.order, 0, count, _MOST_STRIP_ROWS - 1, work.order[1:])
    key = -1
    for _ in range(wanted):
        key = keys.following(work.order, 0, count, key)
    return keys.key_value(key | (_MOST_STRIP_ROWS - 1))


@_merged
def _settle(
    rows: Rows, strip: int, waiting: np.int64, queries: Queries, best: Neighbours, work: _Workspace, improved: bool
) -> None:
    """Warp the waiting pairs, and make finalists of those that end within the radius."""
    batch, finalists = work.batch, work.finalists
    if finalists.size[0] + waiting > len(finalists.rows):
        rank(finalists, rows, queries, best)
    for pair in range(warp(batch, waiting, work.rows, work.queries, improved)):
        q = batch.queries[pair]
        if batch.cheapest[pair] <= finalists.radii[q]:
            enter(finalists, queries, q, strip + batch.rows[pair], batch.cheapest[pair])


@vector_code(types.int64)
def _within(emit: Emitter, bounds: Pointer, slot: Value, at: Value, limit: Value) -> Value:
    return ((bounds.row(slot) + at).load(TILE) <= limit).mask()
