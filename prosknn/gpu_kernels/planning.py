"""Cutting a round into passes and tiles. These are CPU kernels, so that threads can plan side by side."""

from typing import NamedTuple

import numpy as np

from prosknn.cpu_kernels.codes import TILE_ROWS as CODE_ROWS
from prosknn.cpu_kernels.exact import search_radius
from prosknn.cpu_kernels.target import compiled, nonnegative
from prosknn.gpu_kernels import layout
from prosknn.gpu_kernels.layout import TILE_COLUMNS, TILE_QUERIES, TILE_ROWS
from prosknn.scanning import NO_ROW, Neighbours, Pairs, Queries

SURVIVOR_BYTES = 8  # a bound and a row
UNTRIED = -1


class Part(NamedTuple):
    """What is left to do of a round's pairs with some of the leaves."""

    leaves: range
    needs: np.ndarray  # for each query: UNTRIED, 0 once done, or the survivors that it turned out to have


class Extent(NamedTuple):
    query_rows: np.ndarray  # for each query, the rows that it has yet to scan
    cells: int  # their sum
    leaf_rows: int  # in the leaves that any pair names
    most_tiles: int


class Slots(NamedTuple):
    """The queries of one pass."""

    queries: np.ndarray  # (slots,) int32: places in the block
    offsets: np.ndarray  # (slots + 1,) int64: see `layout.Survivors`
    radii: np.ndarray  # (slots,) float32
    of_query: np.ndarray  # int32: each query's slot, or -1
    unfilled: bool  # some have no k-th distance yet


def measure(pairs: Pairs, part: Part, leaf_starts: np.ndarray) -> Extent:
    query_rows = np.zeros(len(part.needs), np.int64)
    return Extent(
        query_rows, *_measure(*pairs, part.leaves.start, part.leaves.stop, part.needs, leaf_starts, query_rows)
    )


def choose_slots(
    queries: Queries,
    best: Neighbours,
    part: Part,
    extent: Extent,
    usual_room: int,
    most_survivors: int,
    most_slots: int,
) -> Slots:
    """As many of the waiting queries as fit, and at least one."""
    size = len(part.needs)
    chosen, of_query = np.empty((2, size), np.int32)
    offsets, radii = np.zeros(size + 1, np.int64), np.empty(size, np.float32)
    limits = usual_room, most_survivors, most_slots
    count, unfilled = _choose(queries, best, part.needs, extent.query_rows, *limits, chosen, offsets, radii, of_query)
    return Slots(chosen[:count], offsets[: count + 1], radii[:count], of_query, unfilled)


def cut_tiles(
    pairs: Pairs, part: Part, extent: Extent, slots: Slots, leaf_starts: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The tiles, and the slot of each of their pairs."""
    first, stop = part.leaves.start, part.leaves.stop
    tiles = np.empty((extent.most_tiles, TILE_COLUMNS), np.int32)
    pair_slots = np.empty(pairs.starts[stop] - pairs.starts[first], np.int32)
    tile_count, pair_count = _cut(*pairs, first, stop, slots.of_query, leaf_starts, places, tiles, pair_slots)
    return tiles[:tile_count], pair_slots[:pair_count]


@compiled
def _measure(
    starts: np.ndarray,
    members: np.ndarray,
    first: int,
    stop: int,
    needs: np.ndarray,
    leaf_starts: np.ndarray,
    query_rows: np.ndarray,
) -> tuple[int, int, int]:
    cells = leaf_rows = tiles = 0
    for leaf in range(first, stop):
        size, asking = leaf_starts[leaf + 1] - leaf_starts[leaf], starts[leaf + 1] - starts[leaf]
        leaf_rows += size * (asking > 0)
        tiles += -(-size // TILE_ROWS) * -(-asking // TILE_QUERIES)
        for pair in range(starts[leaf], starts[leaf + 1]):
            q = nonnegative(members[pair])
            if needs[q]:
                query_rows[q] += size
                cells += size
    return cells, leaf_rows, tiles


@compiled
def _choose(
    queries: Queries,
    best: Neighbours,
    needs: np.ndarray,
    query_rows: np.ndarray,
    usual_room: int,
    most_survivors: int,
    most_slots: int,
    chosen: np.ndarray,
    offsets: np.ndarray,
    radii: np.ndarray,
    of_query: np.ndarray,
) -> tuple[int, bool]:
    count, any_unfilled, k = 0, False, best.ids.shape[1]
    for q in range(len(needs)):
        of_query[q] = -1
        if not query_rows[q]:
            continue
        unfilled = best.ids[q, k - 1] == NO_ROW  # then every row survives
        room = query_rows[q] if unfilled else min(query_rows[q], usual_room if needs[q] == UNTRIED else needs[q])
        if not count or (count < most_slots and offsets[count] + room <= most_survivors):
            chosen[count], offsets[count + 1], of_query[q] = q, offsets[count] + room, count
            radii[count] = search_radius(queries, best, q, k)
            count, any_unfilled = count + 1, any_unfilled or unfilled
    return count, any_unfilled


@compiled
def _cut(
    starts: np.ndarray,
    members: np.ndarray,
    first: int,
    stop: int,
    of_query: np.ndarray,
    leaf_starts: np.ndarray,
    places: np.ndarray,
    tiles: np.ndarray,
    pair_slots: np.ndarray,
) -> tuple[int, int]:
    tile_count = pair_count = 0
    for leaf in range(first, stop):
        first_pair, size = pair_count, leaf_starts[leaf + 1] - leaf_starts[leaf]
        for pair in range(starts[leaf], starts[leaf + 1]):
            pair_slots[pair_count] = slot = of_query[nonnegative(members[pair])]
            pair_count += slot >= 0
        for top in range(0, size, TILE_ROWS):
            for left in range(first_pair, pair_count, TILE_QUERIES):  # neighbouring tiles share rows, in the cache
                tile = tiles[tile_count]
                tile[layout.LEAF], tile[layout.FIRST_CODE] = places[leaf, 0], places[leaf, 1] + top // CODE_ROWS
                tile[layout.FIRST_ROW], tile[layout.ROWS] = places[leaf, 2] + top, min(TILE_ROWS, size - top)
                tile[layout.FIRST_PAIR], tile[layout.PAIRS] = left, min(TILE_QUERIES, pair_count - left)
                tile_count += 1
    return tile_count, pair_count
