"""The DTW recurrence with one pair in each lane, for float32 and float64 alike.

The outer loop runs over the row's steps and the inner one over the band of the query's, so only the band's latest
cells are kept: place b of `band` is the cell for query step `row step + b - radius`. One more place stays inf.
"""

import numpy as np

from prosknn.cpu_kernels.target import FEATURES
from prosknn.cpu_kernels.vector_ir import F32, I32, Emitter, Pointer, Value, Variable, vector_code

# Each cell waits for its left neighbour, so several registers' worth of pairs must be in flight. With more than
# these, a pair's left cell, diagonal cell and row value would no longer fit in registers.
LANES = 64 if "avx512f" in FEATURES else 32 if FEATURES & {"avx", "neon"} else 16
EXACT_LANES = LANES // 2
_INTEGER_MINIMUM = bool(FEATURES & {"avx2", "neon"})


def _lanes(array: Pointer) -> int:
    return LANES if array.element == F32 else EXACT_LANES


@vector_code()
def open_band(emit: Emitter, bands: Pointer, group: Value, radius: Value) -> None:
    """Set a group's band to what it is before the first step."""
    lanes, band = _lanes(bands), bands.row(group)
    with emit.loop(0, radius * 2 + 2) as place:
        (band + place * lanes).store(emit.constant(bands.element, np.inf, lanes))
    (band + radius * lanes).store(emit.constant(bands.element, 0, lanes))


@vector_code()
def advance(
    emit: Emitter,
    rows: Pointer,
    queries: Pointer,
    bands: Pointer,
    group: Value,
    first: Value,
    stop: Value,
    length: Value,
    radius: Value,
) -> None:
    """Take a group's band through the row steps `first` to `stop`. After the last, place `radius` is the distance.

    `rows` and `queries` are `(steps, channels, lanes)`, from step `first` and step `max(first - radius, 0)` on.
    """
    lanes, channels, exact = _lanes(bands), rows.shape[1], bands.element != F32

    def add_square(gap: Value, total: Value) -> Value:
        return gap * gap + total if exact else gap.multiply_add(gap, total)

    def lesser(one: Value, other: Value) -> Value:
        # Floats of one sign order as their bits do, and the integer minimum leaves the multipliers' ports free.
        if _INTEGER_MINIMUM and not exact:
            return one.view(I32).minimum(other.view(I32)).view(F32)
        return one.minimum(other)

    def sweep(several_channels: bool) -> None:
        with emit.loop(first, stop) as step:
            low, high = (step - radius).maximum(0), (step + radius + 1).minimum(length)
            cells, row = bands.row(group) + (low - step + radius) * lanes, rows.row(step - first)
            window, value = queries.row(low - (first - radius).maximum(0)), row.load(lanes)
            left, diagonal = Variable(emit.constant(bands.element, np.inf, lanes)), Variable(cells.load(lanes))
            with emit.loop(0, (high - low) * lanes, lanes) as at:
                above = (cells + at + lanes).load(lanes)
                cheapest = lesser(diagonal.value, above).minimum(left.value)
                if several_channels:
                    query = window + at * channels
                    gap = value - query.load(lanes)
                    cost = Variable(gap * gap)
                    with emit.loop(lanes, channels * lanes, lanes) as channel:
                        gap = (row + channel).load(lanes) - (query + channel).load(lanes)
                        cost.value = add_square(gap, cost.value)
                    left.value = cost.value + cheapest
                else:
                    left.value = add_square(value - (window + at).load(lanes), cheapest)
                (cells + at).store(left.value)
                diagonal.value = above

    with emit.either(channels > 1) as (multivariate, univariate):
        with multivariate:
            sweep(True)
        with univariate:
            sweep(False)


@vector_code()
def band_minimum(emit: Emitter, bands: Pointer, group: Value, start: Value, stop: Value, out: Pointer) -> None:
    """Each lane's cheapest cell among the places `start` to `stop`. Every warping path goes through one of them."""
    least = Variable(emit.constant(F32, np.inf, LANES))
    with emit.loop(start, stop) as place:
        least.value = least.value.minimum((bands.row(group) + place * LANES).load(LANES))
    (out + group * LANES).store(least.value)


@vector_code()
def gather(
    emit: Emitter,
    points: Pointer,
    chosen: Pointer,
    group: Value,
    first: Value,
    stop: Value,
    length: Value,
    out: Pointer,
) -> None:
    """Transpose steps `first` to `stop` of a group's `chosen` points into `out`, `(steps, channels, lanes)`.

    Up to three more steps are read and written.
    """
    channels = out.shape[1]
    with emit.loop(0, LANES, 8) as lane, emit.loop(0, channels) as channel:
        numbers = [(chosen + group * LANES + lane + offset).load() for offset in range(8)]
        series = [points.row(number) + channel * length for number in numbers]
        with emit.loop(first, stop, 4) as step:
            quads = [(one + step).load(4) for one in series]
            # Two 4 x 4 transposes side by side, as shuffles within 128 bits are the cheap ones.
            a, b, c, d = (quads[offset].shuffle(quads[offset + 4], range(8)) for offset in range(4))
            for half in (0, 2):
                zipped = [place + half for place in (0, 8, 1, 9, 4, 12, 5, 13)]
                front, back = a.shuffle(b, zipped), c.shuffle(d, zipped)
                for odd in (0, 1):
                    column = front.shuffle(back, [place + 2 * odd for place in (0, 1, 8, 9, 4, 5, 12, 13)])
                    (out.row(step - first + half + odd) + channel * LANES + lane).store(column)
