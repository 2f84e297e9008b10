"""DSTree (Wang et al., 2013): a tree over EAPCA summaries, in which each node has a segmentation of its own.

A horizontal split divides a node's rows by the mean or the deviation of one of its segments. A vertical split first
halves a segment, and then divides by one of the halves. Every segment is thus a node of one fixed tree of halvings,
numbered like a heap, and a leaf's split state says which of them it has halved.
"""

from collections.abc import Mapping

import numpy as np

from prosknn.cpu_kernels.boxes import Intervals
from prosknn.cpu_kernels.segments import eapca
from prosknn.index.bulk_loading import BulkLoader, Split
from prosknn.index.interface import Index, Partition
from prosknn.index.source import Source
from prosknn.index.space import Space, Transformed
from prosknn.index.summaries import box_around, paa_intervals, series_of
from prosknn.settings import Runtime

HALVABLE = 31  # segments, so the finest segmentation has 32; saved models depend on it
SEGMENTS = 2 * HALVABLE + 1
_HALVED_AT_ROOT = 3  # the root has four segments
_WEIGHED_ROWS = 128  # that a node's candidate splits are compared on


class DSTreeIndex(Index):
    def __init__(self, space: Space, summaries: Mapping[str, np.ndarray]) -> None:
        super().__init__(space, summaries, SEGMENTS if space.metric == "dtw" else None)  # deviations do not bound DTW
        self._segments = halvings(space)

    @staticmethod
    def partition(
        source: Source, space: Space, leaf_size: int, rng: np.random.Generator, runtime: Runtime
    ) -> Partition:
        segments = halvings(space)
        loader = BulkLoader(
            source, leaf_size, lambda values: _features(space, space.transform(values), segments), choose_split
        )
        return loader.partition((np.arange(HALVABLE) < _HALVED_AT_ROOT).astype(np.int32), rng, runtime)

    @staticmethod
    def summarise(space: Space, leaf: Transformed, split_state: np.ndarray) -> dict[str, np.ndarray]:
        """The synopsis: the range of each mean and each deviation, without end outside the leaf's segmentation."""
        box, unused = box_around(_features(space, leaf, halvings(space))), ~np.tile(segmentation(split_state), 2)
        box["low"][unused], box["high"][unused] = -np.inf, np.inf
        return box

    def intervals(self, queries: Transformed) -> Intervals:
        if self._space.metric == "dtw":
            return paa_intervals(self._space, queries, self._segments)
        features = _features(self._space, queries, self._segments)
        return Intervals(features, features)


def halvings(space: Space) -> np.ndarray:
    """`(SEGMENTS, 2)` starts and stops. Channels are parted first, and a short series leaves some segments empty."""
    length, segments = space.row_shape[-1], [(0, space.width)]
    for parent in range(HALVABLE):
        start, stop = segments[parent]
        grain = length if stop - start > length else 1
        middle = start + (stop - start) // grain // 2 * grain
        segments += [(start, middle), (middle, stop)]
    return np.array(segments, np.int64)


def segmentation(halved: np.ndarray) -> np.ndarray:
    """A flag for each segment that a node uses. Whatever `halved` holds, they cover each step once."""
    used = np.arange(SEGMENTS) == 0
    for segment in np.flatnonzero(halved.reshape(HALVABLE)):
        if used[segment]:
            used[segment], used[2 * segment + 1 : 2 * segment + 3] = False, True
    return used


def choose_split(features: np.ndarray, halved: np.ndarray) -> Split | None:
    """The horizontal or vertical split, at a median, whose children have the best QoS."""
    own = np.flatnonzero(segmentation(halved))
    halvable = own[own < HALVABLE]
    segments = np.concatenate([own, 2 * halvable + 1, 2 * halvable + 2])
    candidates = np.concatenate([segments, segments + SEGMENTS])
    weighed = features[:: -(-len(features) // _WEIGHED_ROWS), candidates]
    ordered, half = weighed[weighed.argsort(0, kind="stable")], len(weighed) // 2
    # (candidates, segments): how much each candidate improves each segment
    gains = _qos(weighed) - (_qos(ordered[:half]) + _qos(ordered[half:])) / 2
    benefits = gains[:, : len(own)].sum(1)
    # A vertical split's children are judged on the two halves, in place of their parent.
    lefts, rights = np.split(gains[:, len(own) :], 2, axis=1)
    by_halving = lefts + rights - gains[:, : len(halvable)]
    places = np.arange(len(candidates)) % len(segments) - len(own)
    vertical = np.flatnonzero(places >= 0)
    benefits[vertical] += by_halving[vertical, places[vertical] % max(len(halvable), 1)]

    for candidate in np.argsort(-benefits, kind="stable"):
        threshold = _median_cut(features[:, candidates[candidate]])
        if threshold is not None:
            split_state = halved.copy()
            if places[candidate] >= 0:
                split_state[halvable[places[candidate] % len(halvable)]] = 1
            return Split(int(candidates[candidate]), threshold, split_state)
    return None


def _features(space: Space, rows: Transformed, segments: np.ndarray) -> np.ndarray:
    return eapca(series_of(space, rows), segments).reshape(-1, 2 * SEGMENTS)


def _qos(features: np.ndarray) -> np.ndarray:
    """Each segment's term of DSTree's measure of how far apart a node's rows can be. Rows are the first axis."""
    means, deviations = np.split(features, 2, axis=-1)
    return np.ptp(means, axis=0).astype(np.float64) ** 2 + deviations.max(0).astype(np.float64) ** 2


def _median_cut(values: np.ndarray) -> float | None:
    """The threshold that parts the values most evenly, or None if all are equal."""
    median = np.partition(values, len(values) // 2)[len(values) // 2]
    below, above = np.count_nonzero(values < median), values[values > median]
    if len(above) > below:
        return float(above.min())
    return float(median) if below else None
