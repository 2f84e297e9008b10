"""What the indexes share: segments, and the series that they summarise."""

import numpy as np

from prosknn.cpu_kernels.boxes import Intervals
from prosknn.cpu_kernels.segments import paa
from prosknn.index.space import Space, Transformed


def even_segments(space: Space, most: int) -> np.ndarray:
    """`(segments, 2)` starts and stops, as equal as the length allows. Channels get their own if there are enough."""
    count = min(most // space.channels * space.channels or most, space.width)
    edges = np.arange(count + 1) * space.width // count
    return np.column_stack([edges[:-1], edges[1:]])


def series_of(space: Space, transformed: Transformed) -> np.ndarray:
    """The rows' points, as they are before any projection, which would lose the order of the steps."""
    return space.centring.whole(transformed.values)[0] if space.projected else transformed.points


def envelope_means(space: Space, queries: Transformed, segments: np.ndarray) -> Intervals:
    """The segment means of the queries' lower and upper envelopes: the paper's L-hat and U-hat, but tighter.

    The paper takes each segment's extreme. The mean will do, because the squared gap between a value and an
    interval is convex in all three numbers, so the gap between their means is no more than the mean of their gaps.
    """
    envelopes = space.envelopes(queries.points)
    means = paa(envelopes.reshape(2 * len(envelopes), -1), segments)
    return Intervals(np.ascontiguousarray(means[::2]), np.ascontiguousarray(means[1::2]))


def box_around(features: np.ndarray) -> dict[str, np.ndarray]:
    return {"low": features.min(0), "high": features.max(0)}


def paa_intervals(space: Space, queries: Transformed, segments: np.ndarray) -> Intervals:
    """Against boxes around the leaves' segment means, these give MinDist. Under DTW it is never above LB_Keogh."""
    if space.metric == "dtw":
        return envelope_means(space, queries, segments)
    means = paa(series_of(space, queries), segments)
    return Intervals(means, means)
