"""The default index: k-means leaves, each bounded by a box.

The box spans the leading principal axes. Under DTW it spans segment means, which envelopes can be held against.
"""

import numpy as np

from prosknn.cpu_kernels.boxes import Intervals
from prosknn.cpu_kernels.segments import paa
from prosknn.index.axes import LEADING_AXES
from prosknn.index.clustering import split
from prosknn.index.interface import Index, Partition
from prosknn.index.source import Source
from prosknn.index.space import Space, Transformed
from prosknn.index.summaries import box_around, even_segments, paa_intervals
from prosknn.settings import Runtime

DTW_SEGMENTS = 64  # saved models depend on it


class KMeansIndex(Index):
    @staticmethod
    def partition(
        source: Source, space: Space, leaf_size: int, rng: np.random.Generator, runtime: Runtime
    ) -> Partition:
        members = split(source, space, np.arange(len(source), dtype=np.int32), leaf_size, rng, runtime)
        return Partition(members, np.empty((len(members), 0), np.int32))

    @staticmethod
    def summarise(space: Space, leaf: Transformed, split_state: np.ndarray) -> dict[str, np.ndarray]:
        if space.metric == "dtw":
            return box_around(paa(leaf.points, even_segments(space, DTW_SEGMENTS)))
        return box_around(leaf.leading[:, :LEADING_AXES])

    def intervals(self, queries: Transformed) -> Intervals:
        if self._space.metric == "dtw":
            return paa_intervals(self._space, queries, even_segments(self._space, DTW_SEGMENTS))
        return Intervals(queries.leading, queries.leading)
