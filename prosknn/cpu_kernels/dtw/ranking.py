"""The float64 DTW that decides who the neighbours are, as `prosknn.scanning` spells it out.

It costs twice as much as a float32 DTW that runs to its end, so it is put off. Pairs wait as *finalists* until the
round is over, and meanwhile their float32 distances tighten the search radius, which drops those that were overtaken.
"""

from typing import NamedTuple

import numpy as np

from prosknn.cpu_kernels.dtw.lanes import EXACT_LANES, advance, open_band
from prosknn.cpu_kernels.exact import offer, search_radius
from prosknn.cpu_kernels.memory import aligned_zeros
from prosknn.cpu_kernels.target import compiled, inlined
from prosknn.scanning import Neighbours, Queries, Rows

_MOST_FINALISTS = 2**16
# A point's values are clamped at 2^40, and only then can it understate a distance by more than rounding. That takes
# either the distance or the query's slack above this.
_LARGEST_TRUSTED = 2.0**46


class Finalists(NamedTuple):
    queries: np.ndarray  # (capacity,) int32
    rows: np.ndarray  # (capacity,) int32: places in Rows
    distances: np.ndarray  # (capacity,) float32, squared, between points
    size: np.ndarray  # (1,) int64
    nearest: np.ndarray  # (queries, k) float32: each query's least such distances so far, ascending
    radii: np.ndarray  # (queries,) float32
    rounding: float  # Queries.stretch without the change of unit
    row_steps: np.ndarray  # (length, channels, EXACT_LANES) float64
    query_steps: np.ndarray
    band: np.ndarray  # (1, 2 * radius + 2, EXACT_LANES) float64


def new_finalists(best: Neighbours, rounding: float, channels: int, length: int, radius: int) -> Finalists:
    queries, rows = np.empty((2, _MOST_FINALISTS), np.int32)
    distances, size = np.empty(_MOST_FINALISTS, np.float32), np.zeros(1, np.int64)
    nearest = np.full(best.ids.shape, np.inf, np.float32)
    radii = np.full(len(nearest), np.finfo(np.float32).max, np.float32)
    row_steps, query_steps = aligned_zeros((2, length, channels, EXACT_LANES), np.float64)
    band = aligned_zeros((1, 2 * radius + 2, EXACT_LANES), np.float64)
    return Finalists(queries, rows, distances, size, nearest, radii, rounding, row_steps, query_steps, band)


@inlined
def enter(finalists: Finalists, queries: Queries, q: int, row: int, distance: np.float32) -> None:
    """Add a pair, for which there must be room."""
    count, nearest = finalists.size[0], finalists.nearest
    finalists.queries[count], finalists.rows[count], finalists.distances[count] = q, row, distance
    finalists.size[0] = count + 1
    last = slot = nearest.shape[1] - 1
    if distance >= nearest[q, last] or (queries.without_copies and distance == 0):
        return
    while slot > 0 and nearest[q, slot - 1] > distance:
        nearest[q, slot] = nearest[q, slot - 1]
        slot -= 1
    nearest[q, slot] = distance
    # Rounding is allowed for twice: from these rows' points to their values, and back to any other row's point.
    ceiling = nearest[q, last] * finalists.rounding + queries.slack[q]
    if ceiling < _LARGEST_TRUSTED:
        finalists.radii[q] = min(finalists.radii[q], np.float32(ceiling * finalists.rounding + queries.slack[q]))


@compiled
def rank(finalists: Finalists, rows: Rows, queries: Queries, best: Neighbours) -> None:
    """Offer every finalist that is still within the radius to its query, and empty the list."""
    length, radius = len(finalists.row_steps), finalists.band.shape[1] // 2 - 1
    count = 0
    for pair in range(finalists.size[0]):
        finalists.queries[count], finalists.rows[count] = finalists.queries[pair], finalists.rows[pair]
        count += finalists.distances[pair] <= finalists.radii[finalists.queries[pair]]
    finalists.size[0] = 0
    for first in range(0, count, EXACT_LANES):
        lanes = min(EXACT_LANES, count - first)
        for lane in range(lanes):
            _fill_lane(finalists, lane, rows, finalists.rows[first + lane], queries, finalists.queries[first + lane])
        open_band(finalists.band, 0, radius)
        advance(finalists.row_steps, finalists.query_steps, finalists.band, 0, 0, length, length, radius)
        for lane in range(lanes):
            q = finalists.queries[first + lane]
            squared = finalists.band[0, radius, lane]
            if not (queries.without_copies and squared == 0):
                offer(best, q, best.ids.shape[1], squared, rows.ids[finalists.rows[first + lane]])
            finalists.radii[q] = min(finalists.radii[q], search_radius(queries, best, q, best.ids.shape[1]))


@inlined
def affine_of(rows: Rows, row: int, channel: int) -> tuple[float, float]:
    if rows.affine.shape[1] == 0:
        return 0.0, 1.0
    return rows.affine[row, channel, 0], rows.affine[row, channel, 1]


@inlined
def _fill_lane(finalists: Finalists, lane: int, rows: Rows, row: int, queries: Queries, q: int) -> None:
    length, channels, _ = finalists.row_steps.shape
    for channel in range(channels):
        shift, scale = affine_of(rows, row, channel)
        for step in range(length):
            column = np.uintp(channel * length + step)
            finalists.row_steps[step, channel, lane] = (rows.values[row, column] - shift) * scale
            finalists.query_steps[step, channel, lane] = queries.values[q, column]
