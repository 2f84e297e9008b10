"""Float32 DTW of a batch of pairs, with early abandoning.

All pairs move through the row's steps together, a stage at a time. After a stage, a pair is abandoned if its
cheapest cell, plus what its lower bound says of the steps to come, is too far. The survivors are compacted, so that
lanes stay full however few of them there are.
"""

from typing import NamedTuple

import numpy as np

from prosknn.cpu_kernels.dtw.bounds import STAGE, release_stage
from prosknn.cpu_kernels.dtw.lanes import LANES, advance, band_minimum, gather, open_band
from prosknn.cpu_kernels.memory import aligned_zeros
from prosknn.cpu_kernels.target import compiled, inlined

_MOST_PAIRS = 1024
_BAND_CELLS = 2**20  # of a whole batch; a very wide band gets fewer pairs


class Batch(NamedTuple):
    queries: np.ndarray  # (pairs,) int32
    rows: np.ndarray  # (pairs,) int32: places among the rows' profiles
    room: np.ndarray  # (pairs,) float32: the search radius, less the bound's terms for the steps not yet taken
    cheapest: np.ndarray  # (pairs,) float32: the least cell of the latest step; in the end, the distance
    bands: np.ndarray  # (groups, 2 * radius + 2, LANES) float32
    row_steps: np.ndarray  # (STAGE, channels, LANES) float32: one group's values for one stage
    query_steps: np.ndarray
    moves: np.ndarray  # (2, pairs + 1) int32
    length: int
    radius: int


def new_batch(channels: int, length: int, radius: int) -> Batch:
    places = 2 * radius + 2
    groups = max(1, min(_MOST_PAIRS, _BAND_CELLS // places) // LANES)
    queries, rows = np.zeros((2, groups * LANES), np.int32)
    room, cheapest = np.zeros((2, groups * LANES), np.float32)
    bands = aligned_zeros((groups, places, LANES), np.float32)
    row_steps = aligned_zeros((STAGE, channels, LANES), np.float32)
    query_steps = aligned_zeros((min(STAGE + 2 * radius, length) + 3, channels, LANES), np.float32)
    moves = np.zeros((2, groups * LANES + 1), np.int32)
    return Batch(queries, rows, room, cheapest, bands, row_steps, query_steps, moves, length, radius)


@compiled
def warp(batch: Batch, count: int, rows: np.ndarray, queries: np.ndarray, improved: bool) -> int:
    """Warp the first `count` pairs. Those that reach the end move to the front, and their number is returned.

    `rows` and `queries` are profiles, and `improved` says which bound was taken from the pairs' room. Idle lanes
    rerun whichever pairs they last held.
    """
    length, radius, channels = batch.length, batch.radius, batch.row_steps.shape[1]
    for first in range(0, length, STAGE):
        stop = min(first + STAGE, length)
        low, high = max(first - radius, 0), min(stop + radius, length)
        start, end = max(radius - stop + 1, 0), high - stop + radius + 1  # the band's places after this stage
        for group in range((count + LANES - 1) // LANES):
            if first == 0:
                open_band(batch.bands, group, radius)
            gather(rows, batch.rows, group, first, stop, length, batch.row_steps)
            gather(queries, batch.queries, group, low, high, length, batch.query_steps)
            advance(batch.row_steps, batch.query_steps, batch.bands, group, first, stop, length, radius)
            if stop < length:
                release_stage(
                    rows,
                    batch.rows,
                    queries,
                    batch.queries,
                    group,
                    first,
                    channels,
                    length,
                    radius,
                    improved,
                    batch.room,
                )
            band_minimum(batch.bands, group, start if stop < length else radius, end, batch.cheapest)
        if stop < length:
            count = _close_ranks(batch, count, start, end)
    return count


@inlined
def _close_ranks(batch: Batch, count: int, start: int, end: int) -> int:
    """Move the last survivors into the places of the first abandoned pairs."""
    kept = 0
    for pair in range(count):
        kept += batch.cheapest[pair] <= batch.room[pair]
    holes = movers = 0
    for pair in range(kept):
        batch.moves[0, np.uintp(holes)] = pair
        holes += not batch.cheapest[pair] <= batch.room[pair]
    for pair in range(kept, count):
        batch.moves[1, np.uintp(movers)] = pair
        movers += batch.cheapest[np.uintp(pair)] <= batch.room[np.uintp(pair)]
    lanes = np.uintp(LANES)
    for move in range(holes):
        hole, mover = np.uintp(batch.moves[0, move]), np.uintp(batch.moves[1, move])
        batch.queries[hole], batch.rows[hole] = batch.queries[mover], batch.rows[mover]
        batch.room[hole] = batch.room[mover]
        for place in range(np.uintp(start), np.uintp(end)):
            batch.bands[hole // lanes, place, hole % lanes] = batch.bands[mover // lanes, place, mover % lanes]
    return kept
