"""LB_Keogh: the squared distance from a row to a query's envelopes, which no warping path can undercut."""

import numpy as np

from prosknn.cpu_kernels.dtw.lanes import LANES
from prosknn.cpu_kernels.vector_ir import F32, Emitter, Pointer, Value, Variable, vector_code

TILE = 8  # rows bounded at a time, and steps in a vector
STAGE = 16  # row steps between two chances to abandon a pair


def _add_excess(value: Value, lower: Value, upper: Value, total: Value) -> Value:
    gap = value - value.maximum(lower).minimum(upper)
    return gap.multiply_add(gap, total)


def _totals(sums: list[Value]) -> Value:
    """Lane i is the sum of all the lanes of `sums[i]`."""
    evens = (0, 2, 8, 10, 4, 6, 12, 14)
    for picks, partner in ((evens, 1), (evens, 1), ((0, 1, 2, 3, 8, 9, 10, 11), 4)):
        others = [pick + partner for pick in picks]
        sums = [a.shuffle(b, picks) + a.shuffle(b, others) for a, b in zip(sums[::2], sums[1::2], strict=True)]
    return sums[0]


@vector_code()
def lb_keogh(
    emit: Emitter, points: Pointer, count: Value, envelopes: Pointer, q: Value, bounds: Pointer, slot: Value
) -> None:
    """Fill `bounds[slot]` for the first `count` points, and the rest of their last tile with inf."""
    width = points.shape[1]
    with emit.loop(0, count, TILE) as first:
        sums = [Variable(emit.constant(F32, 0, TILE)) for _ in range(TILE)]
        with emit.loop(0, width, TILE) as at:
            lower, upper = (envelopes.row(q) + at).load(TILE), (envelopes.row(q) + width + at).load(TILE)
            for row, total in enumerate(sums):
                total.value = _add_excess((points.row(first + row) + at).load(TILE), lower, upper, total.value)
        totals, numbers = _totals([total.value for total in sums]), emit.lane_numbers(TILE)
        (bounds.row(slot) + first).store(totals.where(numbers < (count - first).to(numbers.element), np.inf))


@vector_code()
def release_stage(
    emit: Emitter,
    points: Pointer,
    rows: Pointer,
    envelopes: Pointer,
    queries: Pointer,
    group: Value,
    first: Value,
    length: Value,
    channels: Value,
    room: Pointer,
) -> None:
    """Add to the `room` of each pair in a group the terms of its bound for the STAGE steps from `first` on."""
    width = points.shape[1]
    with emit.loop(group * LANES, (group + 1) * LANES, TILE) as pair, emit.loop(0, channels) as channel:
        start, sums = channel * length + first, []
        for lane in range(TILE):
            row = points.row((rows + pair + lane).load()) + start
            lower = envelopes.row((queries + pair + lane).load()) + start
            total = emit.constant(F32, 0, TILE)
            for at in range(0, STAGE, TILE):
                total = _add_excess(*((side + at).load(TILE) for side in (row, lower, lower + width)), total=total)
            sums.append(total)
        (room + pair).store((room + pair).load(TILE) + _totals(sums))
