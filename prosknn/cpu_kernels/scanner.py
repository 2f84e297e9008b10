"""The CPU scanner for Euclidean and cosine distance: filter on int8 codes, then rank the survivors exactly.

A wide model also has a *sketch*: the codes of its points shortened to a few principal axes. Far leaves are tried on
the sketch first, which rules out nearly all their rows for a fraction of the work.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from prosknn.cpu_kernels.code_filter import GROUP, STRIP_ROWS, bound_strip, encode_query, lanes_within, new_workspace
from prosknn.cpu_kernels.codes import TILE_ROWS, Codes, rounding_allowance, tile_starts
from prosknn.cpu_kernels.estimates import new_keys, rank_estimates
from prosknn.cpu_kernels.exact import LANES, search_radius
from prosknn.cpu_kernels.memory import aligned_zeros
from prosknn.cpu_kernels.projection import Projection
from prosknn.cpu_kernels.survivors import count_within, prefetch, rank_survivors
from prosknn.cpu_kernels.target import compiled, nonnegative
from prosknn.scanning import CODES, EXACT, NO_ROW, SKETCH, Leaves, Neighbours, Pairs, Queries, Rows, padded, read_only

FAR_ROUND = 8  # leaves for each query; shorter rounds hold its nearest leaves, which a sketch cannot rule out
_RANKING_COST = 48  # of one row, in rows bounded from their full codes
_PREFETCH_BYTES = 576  # of a point; the hardware takes over from there


class Sketch(NamedTuple):
    projection: Projection  # of points
    codes: Codes


class _Coded(NamedTuple):
    codes: Codes
    tile_starts: np.ndarray
    words: int
    allowance: np.float32
    cosine: bool
    rough: bool  # a pair that leaves too many survivors is left for finer codes


class _Workspace(NamedTuple):
    group: np.ndarray
    terms: np.ndarray
    bounds: np.ndarray
    members: np.ndarray  # the group's pairs
    shortlist: np.ndarray
    ranked: np.ndarray
    query: np.ndarray


class CodeScanner:
    def __init__(self, leaves: Leaves, codes: Codes, dimensions: int, sketch: Sketch | None) -> None:
        self._rows, self._sketch = leaves.rows, sketch
        starts, cosine = read_only(tile_starts(leaves.rows.leaf_starts)), leaves.metric == "cosine"
        self._coded = _Coded(codes, starts, *_terms(dimensions), cosine, False)
        self._estimating = {CODES: _without_margins(self._coded)}
        if sketch:
            self._sketched = _Coded(sketch.codes, starts, *_terms(sketch.codes.origins.shape[1]), cosine, True)
            self._estimating[SKETCH] = _without_margins(self._sketched)

    def start(self, queries: Queries, best: Neighbours) -> Callable[[Pairs], None]:
        sketch, size = self._sketch, len(best.ids)
        if queries.precision != EXACT:
            coded = self._estimating[queries.precision]
            return lambda pairs: self._scan(coded, queries.points, queries, best, pairs, np.zeros_like(pairs.queries))
        sketches = np.empty((size, sketch.codes.origins.shape[1] if sketch else 0), np.float32)
        unsketched = np.ones(size, np.bool_)

        def scan(pairs: Pairs) -> None:
            done = np.zeros(len(pairs.queries), np.int32)
            if sketch and len(done) >= FAR_ROUND:
                taking_part = np.zeros(size, np.bool_)
                taking_part[pairs.queries] = True
                if len(done) >= FAR_ROUND * np.count_nonzero(taking_part):
                    new = np.flatnonzero(taking_part & unsketched)
                    sketches[new], unsketched[new] = sketch.projection.shortened(queries.points[new])[0], False
                    self._scan(self._sketched, sketches, queries, best, pairs, done)
            self._scan(self._coded, queries.points, queries, best, pairs, done)

        return scan

    def _scan(
        self, coded: _Coded, points: np.ndarray, queries: Queries, best: Neighbours, pairs: Pairs, done: np.ndarray
    ) -> None:
        sizes = points.shape[1], self._rows.values.shape[1], best.ids.shape[1]
        spares = _spare_workspaces(*sizes)
        try:
            work = spares.pop()
        except IndexError:
            work = _new_workspace(*sizes)
        _scan(self._rows, coded, points, queries, best, pairs, done, work)
        spares.append(work)


@lru_cache(16)
def _spare_workspaces(dimensions: int, width: int, k: int) -> list[_Workspace]:
    """Making one takes as long as scanning for a hundred queries."""
    return []


def _new_workspace(dimensions: int, width: int, k: int) -> _Workspace:
    lists = np.empty(GROUP, np.int64), np.empty(STRIP_ROWS + TILE_ROWS, np.int32)
    return _Workspace(
        *new_workspace(dimensions), *lists, new_keys(k), aligned_zeros((padded(width, LANES),), np.float64)
    )


def _without_margins(coded: _Coded) -> _Coded:
    codes = coded.codes._replace(margins=read_only(np.zeros_like(coded.codes.margins)))
    return coded._replace(codes=codes, allowance=np.float32(0), rough=False)


def _terms(dimensions: int) -> tuple[int, np.float32]:
    return padded(dimensions, 4) // 4, np.float32(rounding_allowance(dimensions))


@compiled
def _scan(
    rows: Rows,
    coded: _Coded,
    points: np.ndarray,
    queries: Queries,
    best: Neighbours,
    pairs: Pairs,
    done: np.ndarray,
    work: _Workspace,
) -> None:
    """`done` counts, for each pair, the rows of its leaf that have been dealt with."""
    tiles, origins, margins = coded.codes
    group, terms, bounds, members, shortlist, ranked, query = work
    k, total, cosine = best.ids.shape[1], len(pairs.queries), coded.cosine
    for leaf in range(len(origins)):
        start, size = rows.leaf_starts[leaf], rows.leaf_starts[leaf + 1] - rows.leaf_starts[leaf]
        pair, last = pairs.starts[leaf], pairs.starts[leaf + 1]
        while pair < last:
            taken = 0
            while taken < GROUP and pair < last:
                if done[nonnegative(pair)] < size:
                    q = nonnegative(pairs.queries[nonnegative(pair)])
                    encode_query(points, q, origins, margins, leaf, coded.allowance, group, terms, taken)
                    prefetch(best.squared, q, _PREFETCH_BYTES)
                    prefetch(best.ids, q, _PREFETCH_BYTES)
                    if queries.precision == EXACT and best.ids[q, 0] == NO_ROW:  # its first rows are sure to be ranked
                        prefetch(queries.narrow_values, q, _PREFETCH_BYTES)
                    prefetch(points, pairs.queries[nonnegative(min(pair + GROUP, total - 1))], _PREFETCH_BYTES)
                    members[nonnegative(taken)] = pair
                    taken += 1
                pair += 1
            for offset in range(0, size if taken else 0, STRIP_ROWS):
                count, tile = min(STRIP_ROWS, size - offset), coded.tile_starts[leaf] + offset // TILE_ROWS
                bound_strip(tiles, tile, count, coded.words, group, terms, taken, bounds)
                for slot in range(taken):
                    member = nonnegative(members[slot])
                    if done[member] != offset:
                        continue
                    q = nonnegative(pairs.queries[member])
                    limit = search_radius(queries, best, q, k)
                    if lanes_within(bounds, slot, limit):
                        if coded.rough and count_within(bounds, slot, count, limit) * _RANKING_COST > count:
                            continue
                        strip = start + offset
                        if queries.precision == EXACT:
                            rank_survivors(rows, strip, count, bounds, slot, shortlist, query, queries, q, best, cosine)
                        else:
                            rank_estimates(
                                rows, strip, count, bounds, slot, shortlist, ranked, query, queries, q, best, cosine
                            )
                    done[member] = offset + count
