"""The default index: k-means leaves, visited by the distance to their centre and bounded by a box.

The box spans the leading principal axes. Under DTW it spans segment means, which envelopes can be held against.
"""

from collections.abc import Mapping

import numpy as np

from prosknn.classifier.index.clustering import split
from prosknn.classifier.index.interface import Partition, Survey
from prosknn.classifier.index.summaries import Centres, box_around, even_segments, min_dist_paa
from prosknn.classifier.settings import Runtime
from prosknn.classifier.source import Source
from prosknn.classifier.space import LEADING_AXES, Placed, Space
from prosknn.cpu_kernels.boxes import Boxes
from prosknn.cpu_kernels.segments import paa

DTW_SEGMENTS = 64  # saved models depend on it


class KMeansIndex:
    def __init__(self, space: Space, summaries: Mapping[str, np.ndarray]) -> None:
        self._space, self._centres = space, Centres(space, summaries["centre"])
        self._boxes = Boxes(summaries["low"], summaries["high"])

    @staticmethod
    def partition(
        source: Source, space: Space, leaf_size: int, rng: np.random.Generator, runtime: Runtime
    ) -> Partition:
        members = split(source, space, np.arange(len(source), dtype=np.int32), leaf_size, rng, runtime)
        return Partition(members, np.empty((len(members), 0), np.int32))

    @staticmethod
    def summarise(space: Space, leaf: Placed, traits: np.ndarray) -> dict[str, np.ndarray]:
        if space.metric == "dtw":
            return Centres.summarise(leaf) | box_around(paa(leaf.points, even_segments(space, DTW_SEGMENTS)))
        return Centres.summarise(leaf) | box_around(leaf.leading[:, :LEADING_AXES])

    def survey(self, queries: Placed) -> Survey:
        space, promise = self._space, self._centres.promise(queries)
        if space.metric == "dtw":
            return Survey(promise, min_dist_paa(space, queries, even_segments(space, DTW_SEGMENTS), self._boxes))
        return Survey(promise, self._boxes.gaps(queries.leading, queries.leading))
