"""iSAX2+ (Camerra et al., 2014): a tree over SAX words of variable cardinality.

A row's word has a symbol for each PAA segment, which says between which breakpoints the segment's mean lies. A
node's word keeps only the leading bits that all its rows share, so each segment has a cardinality of its own, and
a split doubles the cardinality of one segment.
"""

from statistics import NormalDist

import numpy as np

from prosknn.cpu_kernels.boxes import Intervals
from prosknn.cpu_kernels.segments import paa
from prosknn.index.bulk_loading import BulkLoader, Split
from prosknn.index.interface import Index, Partition
from prosknn.index.source import Source
from prosknn.index.space import Space, Transformed
from prosknn.index.summaries import box_around, even_segments, paa_intervals, series_of
from prosknn.settings import Runtime

SEGMENTS = 16  # saved models depend on it
CARDINALITY = 256  # the highest
_BREAKPOINTS = np.array([NormalDist().inv_cdf(symbol / CARDINALITY) for symbol in range(1, CARDINALITY)])
_MIDPOINTS = np.array([NormalDist().inv_cdf((symbol + 0.5) / CARDINALITY) for symbol in range(CARDINALITY)])
_WEIGHED_ROWS = 1024


class ISaxIndex(Index):
    @staticmethod
    def partition(
        source: Source, space: Space, leaf_size: int, rng: np.random.Generator, runtime: Runtime
    ) -> Partition:
        loader = BulkLoader(source, leaf_size, lambda values: sax_words(space, space.transform(values)), choose_split)
        return loader.partition(np.empty(0, np.int32), rng, runtime)

    @staticmethod
    def summarise(space: Space, leaf: Transformed, split_state: np.ndarray) -> dict[str, np.ndarray]:
        # The smallest box, not the region of the leaf's word: it is tighter, and holds for rows added later.
        return box_around(paa(series_of(space, leaf), even_segments(space, SEGMENTS)))

    def intervals(self, queries: Transformed) -> Intervals:
        return paa_intervals(self._space, queries, even_segments(self._space, SEGMENTS))


def sax_words(space: Space, rows: Transformed) -> np.ndarray:
    """`(rows, segments)` uint8, at the highest cardinality."""
    segments = even_segments(space, SEGMENTS)
    # A typical point has length 1, so this gives its steps the unit variance that the breakpoints assume.
    means = paa(series_of(space, rows), segments) * np.sqrt(space.width / (segments[:, 1] - segments[:, 0]))
    return np.searchsorted(_BREAKPOINTS, means, side="right").astype(np.uint8)


def choose_split(words: np.ndarray, split_state: np.ndarray) -> Split | None:
    """Add a bit to the segment where that removes the most variance, which also favours even splits."""
    lowest, highest = words.min(0).astype(np.int64), words.max(0).astype(np.int64)
    varies = lowest != highest
    if not varies.any():
        return None
    finer_bits = np.frexp(np.maximum(lowest ^ highest, 1))[1] - 1  # below the first bit that the rows do not share
    thresholds = highest >> finer_bits << finer_bits
    words = words[:: -(-len(words) // _WEIGHED_ROWS)]
    means, right = _MIDPOINTS[words], words >= thresholds
    count = right.sum(0)
    removed = ((means - means.mean(0)) * right).sum(0) ** 2 / np.maximum(count * (len(words) - count), 1)
    segment = int(np.where(varies, removed, -1).argmax())
    return Split(segment, float(thresholds[segment]), split_state)
