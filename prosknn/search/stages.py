"""One block of queries at one precision: their points, their visit order and their best rows so far."""

import numpy as np

from prosknn.cpu_kernels.boxes import Boxes, Intervals
from prosknn.cpu_kernels.frontier import next_pairs, open_frontier
from prosknn.cpu_kernels.refining import Refiner
from prosknn.index.collection import Collection
from prosknn.index.space import Transformed
from prosknn.scanning import EXACT, REFINED, SKETCH, Neighbours, Queries, Scanner


def short_list(tracked: int) -> int:
    """The rows that a REFINED look ranks exactly."""
    return 2 * tracked + 4


class Stage:
    def __init__(
        self,
        collection: Collection,
        scanner: Scanner,
        rows: Transformed,
        queries: Queries,
        precision: int,
        tracked: int,
    ) -> None:
        """`rows` and `queries` are the block at this precision."""
        self._starts, self.passed, self._refiner = collection.rows.leaf_starts, 0, None
        size, leaves, index = len(rows.points), collection.n_leaves, collection.index
        self.queries, self.best = queries._replace(precision=precision), Neighbours.empty(size, tracked)
        priorities = (collection.sketch_centres if precision <= REFINED else collection.centres).priorities(rows)
        self.scale = 1.0 if precision in (REFINED, EXACT) else collection.space.unit**-2
        self._scanned, self._prunes = (self.queries, self.best), precision == EXACT
        if precision == EXACT:
            self.frontier = open_frontier(priorities, index.intervals(rows), index.boxes, leaves)
        else:  # so few leaves are visited that no box is tried
            no_intervals, no_boxes = (np.empty((2, count, 0), np.float32) for count in (size, leaves))
            self.frontier = open_frontier(priorities, Intervals(*no_intervals), Boxes.between(*no_boxes), leaves)
            estimated = self.queries._replace(stretch=1.0, slack=np.zeros(size))  # in the units of points
            if precision == REFINED:
                self._refiner = refiner_for(collection, queries, self.best)
                self._scanned = estimated._replace(precision=SKETCH), Neighbours.empty(size, short_list(tracked))
            else:
                self.queries, self._scanned = estimated, (estimated, self.best)
        self._scan = scanner.start(*self._scanned)

    def advance(self, active: np.ndarray, moment: int) -> None:
        """Scan the active queries' leaves up to this position of their visit order."""
        # Boxes and sketches rule out little until the search radius is tight, so a long first stretch starts short.
        opening = [stop for stop in (2, 8) if self._prunes and not self.passed and stop <= moment // 4]
        for stop in (*opening, moment):
            self._scan(next_pairs(self.frontier, *self._scanned, active, range(self.passed, stop), self._starts))
            self.passed = stop
        if self._refiner:
            self._refiner.refine(self._scanned[1].ids, active)


def refiner_for(collection: Collection, queries: Queries, best: Neighbours) -> Refiner:
    return Refiner(collection.rows, collection.positions, collection.space.metric == "cosine", queries, best)
