"""Ranking exactly the rows that an estimate has put on each query's short list."""

import numpy as np

from prosknn.cpu_kernels.exact import LANES, TOGETHER, offer, squared_distances, take_query, under_metric
from prosknn.cpu_kernels.memory import aligned_zeros
from prosknn.cpu_kernels.survivors import prefetch
from prosknn.cpu_kernels.target import compiled, nonnegative
from prosknn.scanning import NO_ROW, Neighbours, Queries, Rows, padded

_EARLY_BYTES = 128  # of each row, fetched before any is ranked; the rest come while the rows before are ranked


class Refiner:
    """Offers each listed row to `best` once, however long it stays on the list."""

    def __init__(self, rows: Rows, positions: np.ndarray, cosine: bool, queries: Queries, best: Neighbours) -> None:
        """`positions` says where in `rows` each row id lies."""
        self._given = rows, positions, cosine, queries, best
        self._query = aligned_zeros((padded(rows.values.shape[1], LANES),), np.float64)
        self._ranked: np.ndarray | None = None

    def refine(self, listed: np.ndarray, active: np.ndarray, depth: int) -> None:
        """`listed` is `(queries, any)` row ids, or NO_ROW. Its first `depth` columns count: never fewer than before."""
        if self._ranked is None:
            self._ranked = np.full(listed.shape, NO_ROW, np.int32)
        _refine(*self._given, listed, active, self._ranked, np.zeros(depth + 2 * TOGETHER, np.int32), self._query)


@compiled
def _refine(
    rows: Rows,
    positions: np.ndarray,
    cosine: bool,
    queries: Queries,
    best: Neighbours,
    listed: np.ndarray,
    active: np.ndarray,
    ranked: np.ndarray,
    fresh: np.ndarray,
    query: np.ndarray,
) -> None:
    length, k = len(fresh) - 2 * TOGETHER, best.ids.shape[1]
    for slot in range(len(active)):
        q, count = nonnegative(active[slot]), 0
        for rank in range(length):
            row_id, known = listed[q, rank], False
            for earlier in range(length):
                known |= ranked[q, earlier] == row_id
            if not known and row_id != NO_ROW:
                fresh[count] = row = positions[nonnegative(row_id)]
                prefetch(rows.values, row, _EARLY_BYTES)
                prefetch(rows.ids, row, 1)
                count += 1
        for rank in range(length):
            ranked[q, rank] = listed[q, rank]
        if not count:
            continue
        take_query(queries, q, query)
        for spare in range(2 * TOGETHER):  # read as well, so let it be one that is at hand
            fresh[count + spare] = fresh[count - 1]
        for first in range(0, count, TOGETHER):
            squared = squared_distances(rows.values, rows.affine, fresh, first, query)
            for at in range(min(TOGETHER, count - first)):
                row = nonnegative(fresh[first + at])
                offer(best, q, k, under_metric(rows, row, squared[at], cosine, queries.zero[q]), rows.ids[row])
