"""Lower bounds between a group of queries and a strip of a leaf, from the codes that `codes` describes."""

from itertools import pairwise

import numpy as np
from numba import types

from prosknn.cpu_kernels.codes import HALF_LENGTH, QUERY_LIMIT, SEGMENT, SEGMENT_WORDS, SMALLEST_SCALE, TILE_ROWS
from prosknn.cpu_kernels.dot_paths import DOT
from prosknn.cpu_kernels.memory import aligned_zeros
from prosknn.cpu_kernels.vector_ir import F32, I32, Emitter, Pointer, Value, Variable, vector_code
from prosknn.scanning import POINT_PADDING

GROUP = DOT.group_sizes[-1]  # queries that share each load of the rows
STRIP_ROWS = 1024  # rows bounded at a time: a power of two, so that a row's place fits the low bits of a key
_ROUNDER = 1.5 * 2**23  # adding it leaves a float32's nearest integer in its low bits
_BOUNDS_STRIDE = STRIP_ROWS + 3 * TILE_ROWS  # odd, to keep the group's rows off each other's cache sets
_MINIMA = STRIP_ROWS + TILE_ROWS  # where a slot keeps the lowest bound of each lane
_WORD_BYTES = 4 * DOT.query_bytes


def new_workspace(padded_dimensions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A group's codes (by segment, then query), its terms |u|^2, 2t and margin, and its bounds."""
    codes = aligned_zeros((-(-padded_dimensions // SEGMENT), GROUP, SEGMENT_WORDS * _WORD_BYTES), np.uint8)
    return codes, np.zeros((GROUP, 3), np.float32), aligned_zeros((GROUP, _BOUNDS_STRIDE), np.float32)


@vector_code()
def encode_query(
    emit: Emitter,
    points: Pointer,
    q: Value,
    origins: Pointer,
    margins: Pointer,
    leaf: Value,
    allowance: Value,
    codes: Pointer,
    terms: Pointer,
    slot: Value,
) -> None:
    """Code query `q` relative to a leaf's centre, into one slot of the group."""
    lanes, dimensions = POINT_PADDING, points.shape[1]

    def residual(at: Value) -> Value:
        return (points.row(q) + at).load(lanes) - (origins.row(leaf) + at).load(lanes)

    largest = Variable(emit.constant(F32, 0, lanes))
    norm, longest = (Variable(emit.constant(F32, 0, 4)) for _ in range(2))
    with emit.loop(0, dimensions, SEGMENT) as segment:
        squares = Variable(emit.constant(F32, 0, lanes))
        with emit.loop(segment, (segment + SEGMENT).minimum(dimensions), lanes) as at:
            value = residual(at)
            squares.value = value.multiply_add(value, squares.value)
            largest.value = largest.value.maximum(abs(value))
        by_byte = squares.value.reduce(Value.__add__, lanes=4)
        norm.value += by_byte
        longest.value = longest.value.maximum(by_byte + by_byte[1, 0, 3, 2])
    for_halves = longest.value.reduce(Value.maximum).apply("llvm.sqrt") * (1 / HALF_LENGTH)
    scale = for_halves.maximum(largest.value.reduce(Value.maximum) * (1 / QUERY_LIMIT)).maximum(SMALLEST_SCALE)
    inverse = emit.constant(F32, 1) / scale

    errors = Variable(emit.constant(F32, 0, lanes))
    with emit.loop(0, dimensions, lanes) as at:
        value = residual(at) * inverse
        shifted = value + _ROUNDER
        error = value - (shifted - _ROUNDER)
        errors.value = error.multiply_add(error, errors.value)
        coded = DOT.query_form(shifted.view(I32) - emit.constant(F32, _ROUNDER).view(I32))
        (codes + ((at & -SEGMENT) * (GROUP - 1) + at + slot * SEGMENT) * DOT.query_bytes).store(coded)

    squared_norm = norm.value.sum()
    margin = squared_norm.apply("llvm.sqrt") * margins.row(leaf).load()
    margin += errors.value.sum().apply("llvm.sqrt") * scale * (margins.row(leaf) + 1).load()
    for place, term in enumerate((squared_norm - squared_norm * allowance, scale * 2, margin * 2)):
        (terms.row(slot) + place).store(term)


@vector_code()
def bound_strip(
    emit: Emitter,
    tiles: Pointer,
    first_tile: Value,
    rows: Value,
    words: Value,
    codes: Pointer,
    terms: Pointer,
    members: Value,
    bounds: Pointer,
) -> None:
    """`bounds[slot, row]` for the first `members` slots and the `rows` rows from `first_tile` on."""
    rows = (rows + TILE_ROWS - 1) & -TILE_ROWS  # whole tiles, so that no stale bound is left beside fresh ones
    for slot in range(GROUP):
        (bounds + slot * _BOUNDS_STRIDE + _MINIMA).store(emit.constant(F32, np.inf, DOT.lanes))
    # A group between two sizes runs the larger, on stale codes whose bounds go unread.
    for smaller, size in pairwise((0, *DOT.group_sizes)):
        with emit.when((members > smaller) & (members <= size)), emit.loop(0, rows, DOT.lanes * DOT.vectors) as row:
            tile, within = first_tile + row // TILE_ROWS, row & (TILE_ROWS - 1)
            places = [divmod(vector * DOT.lanes, TILE_ROWS) for vector in range(DOT.vectors)]
            columns = [tiles.row(tile + later) + within + lane for later, lane in places]
            _bound_step(emit, columns, words, codes, terms, size, bounds + row, bounds + _MINIMA)


@vector_code(types.int64)
def lanes_within(emit: Emitter, bounds: Pointer, slot: Value, limit: Value) -> Value:
    """In how many lanes a slot's strip has a bound within `limit`. The tile after the strip may count too."""
    return ((bounds.row(slot) + _MINIMA).load(DOT.lanes) <= limit).mask().apply("llvm.ctpop")


def _bound_step(
    emit: Emitter,
    columns: list[Pointer],
    words: Value,
    codes: Pointer,
    terms: Pointer,
    size: int,
    out: Pointer,
    minima: Pointer,
) -> None:
    cells = [(slot, vector) for slot in range(size) for vector in range(DOT.vectors)]
    tile_columns = columns[:: TILE_ROWS // DOT.lanes]

    def target(slot: int, vector: int) -> Pointer:
        return out + (slot * _BOUNDS_STRIDE + vector * DOT.lanes)

    def load(word: Value) -> list[Value]:
        return [(column + word * TILE_ROWS).load(DOT.lanes) for column in columns]

    with emit.loop(0, words, SEGMENT_WORDS) as first:
        headers, stop = first // SEGMENT_WORDS + 1, (first + SEGMENT_WORDS).minimum(words)
        initial = [DOT.begin(emit, half_sums) for half_sums in load(first + headers - 1)]
        sums = {(slot, vector): Variable(initial[vector]) for slot, vector in cells}
        # Prefetch a segment ahead. After a tile's last, skip the other tiles of this step: they are being read now.
        skipped = (words + headers + 2) * len(tile_columns) - (first + headers - 1)
        ahead = skipped.where(stop >= words, SEGMENT_WORDS) if len(tile_columns) > 1 else SEGMENT_WORDS
        with emit.loop(first, stop) as word:
            for column in tile_columns:
                (column + (word + headers + ahead) * TILE_ROWS).prefetch()
            rows = load(word + headers)
            for (slot, vector), total in sums.items():
                query = codes + (first * (GROUP - 1) + word + slot * SEGMENT_WORDS) * _WORD_BYTES
                total.value = DOT.add(emit, total.value, rows[vector], query)
        dots = {cell: Variable(DOT.end(emit, total.value)) for cell, total in sums.items()}
        # Between segments the running totals wait in `out`, as no registers are left for them.
        with emit.when(first > 0):
            for cell, dot in dots.items():
                dot.value += target(*cell).view(I32).load(DOT.lanes)
        with emit.either(stop < words) as (more, last):
            with more:
                for cell, dot in dots.items():
                    target(*cell).store(dot.value)
            with last:
                norms, scales = ([value.view(F32) for value in load(words + headers + part)] for part in range(2))
                for slot in range(size):
                    norm, scale, margin = ((terms + 3 * slot + place).load() for place in range(3))
                    lowest = (minima + slot * _BOUNDS_STRIDE).load(DOT.lanes)
                    for vector in range(DOT.vectors):
                        product = dots[slot, vector].value.to(F32).multiply_add(scale, margin)
                        bound = (-product).multiply_add(scales[vector], norms[vector] + norm)
                        target(slot, vector).store(bound)
                        lowest = bound.minimum(lowest)
                    (minima + slot * _BOUNDS_STRIDE).store(lowest)
