"""Lower bounds on the squared DTW distance of a pair, from their profiles.

LB_Keogh is the squared distance from the row to the query's envelopes. LB_Improved (Lemire, 2009) clips the row to
those envelopes, and adds the squared distance from the query to the envelopes of the clipped row. As defined, that
takes new envelopes for every pair. But wherever the query is above the clipped row's upper envelope, that envelope
is just the greater of the row's own and the upper envelope of the query's lower envelope; likewise below. So the
same number comes from envelopes that are made once for each series.
"""

from collections.abc import Callable

import numpy as np
from numba import types

from prosknn.cpu_kernels.dtw.lanes import LANES
from prosknn.cpu_kernels.dtw.profiles import LOWER, LOWER_OF_UPPER, POINT, UPPER, UPPER_OF_LOWER
from prosknn.cpu_kernels.vector_ir import F32, I32, Emitter, Pointer, Value, Variable, vector_code
from prosknn.scanning import POINT_PADDING

TILE = 8  # rows bounded at a time, and steps in a vector
STAGE = 16  # row steps between two chances to abandon a pair


def _excess(value: Value, lower: Value, upper: Value) -> Value:
    return value - value.maximum(lower).minimum(upper)


def _keogh_gaps(row: Pointer, query: Pointer, width: Value) -> Value:
    lower, upper = ((query + width * plane).load(TILE) for plane in (LOWER, UPPER))
    return _excess((row + width * POINT).load(TILE), lower, upper)


def _improved_gaps(row: Pointer, query: Pointer, width: Value, lanes: int = TILE) -> Value:
    def load(series: Pointer, plane: int) -> Value:
        return (series + width * plane).load(lanes)

    lower = load(row, LOWER).minimum(load(query, LOWER_OF_UPPER))
    upper = load(row, UPPER).maximum(load(query, UPPER_OF_LOWER))
    return _excess(load(query, POINT), lower, upper)


def _add_squares(total: Variable, gaps: Value) -> None:
    total.value = gaps.multiply_add(gaps, total.value)


def _totals(sums: list[Variable]) -> Value:
    """Lane i is the sum of all the lanes of `sums[i]`."""
    parts, evens = [total.value for total in sums], (0, 2, 8, 10, 4, 6, 12, 14)
    for picks, partner in ((evens, 1), (evens, 1), ((0, 1, 2, 3, 8, 9, 10, 11), 4)):
        others = [pick + partner for pick in picks]
        parts = [a.shuffle(b, picks) + a.shuffle(b, others) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


@vector_code()
def lb_keogh(
    emit: Emitter, rows: Pointer, count: Value, queries: Pointer, q: Value, bounds: Pointer, slot: Value
) -> None:
    """Fill `bounds[slot]` for the first `count` rows, and the rest of their last tile with inf."""
    width = rows.shape[2]
    with emit.loop(0, count, TILE) as first:
        sums = [Variable(emit.constant(F32, 0, TILE)) for _ in range(TILE)]
        with emit.loop(0, width, TILE) as at:
            for row, total in enumerate(sums):
                _add_squares(total, _keogh_gaps(rows.row(first + row) + at, queries.row(q) + at, width))
        (bounds.row(slot) + first).store(_totals(sums).where(emit.lane_numbers(TILE) < (count - first).to(I32), np.inf))


@vector_code(types.float32)
def improvement(emit: Emitter, rows: Pointer, row: Value, queries: Pointer, q: Value) -> Value:
    """What LB_Improved adds to LB_Keogh."""
    total, width = Variable(emit.constant(F32, 0, POINT_PADDING)), rows.shape[2]
    with emit.loop(0, width, POINT_PADDING) as at:
        _add_squares(total, _improved_gaps(rows.row(row) + at, queries.row(q) + at, width, POINT_PADDING))
    return total.value.sum()


@vector_code()
def release_stage(
    emit: Emitter,
    rows: Pointer,
    chosen_rows: Pointer,
    queries: Pointer,
    chosen_queries: Pointer,
    group: Value,
    first: Value,
    channels: Value,
    length: Value,
    radius: Value,
    improved: Value,
    room: Pointer,
) -> None:
    """Add to each pair's `room` the terms of its bound for the steps that the stage from `first` newly reached."""
    width = rows.shape[2]
    start, stop = (first + radius).where(first > 0, 0), (first + STAGE + radius).minimum(length)

    def release(add_terms: Callable[[Variable, Pointer, Pointer], None]) -> None:
        with emit.loop(group * LANES, (group + 1) * LANES, TILE) as pair, emit.loop(0, channels) as channel:
            sums = [Variable(emit.constant(F32, 0, TILE)) for _ in range(TILE)]
            for lane, total in enumerate(sums):
                row = rows.row((chosen_rows + pair + lane).load()) + channel * length
                add_terms(total, row, queries.row((chosen_queries + pair + lane).load()) + channel * length)
            (room + pair).store((room + pair).load(TILE) + _totals(sums))

    def of_the_row(total: Variable, row: Pointer, query: Pointer) -> None:
        for at in range(0, STAGE, TILE):
            _add_squares(total, _keogh_gaps(row + first + at, query + first + at, width))

    def of_the_query(total: Variable, row: Pointer, query: Pointer) -> None:
        with emit.loop(start, stop, TILE) as step:
            inside = emit.lane_numbers(TILE) < (stop - step).to(I32)
            _add_squares(total, _improved_gaps(row + step, query + step, width).where(inside, 0))

    release(of_the_row)
    with emit.when(improved):
        release(of_the_query)
