"""Cutting a round into passes, on the host."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from prosknn.gpu_kernels.layout import TILE_QUERIES, TILE_ROWS, Pieces, Spans
from prosknn.scanning import Pairs

# A matrix product also bounds the pairs that nobody asked for. It is taken to be worth that when a quarter of
# them were asked for, by enough queries to fill its own tiles. Neither figure has been tuned on a device.
_DENSE_SHARE, _DENSE_QUERIES = 0.25, 32
_SPAN_CELLS = 8  # a span's own description takes the memory of this many cells


class Room(NamedTuple):
    """The most that one pass may hold."""

    cells: int
    rows: int | None  # None: all the rows are on the device already


class Pass(NamedTuple):
    ranges: np.ndarray  # (pieces, 2): the model's rows, start and stop. If streamed, they lie end to end on the device
    pieces: Pieces
    spans: Spans
    cells: int
    tiles: int
    product_rows: slice | None  # if set, the table is (slots, these rows of the device)


def select(pairs: Pairs, chosen: np.ndarray, total: int) -> Pairs:
    """The pairs of the `chosen` among `total` queries, which become slots 0, 1, ..."""
    slot_of = np.full(total, -1, np.int32)
    slot_of[chosen] = np.arange(len(chosen))
    slots = slot_of[pairs.queries]
    return Pairs(_starts(slots >= 0)[pairs.starts], slots[slots >= 0])


def plan_passes(pairs: Pairs, slots: int, leaf_starts: np.ndarray, room: Room, products: bool) -> Iterator[Pass]:
    """Passes that hold each row of each pair once."""
    sizes, asking = np.diff(leaf_starts), np.diff(pairs.starts)
    dense = products and slots >= _DENSE_QUERIES and sizes @ asking >= _DENSE_SHARE * slots * leaf_starts[-1]
    heights = np.full_like(asking, slots) if dense else asking  # cells per row

    longest = np.clip(room.cells // np.maximum(heights, 1) - _SPAN_CELLS, 1, room.rows)
    leaves, part = _unfold(np.where(heights > 0, -(-sizes // longest), 0))
    first_row = leaf_starts[leaves] + part * longest[leaves]
    rows = np.minimum(longest[leaves], leaf_starts[leaves + 1] - first_row)

    cells_before, rows_before = _starts(heights[leaves] * (rows + _SPAN_CELLS)), _starts(rows)
    start = 0
    while start < len(leaves):
        stop = _last_within(cells_before, start, room.cells)
        if room.rows is not None:
            stop = min(stop, _last_within(rows_before, start, room.rows))
        taken = slice(start, max(stop, start + 1))
        if asking[leaves[taken]].any():
            ranges = np.column_stack([first_row[taken], first_row[taken] + rows[taken]])
            yield _describe(pairs, slots, leaves[taken], ranges, room.rows is not None, dense)
        start = taken.stop


def _describe(pairs: Pairs, slots: int, leaves: np.ndarray, ranges: np.ndarray, streamed: bool, dense: bool) -> Pass:
    rows, asking = ranges[:, 1] - ranges[:, 0], np.diff(pairs.starts)[leaves]
    rows_before, cells_before = _starts(rows), _starts(rows * asking)
    tiles_before = _starts(-(-rows // TILE_ROWS) * -(-asking // TILE_QUERIES))
    first_row = rows_before[:-1] if streamed else ranges[:, 0]
    piece, place = _unfold(asking)
    slot = pairs.queries[pairs.starts[leaves][piece] + place]
    pieces = Pieces(first_row, rows, cells_before[:-1], tiles_before[:-1], _starts(asking), slot)
    if dense:
        width = int(rows_before[-1])
        first_cell, cells = slot.astype(np.int64) * width + rows_before[piece], slots * width
        product_rows = slice(int(first_row[0]), int(first_row[0]) + width)
    else:
        first_cell, cells, product_rows = cells_before[piece] + place * rows[piece], int(cells_before[-1]), None
    order = np.argsort(slot.astype(np.min_scalar_type(slots)), kind="stable")  # a radix sort, up to 16 bits
    piece, starts = piece[order], _starts(np.bincount(slot, minlength=slots))
    spans = Spans(first_row[piece], rows[piece], first_cell[order], slot[order], starts)
    return Pass(ranges, pieces, spans, cells, int(tiles_before[-1]), product_rows)


def _starts(counts: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def _unfold(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every (i, j) with j below `counts[i]`."""
    outer = np.repeat(np.arange(len(counts)), counts)
    return outer, np.arange(len(outer)) - _starts(counts)[outer]


def _last_within(before: np.ndarray, start: int, most: int) -> int:
    return int(np.searchsorted(before, before[start] + most, side="right")) - 1
