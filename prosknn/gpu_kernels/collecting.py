"""Taking in what a pass sent down: each slot's best rows, or survivors that the host has to rank."""

import numpy as np

from prosknn.cpu_kernels.exact import LANES, offer, search_radius, squared_distance, take_query
from prosknn.cpu_kernels.memory import aligned_zeros
from prosknn.cpu_kernels.target import compiled, inlined
from prosknn.scanning import EXACT, Neighbours, Queries, Rows, padded


@compiled
def note_needs(chosen: np.ndarray, offsets: np.ndarray, counts: np.ndarray, needs: np.ndarray) -> int:
    """A slot whose survivors did not fit was left as it was, and must be scanned again. Returns how many must."""
    again = 0
    for slot in range(len(chosen)):
        overflowed = counts[slot] > offsets[slot + 1] - offsets[slot]
        needs[chosen[slot]] = counts[slot] if overflowed else 0
        again += overflowed
    return again


@compiled
def take_results(
    chosen: np.ndarray, needs: np.ndarray, results: Neighbours, best: Neighbours, held: Neighbours
) -> None:
    """`held` mirrors what the device holds."""
    for slot in range(len(chosen)):
        q = chosen[slot]
        for place in range(0 if needs[q] else best.ids.shape[1]):
            best.squared[q, place] = held.squared[q, place] = results.squared[slot, place]
            best.ids[q, place] = held.ids[q, place] = results.ids[slot, place]


@compiled
def any_changed(chosen: np.ndarray, best: Neighbours, held: Neighbours) -> bool:
    for q in chosen:
        for place in range(best.ids.shape[1]):
            if best.ids[q, place] != held.ids[q, place] or best.squared[q, place] != held.squared[q, place]:
                return True
    return False


def rank_on_host(
    rows: Rows,
    cosine: bool,
    queries: Queries,
    best: Neighbours,
    chosen: np.ndarray,
    offsets: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    survivors: np.ndarray,
) -> None:
    query = aligned_zeros((padded(rows.values.shape[1], LANES),), np.float64)
    lowest = Neighbours.empty(1, best.ids.shape[1])
    _rank(rows, cosine, queries, best, chosen, offsets, counts, bounds, survivors, query, lowest)


@compiled
def _rank(
    rows: Rows,
    cosine: bool,
    queries: Queries,
    best: Neighbours,
    chosen: np.ndarray,
    offsets: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    survivors: np.ndarray,
    query: np.ndarray,
    lowest: Neighbours,
) -> None:
    """The k lowest bounds go first, so that the radius shrinks before doubtful rows come up."""
    k = best.ids.shape[1]
    for slot in range(len(chosen)):
        q, first, count = chosen[slot], offsets[slot], counts[slot]
        if not 0 < count <= offsets[slot + 1] - first:
            continue
        take_query(queries, q, query)
        for place in range(count):
            if place < k or bounds[first + place] < lowest.squared[0, k - 1]:
                offer(lowest, 0, min(place, k), bounds[first + place], place)
        seeds = min(count, k)
        for seed in range(seeds):
            at, upcoming = first + lowest.ids[0, seed], first + lowest.ids[0, min(seed + 1, seeds - 1)]
            _offer_row(rows, survivors[at], survivors[upcoming], bounds[at], query, cosine, queries, q, best)
            bounds[at] = np.inf
        radius = search_radius(queries, best, q, k)
        for at in range(first, first + count):
            if bounds[at] <= radius:
                _offer_row(rows, survivors[at], survivors[at], bounds[at], query, cosine, queries, q, best)
                radius = search_radius(queries, best, q, k)


@inlined
def _offer_row(
    rows: Rows,
    row: int,
    upcoming: int,
    bound: np.float32,
    query: np.ndarray,
    cosine: bool,
    queries: Queries,
    q: int,
    best: Neighbours,
) -> None:
    exact = queries.precision == EXACT
    measured = exact or queries.without_copies
    squared = squared_distance(rows, row, upcoming, query, cosine, queries.zero[q]) if measured else 0.0
    if rows.ids[row] != queries.excluded[q] and not (queries.without_copies and squared == 0):
        offer(best, q, best.ids.shape[1], squared if exact else max(np.float64(bound), 0.0), rows.ids[row])
