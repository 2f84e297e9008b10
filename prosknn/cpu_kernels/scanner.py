"""The CPU scanner for Euclidean and cosine distance: filter on int8 codes, then rank the survivors exactly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros

from prosknn.cpu_kernels import keys
from prosknn.cpu_kernels.code_filter import GROUP, STRIP_ROWS, bound_strip, encode_query, new_workspace
from prosknn.cpu_kernels.codes import TILE_ROWS, Codes, rounding_allowance, tile_starts
from prosknn.cpu_kernels.exact import offer, reach, squared_distance
from prosknn.cpu_kernels.target import compiled, inlined, natural
from prosknn.cpu_kernels.vector_ir import F32, I8, I64, Emitter, Pointer, Value, Variable, vector_code
from prosknn.scanning import Leaves, Neighbours, Pairs, Queries, Rows, padded, read_only

_PLACE_MASK = STRIP_ROWS - 1
_MASK_ROWS = 2 * TILE_ROWS
_PREFETCH_BYTES = 512  # of a row; the hardware takes over from there


class _Coded(NamedTuple):
    codes: Codes
    tile_starts: np.ndarray
    words: int
    allowance: np.float32
    cosine: bool


class CodeScanner:
    def __init__(self, leaves: Leaves, codes: Codes, dimensions: int) -> None:
        self._rows = leaves.rows
        starts, words = read_only(tile_starts(leaves.rows.leaf_starts)), padded(dimensions, 4) // 4
        self._coded = _Coded(
            codes, starts, words, np.float32(rounding_allowance(dimensions)), leaves.metric == "cosine"
        )

    def start(self, queries: Queries, best: Neighbours) -> Callable[[Pairs], None]:
        workspace = (*new_workspace(queries.points.shape[1]), np.empty((1, STRIP_ROWS + keys.LANES), np.int32))
        return lambda pairs: _scan(self._rows, self._coded, queries, best, pairs, *workspace)


@compiled
def _scan(
    rows: Rows,
    coded: _Coded,
    queries: Queries,
    best: Neighbours,
    pairs: Pairs,
    group: np.ndarray,
    terms: np.ndarray,
    bounds: np.ndarray,
    shortlist: np.ndarray,
) -> None:
    tiles, origins, margins = coded.codes
    k, total = best.ids.shape[1], len(pairs.queries)
    for leaf in range(len(origins)):
        start, stop = rows.leaf_starts[leaf], rows.leaf_starts[leaf + 1]
        for first in range(pairs.starts[leaf], pairs.starts[leaf + 1], GROUP):
            members = min(GROUP, pairs.starts[leaf + 1] - first)
            for slot in range(members):
                q = natural(pairs.queries[natural(first + slot)])
                encode_query(queries.points, q, origins, margins, leaf, coded.allowance, group, terms, slot)
                _prefetch(best.squared, q)
                _prefetch(queries.points, pairs.queries[min(first + slot + members, total - 1)])
            for strip in range(start, stop, STRIP_ROWS):
                count, tile = min(STRIP_ROWS, stop - strip), coded.tile_starts[leaf] + (strip - start) // TILE_ROWS
                bound_strip(tiles, tile, count, coded.words, group, terms, members, bounds)
                for slot in range(members):
                    q = natural(pairs.queries[natural(first + slot)])
                    if _lowest(bounds, slot, count) <= reach(queries, best, q, k):
                        _rank_survivors(rows, strip, count, bounds, slot, shortlist, queries, q, best, coded.cosine)


@inlined
def _rank_survivors(
    rows: Rows,
    strip: int,
    count: int,
    bounds: np.ndarray,
    slot: int,
    shortlist: np.ndarray,
    queries: Queries,
    q: int,
    best: Neighbours,
    cosine: bool,
) -> None:
    """Rank rows from the lowest bound up, so that the reach shrinks before the doubtful ones have their turn."""
    k = best.ids.shape[1]
    last, limit = natural(k - 1), reach(queries, best, q, k)
    # Once k copies of the query are found, only a lower row number can win, and a leaf's row numbers ascend.
    if best.squared[q, last] == 0 and rows.ids[strip] > best.ids[q, last]:
        return
    _prefetch(queries.values, q)
    # While the reach is loose most rows are within it, so a few of the lowest go first, on their own.
    floor, ceiling = np.float32(-np.inf), min(limit, _low_quantile(bounds, slot, count))
    while floor < limit:
        listed = 0
        for at in range(0, count, _MASK_ROWS):
            hits = _between(bounds, slot, at, count, floor, ceiling)
            while hits:
                place = natural(at + trailing_zeros(hits))
                shortlist[0, natural(listed)] = max(keys.float_bits(bounds[slot, place]), 0) & ~_PLACE_MASK | place
                _prefetch_start(rows.values, strip + place)
                listed += 1
                hits &= hits - 1
        keys.close(shortlist, listed)
        key = keys.following(shortlist, 0, listed, -1)
        while key <= keys.float_bits(limit) | _PLACE_MASK:
            row = natural(strip + (key & _PLACE_MASK))
            key = keys.following(shortlist, 0, listed, key)
            _prefetch(rows.values, strip + (key & _PLACE_MASK))
            row_id = rows.ids[row]
            if row_id != queries.excluded[q]:
                offer(best, q, squared_distance(rows, row, queries, q, cosine), row_id)
                limit = reach(queries, best, q, k)
        floor, ceiling = ceiling, limit


@vector_code(types.int64)
def _between(
    emit: Emitter, bounds: Pointer, slot: Value, at: Value, count: Value, floor: Value, ceiling: Value
) -> Value:
    """A bit for each of the next rows whose bound is above `floor` and no more than `ceiling`."""
    values = (bounds.row(slot) + at).load(_MASK_ROWS)
    present = (emit.constant(I64, 1) << (count - at).minimum(_MASK_ROWS)) - 1
    return ((values > floor) & (values <= ceiling)).mask() & present


def _lane_minima(emit: Emitter, bounds: Pointer, slot: Value, count: Value) -> Value:
    lowest = Variable(emit.constant(F32, np.inf, TILE_ROWS))
    with emit.loop(0, count, TILE_ROWS) as at:
        lowest.value = lowest.value.minimum((bounds.row(slot) + at).load(TILE_ROWS))
    return lowest.value


@vector_code(types.float32)
def _lowest(emit: Emitter, bounds: Pointer, slot: Value, count: Value) -> Value:
    return _lane_minima(emit, bounds, slot, count).reduce(Value.minimum)


@vector_code(types.float32)
def _low_quantile(emit: Emitter, bounds: Pointer, slot: Value, count: Value) -> Value:
    """A value that about thirty of the bounds are under."""
    return _lane_minima(emit, bounds, slot, count).reduce(Value.maximum, lanes=2).reduce(Value.minimum)


@vector_code()
def _prefetch_start(emit: Emitter, array: Pointer, row: Value) -> None:
    array.row(row).prefetch()


@vector_code()
def _prefetch(emit: Emitter, array: Pointer, row: Value) -> None:
    size = array.shape[1] * (4 if array.element == F32 else 8)
    with emit.loop(0, size.minimum(_PREFETCH_BYTES) + 63, 64) as at:
        (array.row(row).view(I8) + at).prefetch()
