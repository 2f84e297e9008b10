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
TOGETHER = 4  # scattered rows come from memory a quarter sooner when so many are read side by side
LARGEST_RADIUS = float(np.finfo(np.float32).max) / 2  # below the inf that marks padding


def _squared_distances(
    emit: Emitter, values: Pointer, affine: Pointer, rows: list[Value], upcoming: list[Value], query: Pointer
) -> list[Value]:
    width, groups = values.shape[1], affine.shape[1]
    totals = [Variable(emit.constant(F64, 0)) for _ in rows]

    def add_squares(start: Value | int, count: Value, gap: Callable[[int, Value, Value, Value | None], Value]) -> None:
        sums = [Variable(emit.constant(F64, 0, LANES)) for _ in rows]

        def step(at: Value, mask: Value | None) -> None:
            for which, (row, later) in enumerate(zip(rows, upcoming, strict=True)):
                for line in range(0, LANES, 16 if values.element == F32 else 8):
                    (values.row(later) + start + at + line).prefetch()
                difference = gap(which, (values.row(row) + start + at).load(LANES, mask).to(F64), at, mask)
                sums[which].value += difference * difference

        emit.sweep(count, LANES, step)
        for total, partial in zip(totals, sums, strict=True):
            total.value += partial.value.sum()

    with emit.either(groups.equals(0)) as (as_stored, normalised):
        with as_stored:  # past the end, the row reads as zeros and the query is padded with them
            add_squares(0, width, lambda _, value, at, __: value - (query + at).load(LANES))
        with normalised, emit.loop(0, groups) as group:
            start = group * (width // groups)
            maps = [[(affine.row(row) + group * 2 + part).load() for part in range(2)] for row in rows]

            def gap(which: int, value: Value, at: Value, mask: Value | None) -> Value:
                shift, scale = maps[which]
                difference = (value - shift) * scale - (query + start + at).load(LANES, mask)
                return difference if mask is None else difference.where(mask, 0)

            add_squares(start, width // groups, gap)
    return [total.value for total in totals]


@vector_code(types.float64)
def _squared_distance(
    emit: Emitter, values: Pointer, affine: Pointer, row: Value, upcoming: Value, query: Pointer
) -> Value:
    return _squared_distances(emit, values, affine, [row], [upcoming], query)[0]


@vector_code(types.UniTuple(types.float64, TOGETHER))
def squared_distances(
    emit: Emitter, values: Pointer, affine: Pointer, listed: Pointer, first: Value, query: Pointer
) -> tuple[Value, ...]:
    """To `TOGETHER` listed rows, before `under_metric`. Meanwhile as many more are fetched."""
    rows = [(listed + first + at).load() for at in range(2 * TOGETHER)]
    return tuple(_squared_distances(emit, values, affine, rows[:TOGETHER], rows[TOGETHER:], query))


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
    return under_metric(rows, row, _squared_distance(rows.values, rows.affine, row, upcoming, query), cosine, zero)


@inlined
def under_metric(rows: Rows, row: int, squared: float, cosine: bool, zero: bool) -> float:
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
