"""One block of queries at one precision: their points, their visit order and their best rows so far."""

from functools import lru_cache
from typing import Any

import numpy as np

from prosknn.cpu_kernels.boxes import Boxes, Intervals
from prosknn.cpu_kernels.frontier import next_pairs, open_frontier
from prosknn.cpu_kernels.refining import Refiner
from prosknn.index.collection import Collection
from prosknn.index.space import Transformed
from prosknn.scanning import EXACT, PLACEHOLDER, REFINED, SKETCH, Neighbours, Queries, Scanner

_SHORTEST, _LONGER = 1.0, 0.6  # times the rows tracked: at first, and with each doubling of the leaves
_OPENINGS: tuple[int, ...] = (4, 32, 256)
_ROUGH_OPENINGS = (2, 16)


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
        precision = queries.precision
        self._starts, self.passed, self._refiner = collection.rows.leaf_starts, 0, None
        size, leaves, index = len(rows.points), collection.n_leaves, collection.index
        self.queries, self.best = queries, Neighbours.empty(size, tracked)
        priorities = (collection.sketch_centres if precision <= REFINED else collection.centres).priorities(rows)
        self.scale = 1.0 if precision in (REFINED, EXACT) else collection.space.unit**-2
        self._scanned, self._openings = (self.queries, self.best), _OPENINGS if precision == EXACT else _ROUGH_OPENINGS
        if known is not None:
            self.best.squared[:], self.best.ids[known < np.inf], self._openings = known[:, None], PLACEHOLDER, ()
        if precision == EXACT:
            self.frontier = open_frontier(priorities, index.intervals(rows), index.boxes, leaves)
        else:  # so few leaves are visited that no box is tried
            no_intervals = np.empty((size, 0), np.float32)
            self.frontier = open_frontier(priorities, Intervals(no_intervals, no_intervals), _no_boxes(leaves), leaves)
            estimated = self.queries._replace(stretch=1.0, slack=np.zeros(size))  # in the units of points
            if precision == REFINED:
                self._refiner = refiner_for(collection, queries, self.best)
                self._scanned = (
                    estimated._replace(precision=SKETCH),
                    Neighbours.empty(size, short_list(tracked, last_moment)),
                )
            else:
                self.queries, self._scanned = estimated, (estimated, self.best)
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


@lru_cache(16)
def _no_boxes(leaves: int) -> Boxes:
    return Boxes.between(*np.empty((2, leaves, 0), np.float32))


def refiner_for(collection: Collection, queries: Queries, best: Neighbours) -> Refiner:
    return Refiner(collection.rows, collection.positions, collection.space.metric == "cosine", queries, best)
