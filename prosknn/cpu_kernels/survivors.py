"""Ranking exactly the rows of a strip whose bounds are within a query's search radius."""

import numpy as np
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros

from prosknn.cpu_kernels import keys
from prosknn.cpu_kernels.code_filter import STRIP_ROWS, lanes_within
from prosknn.cpu_kernels.codes import TILE_ROWS
from prosknn.cpu_kernels.dot_paths import DOT
from prosknn.cpu_kernels.exact import offer, search_radius, squared_distance, take_query
from prosknn.cpu_kernels.target import inlined, nonnegative
from prosknn.cpu_kernels.vector_ir import F32, I8, I32, I64, Emitter, Pointer, Value, Variable, vector_code
from prosknn.scanning import NO_ROW, Neighbours, Queries, Rows

_PLACE_MASK = STRIP_ROWS - 1
_MASK_ROWS = _LOWEST = 2 * TILE_ROWS
_MANY_LANES = 5 * DOT.lanes // 8  # with survivors in this many lanes, it pays to take them in order
_EARLY_ROWS, _EARLY_BYTES = 12, 256  # fetched before any is ranked; the rest come while the row before is ranked


@inlined
def rank_survivors(
    rows: Rows,
    strip: int,
    count: int,
    bounds: np.ndarray,
    slot: int,
    shortlist: np.ndarray,
    query: np.ndarray,
    queries: Queries,
    q: int,
    best: Neighbours,
    cosine: bool,
) -> None:
    """While many survive, the lowest bounds go first, so that the radius shrinks before doubtful rows come up."""
    k = best.ids.shape[1]
    last, limit, filled = nonnegative(k - 1), search_radius(queries, best, q, k), k
    # Once k copies of the query are found, only a lower row number can win, and a leaf's row numbers ascend.
    if best.squared[q, last] == 0 and rows.ids[strip] > best.ids[q, last]:
        return
    while filled and best.ids[q, nonnegative(filled - 1)] == NO_ROW:
        filled -= 1
    take_query(queries, q, query)
    many = lanes_within(bounds, slot, limit) >= _MANY_LANES
    while True:
        if many:
            _list_lowest(bounds, slot, count, shortlist)
            listed = _LOWEST
        else:
            listed = list_within(bounds, slot, count, limit, shortlist)
        shortlist[listed] = shortlist[0]  # something for the last row to prefetch
        for rank in range(min(listed, _EARLY_ROWS)):
            row = strip + (shortlist[rank] & _PLACE_MASK)
            prefetch(rows.values, row, _EARLY_BYTES)
            prefetch(rows.ids, row, 1)
        rank = 0
        while rank < listed and not (many and shortlist[rank] > keys.float_bits(limit) | _PLACE_MASK):
            place = nonnegative(shortlist[rank] & _PLACE_MASK)
            rank += 1
            if bounds[slot, place] <= limit:
                row, upcoming = nonnegative(strip + place), strip + (shortlist[rank] & _PLACE_MASK)
                squared = squared_distance(rows, row, upcoming, query, cosine, queries.zero[q])
                if rows.ids[row] != queries.excluded[q] and not (queries.without_copies and squared == 0):
                    offer(best, q, filled, squared, rows.ids[row])
                    filled, limit = min(filled + 1, k), search_radius(queries, best, q, k)
            bounds[slot, place] = np.inf
        if not many:
            return
        many = rank == listed


@inlined
def list_within(bounds: np.ndarray, slot: int, count: int, limit: np.float32, shortlist: np.ndarray) -> int:
    listed = 0
    for at in range(0, count, _MASK_ROWS):
        hits = _within(bounds, slot, at, count, limit)
        while hits:
            shortlist[nonnegative(listed)] = at + trailing_zeros(hits)
            listed += 1
            hits &= hits - 1
    return listed


@vector_code(types.int64)
def _within(emit: Emitter, bounds: Pointer, slot: Value, at: Value, count: Value, limit: Value) -> Value:
    """A bit for each of the next rows whose bound is within `limit`."""
    present = (emit.constant(I64, 1) << (count - at).minimum(_MASK_ROWS)) - 1
    return ((bounds.row(slot) + at).load(_MASK_ROWS) <= limit).mask() & present


@vector_code(types.int64)
def count_within(emit: Emitter, bounds: Pointer, slot: Value, count: Value, limit: Value) -> Value:
    total = Variable(emit.constant(I32, 0, TILE_ROWS))
    with emit.loop(0, count, TILE_ROWS) as at:
        total.value += ((bounds.row(slot) + at).load(TILE_ROWS) <= limit).to(I32)
    return total.value.sum().to(I64)


@vector_code()
def _list_lowest(emit: Emitter, bounds: Pointer, slot: Value, count: Value, shortlist: Pointer) -> None:
    """The sorted keys of the two lowest bounds at every 16th place: nearly the lowest of all, without a branch."""
    smallest, second = (Variable(emit.constant(I32, keys.END, TILE_ROWS)) for _ in range(2))
    places = Variable(emit.lane_numbers(TILE_ROWS))
    with emit.loop(0, count, TILE_ROWS) as at:
        key = (bounds.row(slot).view(I32) + at).load(TILE_ROWS) & ~_PLACE_MASK | places.value
        places.value += TILE_ROWS
        second.value = second.value.minimum(smallest.value.maximum(key))
        smallest.value = smallest.value.minimum(key)
    shortlist.store(keys.sorted_lanes(smallest.value.shuffle(second.value, range(_LOWEST))))


@vector_code()
def prefetch(emit: Emitter, array: Pointer, row: Value, most: Value) -> None:
    """Start to fetch a row, or its first `most` bytes."""
    size = array.shape[-1] * (4 if array.element in (F32, I32) else 8)
    with emit.loop(0, size.minimum(most), 64) as at:
        (array.row(row).view(I8) + at).prefetch()
