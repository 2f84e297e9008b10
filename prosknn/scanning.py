"""What the search loop hands to a scanner, on any device.

A row exists in two forms. Its *values* are the user's numbers, kept without loss; neighbours are ranked on them
in float64. Its *point* is a float32 image that never stretches a distance, beyond rounding. Points and everything
made from them (codes, boxes, envelopes) only filter: a row or leaf may be skipped when its squared distance
between points is above the query's squared *search radius*, `squared[k - 1] * stretch + slack`.

Every scanner computes a squared DTW distance in float64 as follows, rounding each operation and fusing none, so
that all agree to the bit. With step i of the query, step j of the row and channel c:

    x[c, j] = (float64(value[c, j]) - affine[c, 0]) * affine[c, 1]      or just float64(value), with 0 groups
    gap[c] = x[c, j] - query[c, i]
    cost = (gap[0] * gap[0] + gap[1] * gap[1]) + gap[2] * gap[2] ...    channel after channel
    D[i, j] = cost + min(D[i - 1, j - 1], D[i - 1, j], D[i, j - 1])

D[-1, -1] is 0; every other cell off the matrix, or with |i - j| > radius, is inf. The distance is the last cell.
Under DTW a point is the whole row, channels end to end. A float32 DTW between points, or LB_Keogh of a row's point
against a query's envelopes, may be held against the search radius, summed in any order, fused or not.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

NO_ROW = np.iinfo(np.int32).max  # in a slot not yet filled; it loses every tie
PLACEHOLDER = NO_ROW - 1  # stands for a row that is known to be within its distance. To a scanner it is a row
POINT_PADDING = 16  # points are padded with zeros to a multiple of this many columns

# A look's precision. Under SKETCH and CODES, a scanner ranks rows by the estimate that their int8 codes give, of the
# sketch or of the whole point: the filter's bound with no margin for rounding, and at least 0. REFINED ranks the best
# of a SKETCH scan exactly. Only EXACT looks prove anything.
SKETCH, REFINED, CODES, EXACT = range(4)

# Cosine distance is half the squared distance between unit vectors. A squared distance this close to 2 is
# taken as 2, so that orthogonal rows tie exactly.
ORTHOGONAL_TOLERANCE = 1e-14


class Rows(NamedTuple):
    """The reference rows, leaf after leaf."""

    values: np.ndarray  # (rows, width) float32 or float64; channels lie end to end
    affine: np.ndarray  # (rows, groups, 2) float64: group g is normalised as (value - [g, 0]) * [g, 1]; 0 groups: not
    ids: np.ndarray  # (rows,) int32, the user's row numbers, ascending within a leaf
    leaf_starts: np.ndarray  # (leaves + 1,) int64


class Leaves(NamedTuple):
    """All that a scanner knows of a model."""

    rows: Rows
    metric: str  # with "cosine", a zero vector on either side is at squared distance 2
    channels: int
    radius: int  # of the DTW band


class Queries(NamedTuple):
    """One block of queries."""

    values: np.ndarray  # (queries, width) float64, already normalised; no columns when `narrow_values` has them
    narrow_values: np.ndarray  # float32 queries that need no normalising, as given; otherwise no columns
    points: np.ndarray  # (queries, padded dimensions) float32
    stretch: float
    slack: np.ndarray  # (queries,) float64
    zero: np.ndarray  # (queries,) bool: a zero vector under the cosine metric
    excluded: np.ndarray  # (queries,) int32: a row id that the query must not find, or NO_ROW
    envelopes: np.ndarray  # (queries, 2, padded dimensions) float32: lower, upper of `points`; last axis 0 unless DTW
    without_copies: bool = False  # nor does a query find any row at distance 0
    precision: int = EXACT  # under SKETCH, `points` are the sketches

    def widened(self) -> "Queries":
        """The same queries, with their values in `values`."""
        narrow = self.narrow_values
        if not narrow.shape[1]:
            return self
        return self._replace(values=read_only(narrow.astype(np.float64)), narrow_values=narrow[:, :0])


class Neighbours(NamedTuple):
    """Each query's best rows so far, ordered by distance and then by id."""

    squared: np.ndarray  # (queries, k) float64, inf where unfilled
    ids: np.ndarray  # (queries, k) int32, NO_ROW where unfilled

    @classmethod
    def empty(cls, queries: int, k: int) -> "Neighbours":
        return cls(np.full((queries, k), np.inf), np.full((queries, k), NO_ROW, np.int32))


class Pairs(NamedTuple):
    """One round's work, grouped by leaf: leaf i is scanned for `queries[starts[i]:starts[i + 1]]`."""

    starts: np.ndarray  # (leaves + 1,) int64
    queries: np.ndarray  # (pairs,) int32


class Observation(NamedTuple):
    """What a stopping rule sees of the active queries after a round."""

    answers: np.ndarray  # int32: the class, or the id of the k-th neighbour
    proven: np.ndarray  # bool: no remaining leaf can change the answer
    complete: np.ndarray  # bool: k rows have been seen, and nothing else forbids stopping on an estimate
    predictors: np.ndarray  # (predictors, active) float64


class Scanner(Protocol):
    def start(self, queries: Queries, best: Neighbours) -> Callable[[Pairs], None]:
        """Begin a block. Each call of the result scans one round and brings `best` up to date in place.

        No pair comes twice. Several threads may each run a block of their own at once.
        """
        ...


def padded(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def read_only(array: np.ndarray) -> np.ndarray:
    """A read-only view. Kernels compile once per writability, so shared arrays always reach them this way."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view
