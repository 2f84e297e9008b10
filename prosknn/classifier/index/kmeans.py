"""The default index: k-means leaves, visited by the distance to their centre and bounded by a box."""

from collections.abc import Mapping

import numpy as np

from prosknn.classifier.index.clustering import centre_distances, split
from prosknn.classifier.index.interface import Partition, Survey
from prosknn.classifier.settings import Runtime
from prosknn.classifier.source import Source
from prosknn.classifier.space import LEADING_AXES, Placed, Space
from prosknn.cpu_kernels.boxes import Boxes


class KMeansIndex:
    def __init__(self, space: Space, summaries: Mapping[str, np.ndarray]) -> None:
        self._centres = centre_distances(summaries["centre"])
        self._boxes = Boxes(summaries["low"], summaries["high"])

    @staticmethod
    def partition(
        source: Source, space: Space, leaf_size: int, rng: np.random.Generator, runtime: Runtime
    ) -> Partition:
        members = split(source, space, np.arange(len(source), dtype=np.int32), leaf_size, rng, runtime)
        return Partition(members, np.empty((len(members), 0), np.int32))

    @staticmethod
    def summarise(space: Space, leaf: Placed, traits: np.ndarray) -> dict[str, np.ndarray]:
        leading = leaf.leading[:, :LEADING_AXES]
        centre = leaf.points.mean(0, dtype=np.float64).astype(np.float32)
        return {"centre": centre, "low": leading.min(0), "high": leading.max(0)}

    def survey(self, queries: Placed) -> Survey:
        promise = self._centres.apply(queries.points, queries.squared_norms)
        return Survey(promise, self._boxes.gaps(queries.leading, queries.leading))
