"""What a running search knows of its answer, and the record of training queries that the estimators learn from."""

from typing import NamedTuple

import numpy as np

FEWEST_OPEN = 12  # a moment with fewer open traces keeps the model of the moment before


class Observed(NamedTuple):
    """Queries just after one moment. Every estimate during a search is a function of these and the moment."""

    distance: np.ndarray  # of the current k-th neighbour; inf until k rows have been seen
    first: np.ndarray  # that distance in the first answer
    next_leaf: np.ndarray  # the first leaf's promise over the next leaf's, 0 to 1
    lag: np.ndarray  # by how much the next leaf trails the first, against the k-th distance, 0 to 1


class SearchTraces(NamedTuple):
    """Queries followed until their k nearest were proven. Every array is `(moments, queries)`.

    A proven query keeps its last state for the remaining moments, so the last moment holds the exact answer.
    """

    distance: np.ndarray
    next_leaf: np.ndarray
    lag: np.ndarray
    error: np.ndarray  # family-wise
    exact: np.ndarray  # the answer is the exact k nearest, whether or not the search could know it
    proven: np.ndarray
    rows: np.ndarray  # scanned so far

    @property
    def size(self) -> int:
        return self.distance.shape[1]

    @property
    def first(self) -> np.ndarray:
        return self.distance.max(0, where=self.distance < np.inf, initial=0)

    @property
    def open(self) -> np.ndarray:
        """Where there is something to estimate: an answer, but no proof."""
        return (self.distance < np.inf) & ~self.proven

    @property
    def corrected(self) -> np.ndarray:
        """The k-NN distance under the family-wise correction, `d_k(t) / max_i(d_i(t) / d_i)`."""
        return np.where(self.distance < np.inf, self.distance, 0) / (1 + self.error)

    def part(self, queries: slice | np.ndarray) -> "SearchTraces":
        return SearchTraces(*(array[:, queries] for array in self))

    def observed(self) -> list[Observed]:
        """What a live search of these queries saw at each moment."""
        first = np.where(self.distance < np.inf, self.first, np.inf)
        return list(map(Observed, self.distance, first, self.next_leaf, self.lag))


def family_wise_error(current: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """`max_i(d_i(t) / d_i) - 1` over the last axis: the worst relative error among the k neighbours."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(current == exact, 1, current / exact).max(-1) - 1


def typical_distance(distances: np.ndarray) -> float:
    usable = distances[(distances > 0) & (distances < np.inf)]
    return float(np.median(usable)) if len(usable) else 1.0


def squashed(distance: np.ndarray, typical: float) -> np.ndarray:
    """A distance on a scale of 0 to 1, nearly linear around `typical`, so that no outlier can steer a fit."""
    return 1 - typical / (distance + typical)
