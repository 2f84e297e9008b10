"""Ranking the rows of a strip by their estimates alone, at a rough look.

An estimate and its row number pack into one key, which orders as a positive float64. So a row takes its place among
the best with a vector minimum and maximum, and no branch.
"""

import numpy as np
from numba import types

from prosknn.cpu_kernels import keys
from prosknn.cpu_kernels.code_filter import STRIP_ROWS, lanes_within
from prosknn.cpu_kernels.codes import TILE_ROWS
from prosknn.cpu_kernels.dot_paths import DOT
from prosknn.cpu_kernels.exact import LARGEST_RADIUS, squared_distance, take_query
from prosknn.cpu_kernels.memory import aligned_zeros
from prosknn.cpu_kernels.survivors import list_within
from prosknn.cpu_kernels.target import FEATURES, inlined, nonnegative
from prosknn.cpu_kernels.vector_ir import F32, F64, I32, I64, Emitter, Pointer, Value, Variable, vector_code
from prosknn.scanning import Neighbours, Queries, Rows, padded

_LANES = 16
_NORMAL = 1 << 52  # added to each key, as some libraries set the processor to read subnormal numbers as zero
_MANY_LANES = 3 * DOT.lanes // 4  # with rows within the limit in this many lanes, it pays to take the lowest first


def new_keys(k: int) -> np.ndarray:
    """Room for the keys of the best rows, in whole vectors, and then for those of a strip."""
    return aligned_zeros((padded(k, _LANES) + STRIP_ROWS,), np.float64)


@inlined
def rank_estimates(
    rows: Rows,
    strip: int,
    count: int,
    bounds: np.ndarray,
    slot: int,
    shortlist: np.ndarray,
    ranked: np.ndarray,
    query: np.ndarray,
    queries: Queries,
    q: int,
    best: Neighbours,
    cosine: bool,
) -> None:
    k, held, excluded = best.ids.shape[1], len(ranked) - STRIP_ROWS, queries.excluded[q]
    _pack(best.squared, best.ids, q, ranked)
    if queries.without_copies:
        take_query(queries, q, query)
    limit = _limit(ranked, k)
    many = lanes_within(bounds, slot, limit) >= _MANY_LANES
    while True:
        if many:
            cutoff = min(limit, _lane_minimum(bounds, slot, count, min(k, TILE_ROWS) - 1, shortlist))
            listed = _list_many(bounds, slot, count, cutoff, shortlist)
        else:
            cutoff, listed = limit, list_within(bounds, slot, count, limit, shortlist)
        entering = 0
        for rank in range(listed):
            place = nonnegative(shortlist[rank])
            row = nonnegative(strip + place)
            _put_key(ranked, held + entering, bounds[slot, place], rows.ids[row])
            is_copy = queries.without_copies and squared_distance(rows, row, row, query, cosine, queries.zero[q]) == 0
            entering += (rows.ids[row] != excluded) & (not is_copy)
            bounds[slot, place] = np.inf
        _merge(ranked, held, entering)
        limit = _limit(ranked, k)
        if limit <= cutoff:
            _unpack(ranked, best.squared, best.ids, q)
            return


def _key(estimate: Value, row_id: Value) -> Value:
    return ((estimate.view(I32).maximum(0).to(I64) << 32 | row_id.to(I64)) + _NORMAL).view(F64)


def _estimate(key: Value) -> Value:
    return (key.view(I64) - _NORMAL >> 32).to(I32).view(F32)


@vector_code()
def _pack(emit: Emitter, squared: Pointer, ids: Pointer, q: Value, ranked: Pointer) -> None:
    with emit.loop(0, ids.shape[1], _LANES) as at:
        present = emit.lane_numbers(_LANES) < (ids.shape[1] - at).to(I32)
        estimates, row_ids = ((array.row(q) + at).load(_LANES, present) for array in (squared, ids))
        (ranked + at).store(_key(estimates.to(F32), row_ids).where(present, np.inf))


@vector_code()
def _unpack(emit: Emitter, ranked: Pointer, squared: Pointer, ids: Pointer, q: Value) -> None:
    with emit.loop(0, ids.shape[1], _LANES) as at:
        present, key = emit.lane_numbers(_LANES) < (ids.shape[1] - at).to(I32), (ranked + at).load(_LANES)
        (squared.row(q) + at).store(_estimate(key).to(F64), present)
        (ids.row(q) + at).store(key.view(I64).to(I32), present)


@vector_code()
def _put_key(emit: Emitter, ranked: Pointer, at: Value, estimate: Value, row_id: Value) -> None:
    (ranked + at).store(_key(estimate, row_id))


@vector_code()
def _merge(emit: Emitter, ranked: Pointer, held: Value, entering: Value) -> None:
    """Insert the keys that follow the sorted ones. Each that a vector pushes out goes on to enter the next."""
    with emit.loop(0, held, _LANES) as at:
        kept = Variable((ranked + at).load(_LANES))
        with emit.loop(held, held + entering) as place:
            key = (ranked + place).load().spread(_LANES)
            with emit.when(at + _LANES < held):
                (ranked + place).store(kept.value[_LANES - 1].maximum(key[0]))
            ahead = key.shuffle(kept.value, range(_LANES - 1, 2 * _LANES - 1))
            kept.value = kept.value.minimum(ahead.maximum(key))
        (ranked + at).store(kept.value)


@vector_code(types.int64)
def _compress_within(emit: Emitter, bounds: Pointer, slot: Value, count: Value, limit: Value, places: Pointer) -> Value:
    """`list_within` with no branch to mispredict. The padding of a tile is never within a limit."""
    listed, numbers = Variable(emit.constant(I64, 0)), Variable(emit.lane_numbers(TILE_ROWS))
    with emit.loop(0, count, TILE_ROWS) as at:
        within = (bounds.row(slot) + at).load(TILE_ROWS) <= limit
        operands = numbers.value, numbers.value, within
        (places + listed.value).store(emit.instruction("llvm.x86.avx512.mask.compress.v16i32", I32, 16, *operands))
        listed.value += within.mask().apply("llvm.ctpop")
        numbers.value += TILE_ROWS
    return listed.value


_list_many = _compress_within if "avx512f" in FEATURES else list_within


@vector_code(types.float32)
def _limit(emit: Emitter, ranked: Pointer, k: Value) -> Value:
    return _estimate((ranked + (k - 1)).load()).minimum(LARGEST_RADIUS)


@vector_code(types.float32)
def _lane_minimum(emit: Emitter, bounds: Pointer, slot: Value, count: Value, rank: Value, spare: Pointer) -> Value:
    """Of the lowest estimates at every 16th place, the one of this rank. So more than `rank` rows are within it."""
    lowest = Variable(emit.constant(F32, np.inf, TILE_ROWS))
    with emit.loop(0, count, TILE_ROWS) as at:
        lowest.value = lowest.value.minimum((bounds.row(slot) + at).load(TILE_ROWS))
    spare.view(F32).store(keys.sorted_lanes(lowest.value))
    return (spare.view(F32) + rank).load()
