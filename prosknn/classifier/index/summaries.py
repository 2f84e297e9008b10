"""What the indexes share: segments, the series that they summarise, and the visit order."""

import numpy as np

from prosknn.classifier.index.clustering import centre_distances
from prosknn.classifier.space import Placed, Space
from prosknn.cpu_kernels import placing
from prosknn.cpu_kernels.boxes import Boxes
from prosknn.cpu_kernels.segments import paa
from prosknn.scanning import read_only

_KEOGH_SHARE = 0.8  # LB_Keogh alone is zero for too many centres to order them


def even_segments(space: Space, most: int) -> np.ndarray:
    """`(segments, 2)` starts and stops, as equal as the length allows. Channels get their own if there are enough."""
    count = min(most // space.channels * space.channels or most, space.width)
    edges = np.arange(count + 1) * space.width // count
    return np.column_stack([edges[:-1], edges[1:]])


def series_of(space: Space, placed: Placed) -> np.ndarray:
    """The rows' points, as they are before any projection, which would lose the order of the steps."""
    if not space.projected:
        return placed.points
    series = np.empty(placed.values.shape, np.float32)
    placing.centre(placed.values, read_only(space.origin), space.unit, series, np.empty(len(series)))
    return series


def envelope_means(space: Space, queries: Placed, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The segment means of the queries' lower and upper envelopes: the paper's L-hat and U-hat, but tighter.

    The paper takes each segment's extreme. The mean will do, because the squared gap between a value and an
    interval is convex in all three numbers, so the gap between their means is no more than the mean of their gaps.
    """
    envelopes = space.envelopes(queries.points)
    means = paa(envelopes.reshape(2 * len(envelopes), -1), segments)
    return np.ascontiguousarray(means[::2]), np.ascontiguousarray(means[1::2])


def box_around(features: np.ndarray) -> dict[str, np.ndarray]:
    return {"low": features.min(0), "high": features.max(0)}


def min_dist_paa(space: Space, queries: Placed, segments: np.ndarray, boxes: Boxes) -> np.ndarray:
    """MinDist, squared, to boxes around the leaves' segment means. Under DTW it is never above LB_Keogh."""
    if space.metric == "dtw":
        return boxes.gaps(*envelope_means(space, queries, segments))
    means = paa(series_of(space, queries), segments)
    return boxes.gaps(means, means)


class Centres:
    """The visit order of every index: nearest centre first. Bounds order badly, as many are zero.

    DTW to every centre would cost more than a leaf's scan. It lies between LB_Keogh and the Euclidean distance, so a
    blend of those two stands in for it.
    """

    def __init__(self, space: Space, centres: np.ndarray) -> None:
        self._space, self._distances = space, centre_distances(centres)
        self._as_boxes = Boxes(centres, centres) if space.metric == "dtw" else None

    @staticmethod
    def summarise(leaf: Placed) -> dict[str, np.ndarray]:
        return {"centre": leaf.points.mean(0, dtype=np.float64).astype(np.float32)}

    def promise(self, queries: Placed) -> np.ndarray:
        euclidean = self._distances.apply(queries.points, queries.squared_norms)
        if self._as_boxes is None:
            return euclidean
        lower, upper = np.ascontiguousarray(self._space.envelopes(queries.points).swapaxes(0, 1))
        return (1 - _KEOGH_SHARE) * euclidean + _KEOGH_SHARE * self._as_boxes.gaps(lower, upper)
