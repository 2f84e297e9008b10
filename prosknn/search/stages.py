"""One block of queries at one precision: their points, their visit order and their best rows so far."""

from functools import lru_cache
from typing import Any

import numpy as np

from prosknn.cpu_kernels.boxes import Boxes, Intervals
from prosknn.cpu_kernels.frontier import Frontier, next_pairs, open_frontier
from prosknn.cpu_kernels.refining import Refiner
from prosknn.index.collection import Collection
from prosknn.index.space import Transformed
from prosknn.scanning import CODES, EXACT, PLACEHOLDER, REFINED, SKETCH, Neighbours, Queries, Scanner

_SHORTEST, _LONGER = 1.0, 0.6  # times the rows tracked: at first, and with each doubling of the leaves
_OPENINGS = {True: (4, 32, 256), False: (2, 16)}  # at exact looks, and at rough ones


def short_list(tracked: int, moment: Any) -> Any:
    """The rows that a REFINED look ranks exactly. Queries that get far are the doubtful ones, and get more."""
    return 4 + np.ceil(tracked * (_SHORTEST + _LONGER * np.log2(moment))).astype(np.int64)


class Stage:
    def __init__(
        self,
        collection: Collection,
        scanner: Scanner,
        rows: Transformed,
        queries: Queries,
        tracked: int,
        last_moment: int,
        known: np.ndarray | None = None,
    ) -> None:
        """`rows` and `queries` are the block at the precision of `queries`.

        `known` is a squared distance within which each query has `tracked` rows, so that pruning starts at once.
        """
        precision, size = queries.precision, len(rows.points)
        self._starts, self.passed, self._refiner = collection.rows.leaf_starts, 0, None
        self.frontier, self.best = _frontier(collection, rows, precision), Neighbours.empty(size, tracked)
        self.queries, self.scale = queries, 1.0
        self._openings = _OPENINGS[precision == EXACT] if known is None else ()
        if known is not None:
            self.best.squared[:], self.best.ids[known < np.inf] = known[:, None], PLACEHOLDER
        if precision in (SKETCH, CODES):
            self.queries, self.scale = _estimating(queries, precision), collection.space.unit**-2
        self._scanned = self.queries, self.best
        if precision == REFINED:
            self._refiner = refiner_for(collection, queries, self.best)
            self._scanned = _estimating(queries, SKETCH), Neighbours.empty(size, short_list(tracked, last_moment))
        self._scan = scanner.start(*self._scanned)

    def advance(self, active: np.ndarray, moment: int) -> None:
        """Scan the active queries' leaves up to this position of their visit order."""
        # Little is ruled out until the search radius is tight, so a long stretch starts short.
        opening = [stop for stop in self._openings if 2 * self.passed < stop <= moment // 8]
        for stop in (*opening, moment):
            self._scan(next_pairs(self.frontier, *self._scanned, active, range(self.passed, stop), self._starts))
            self.passed = stop
        if self._refiner:
            self._refiner.refine(self._scanned[1].ids, active, short_list(self.best.ids.shape[1], moment))


def _estimating(queries: Queries, precision: int) -> Queries:
    """With distances in the units of points, and no allowance for rounding."""
    return queries._replace(stretch=1.0, slack=np.zeros(len(queries.points)), precision=precision)


def _frontier(collection: Collection, rows: Transformed, precision: int) -> Frontier:
    priorities = (collection.sketch_centres if precision <= REFINED else collection.centres).priorities(rows)
    if precision == EXACT:
        return open_frontier(priorities, collection.index.intervals(rows), collection.index.boxes, collection.n_leaves)
    nothing = np.empty((len(priorities), 0), np.float32)  # so few leaves are visited that no box is tried
    return open_frontier(priorities, Intervals(nothing, nothing), _no_boxes(collection.n_leaves), collection.n_leaves)


@lru_cache(16)
def _no_boxes(leaves: int) -> Boxes:
    return Boxes.between(*np.empty((2, leaves, 0), np.float32))


def refiner_for(collection: Collection, queries: Queries, best: Neighbours) -> Refiner:
    return Refiner(collection.rows, collection.positions, collection.space.metric == "cosine", queries, best)
