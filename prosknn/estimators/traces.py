"""The record of training queries, from which every estimator learns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from prosknn.scanning import EXACT, Observation

FEWEST_OPEN = 12  # a moment with fewer open traces keeps the search model of the moment before
SEARCH_PREDICTORS = (
    "distance",  # of the current k-th neighbour; inf until k rows have been seen
    "first",  # that distance in the first answer
    "next leaf",  # the first leaf's priority over the next leaf's, 0 to 1
    "lag",  # by how much the next leaf trails the first, against the k-th distance, 0 to 1
)


class Looks(NamedTuple):
    """When a rule looks at a search."""

    moments: np.ndarray  # positions in the visit order, ascending at each precision
    precisions: np.ndarray  # ascending to EXACT

    @classmethod
    def exact(cls, moments: np.ndarray) -> Self:
        return cls(moments, np.full(len(moments), EXACT))

    @property
    def rough(self) -> int:
        """How many come before the first exact one."""
        return int(np.count_nonzero(self.precisions != EXACT))


# What each look costs a query, and each row scanned for it, in rows scanned exactly.
Prices = Callable[[Looks], tuple[np.ndarray, np.ndarray]]


def by_rows(looks: Looks) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(len(looks.moments)), np.ones(len(looks.moments))


@dataclass(frozen=True)
class Traces:
    """Queries followed until their answer was proven, with an `Observation` at each moment.

    A proven query keeps its last state for the remaining moments, so the last moment holds the exact answer.
    """

    looks: Looks
    answers: np.ndarray  # (moments, queries), as are the next two and `rows`
    proven: np.ndarray
    complete: np.ndarray
    predictors: np.ndarray  # (moments, predictors, queries)
    rows: np.ndarray  # scanned so far

    @property
    def moments(self) -> np.ndarray:
        return self.looks.moments

    @property
    def size(self) -> int:
        return self.answers.shape[1]

    @property
    def wrong(self) -> np.ndarray:
        return self.answers != self.answers[-1]

    @property
    def open(self) -> np.ndarray:
        """Where there is something to estimate: an answer, but no proof."""
        return self.complete & ~self.proven

    def at(self, moment: int) -> Observation:
        """What a live search of these queries saw."""
        return Observation(self.answers[moment], self.proven[moment], self.complete[moment], self.predictors[moment])

    def cost(self, prices: Prices) -> np.ndarray:
        """`(moments, queries)`: the time taken so far."""
        fixed, per_row = (price[:, None] for price in prices(self.looks))
        steps = np.diff(self.rows, axis=0, prepend=0) * per_row + fixed
        steps[1:] *= ~self.proven[:-1]
        return steps.cumsum(0)

    def only(self, kept: np.ndarray) -> "Traces":
        """As if only the flagged looks had been taken. The last must be among them."""
        precisions = self.looks.precisions
        scanned = [(kept & (precisions == precision))[look:].any() for look, precision in enumerate(precisions)]
        rows = (np.diff(self.rows, axis=0, prepend=0) * np.array(scanned)[:, None]).cumsum(0)
        states = (array[kept] for array in (self.answers, self.proven, self.complete, self.predictors, rows))
        return Traces(Looks(self.moments[kept], precisions[kept]), *states)

    def joined(self, other: Self) -> Self:
        columns = zip(list(vars(self).values())[1:], list(vars(other).values())[1:], strict=True)
        return type(self)(self.looks, *(np.concatenate(pair, -1) for pair in columns))

    def part(self, queries: slice | np.ndarray) -> Self:
        return type(self)(self.looks, *(array[..., queries] for array in list(vars(self).values())[1:]))


@dataclass(frozen=True)
class SearchTraces(Traces):
    """Traces of `SEARCH_PREDICTORS`, followed until the k nearest were proven."""

    error: np.ndarray  # (moments, queries), family-wise

    @classmethod
    def from_columns(cls, moments: np.ndarray, *columns: np.ndarray) -> Self:
        """The inverse of `columns`."""
        distance, next_leaf, lag, error, exact, proven, rows = columns
        complete = distance < np.inf
        first = np.where(complete, distance.max(0, where=complete, initial=0), np.inf)
        predictors = np.stack([distance, first, next_leaf, lag], 1)
        return cls(Looks.exact(moments), exact.astype(np.int32), proven, complete, predictors, rows, error)

    def columns(self) -> tuple[np.ndarray, ...]:
        """The compact form that is saved."""
        return self.distance, *self.predictors.swapaxes(0, 1)[2:], self.error, ~self.wrong, self.proven, self.rows

    @property
    def distance(self) -> np.ndarray:
        return self.predictors[:, 0]

    @property
    def first(self) -> np.ndarray:
        return self.predictors[-1, 1]

    @property
    def corrected(self) -> np.ndarray:
        """The k-NN distance under the family-wise correction, `d_k(t) / max_i(d_i(t) / d_i)`."""
        return np.where(self.complete, self.distance, 0) / (1 + self.error)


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
