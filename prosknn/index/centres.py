"""The visit order of every index: by the distance to each centre. Bounds order badly, as many are zero."""

from typing import NamedTuple

import numpy as np

from prosknn.cpu_kernels.boxes import Boxes
from prosknn.cpu_kernels.coded_centres import CodedCentres
from prosknn.index.clustering import centre_distances
from prosknn.index.space import Space, Transformed

PRIORITY_CELLS = 2**22  # rows times leaves: the most priorities to hold at once while building
_KEOGH_SHARE = 0.8  # LB_Keogh alone is zero for too many centres to order them


class Ordering(NamedTuple):
    """How a model measures its leaves' priorities. Its stopping rule is calibrated on this order, so it is saved."""

    spread_weight: float = 0.0  # this much of a leaf's spread is added to the squared distance to its centre
    coded: bool = False  # the distances are estimated from int8 codes


class Centres:
    def __init__(self, space: Space, centres: np.ndarray, spreads: np.ndarray, ordering: Ordering) -> None:
        offsets = np.float32(ordering.spread_weight) * spreads
        self._space = space
        self._distances = CodedCentres(centres, offsets) if ordering.coded else centre_distances(centres, offsets)
        self._as_boxes = Boxes.between(centres, centres) if space.metric == "dtw" else None

    @staticmethod
    def summarise(leaf: Transformed) -> dict[str, np.ndarray]:
        """A leaf's spread is the mean squared distance from its points to its centre."""
        centre = leaf.points.mean(0, dtype=np.float64).astype(np.float32)
        residuals = leaf.points - centre
        return {"centre": centre, "spread": np.einsum("ij,ij->i", residuals, residuals).mean(dtype=np.float32)}

    def priorities(self, queries: Transformed) -> np.ndarray:
        """A fresh `(queries, leaves padded to 16)` float32 array, on the scale of a squared distance between points.

        Leaves are visited from the lowest up. A query's row depends on that query alone.
        """
        if isinstance(self._distances, CodedCentres):
            return self._distances.distances(queries.points)
        euclidean = self._distances.apply(queries.points, queries.squared_norms)
        if self._as_boxes is None:
            return euclidean
        # DTW to every centre would cost more than a leaf's scan. It lies between LB_Keogh and the Euclidean distance,
        # so a blend of those two stands in for it.
        lower, upper = np.ascontiguousarray(self._space.envelopes(queries.points).swapaxes(0, 1))
        return (1 - _KEOGH_SHARE) * euclidean + _KEOGH_SHARE * self._as_boxes.gaps(lower, upper)
