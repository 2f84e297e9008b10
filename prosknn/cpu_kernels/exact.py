"""The float64 arithmetic that decides who the neighbours are.

Sums run over `LANES` interleaved partial sums, folded in halves, with no fused multiply-add. That order is the
same on every CPU, so even distances that differ only by rounding rank alike everywhere.
"""

from collections.abc import Callable

import numpy as np
from numba import types

from prosknn.cpu_kernels.target import inlined, nonnegative
from prosknn.cpu_kernels.vector_ir import F32, F64, Emitter, Pointer, Value, Variable, vector_code
from prosknn.scanning import ORTHOGONAL_TOLERANCE, Neighbours, Queries, Rows

LANES = 16
LARGEST_RADIUS = float(np.finfo(np.float32).max) / 2  # below the inf that marks padding


def _squared_gap(
    emit: Emitter, row: Pointer, upcoming: Pointer, count: Value, gap: Callable[[Value, Value, Value | None], Value]
) -> Value:
    total = Variable(emit.constant(F64, 0, LANES))

    def step(at: Value, mask: Value | None) -> None:
        for line in range(0, LANES, 16 if row.element == F32 else 8):
            (upcoming + at + line).prefetch()
        difference = gap((row + at).load(LANES, mask).to(F64), at, mask)
        total.value += difference * difference

    emit.sweep(count, LANES, step)
    return total.value.sum()


@vector_code(types.float64)
def _squared_distance(
    emit: Emitter, values: Pointer, affine: Pointer, row: Value, upcoming: Value, query: Pointer
) -> Value:
    width, groups = values.shape[1], affine.shape[1]
    total = Variable(emit.constant(F64, 0))
    with emit.either(groups.equals(0)) as (as_stored, normalised):
        with as_stored:  # past the end, the row reads as zeros and the query is padded with them
            total.value = _squared_gap(
                emit,
                values.row(row),
                values.row(upcoming),
                width,
                lambda value, at, _: value - (query + at).load(LANES),
            )
        with normalised, emit.loop(0, groups) as group:
            start = group * (width // groups)
            shift, scale = ((affine.row(row) + group * 2 + part).load() for part in range(2))

            def gap(value: Value, at: Value, mask: Value | None) -> Value:
                difference = (value - shift) * scale - (query + start + at).load(LANES, mask)
                return difference if mask is None else difference.where(mask, 0)

            total.value += _squared_gap(
                emit, values.row(row) + start, values.row(upcoming) + start, width // groups, gap
            )
    return total.value


@vector_code(types.UniTuple(types.float64, 3))
def summary(
    emit: Emitter, values: Pointer, start: Value, count: Value, shift: Value, scale: Value
) -> tuple[Value, Value, Value]:
    """Sum, sum of squares and largest magnitude of `(value - shift) * scale` over a flat range."""
    total, squares, largest = (Variable(emit.constant(F64, 0, LANES)) for _ in range(3))

    def step(at: Value, mask: Value | None) -> None:
        value = ((values + start + at).load(LANES, mask).to(F64) - shift) * scale
        value = value if mask is None else value.where(mask, 0)
        total.value += value
        squares.value += value * value
        largest.value = largest.value.maximum(abs(value))

    emit.sweep(count, LANES, step)
    return total.value.sum(), squares.value.sum(), largest.value.reduce(Value.maximum)


@inlined
def take_query(queries: Queries, q: int, query: np.ndarray) -> None:
    """Copy a query's values into `query`: float64, and padded with zeros to whole vectors."""
    for column in range(queries.values.shape[1]):
        query[column] = queries.values[q, column]
    for column in range(queries.narrow_values.shape[1]):
        query[column] = queries.narrow_values[q, column]


@inlined
def squared_distance(rows: Rows, row: int, upcoming: int, query: np.ndarray, cosine: bool, zero: bool) -> float:
    """From a row to the query taken. Meanwhile the row `upcoming` is fetched."""
    squared = _squared_distance(rows.values, rows.affine, row, upcoming, query)
    if cosine:
        scales = 0.0
        for group in range(rows.affine.shape[1]):
            scales += rows.affine[row, group, 1]
        if scales == 0 or zero or abs(squared - 2) <= ORTHOGONAL_TOLERANCE:
            return 2.0
    return squared


@inlined
def search_radius(queries: Queries, best: Neighbours, q: int, k: int) -> np.float32:
    """The squared distance between points above which no row can be among the k nearest of query `q`."""
    return np.float32(min(best.squared[q, nonnegative(k - 1)] * queries.stretch + queries.slack[q], LARGEST_RADIUS))


@inlined
def offer(best: Neighbours, q: int, filled: int, squared: float, row_id: int) -> None:
    """Give a row its place among the query's best, if it has one. No more than the first `filled` are in use."""
    distances, ids = best.squared, best.ids
    last = distances.shape[1] - 1
    slot = filled
    while slot > 0:
        ahead = distances[q, np.uintp(slot - 1)]
        if ahead < squared or (ahead == squared and ids[q, np.uintp(slot - 1)] < row_id):
            break
        if slot <= last:
            distances[q, np.uintp(slot)], ids[q, np.uintp(slot)] = ahead, ids[q, np.uintp(slot - 1)]
        slot -= 1
    if slot <= last:
        distances[q, np.uintp(slot)], ids[q, np.uintp(slot)] = squared, row_id
