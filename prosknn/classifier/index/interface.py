"""What the search loop and the saved model need of an index."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from prosknn.classifier.settings import Runtime
from prosknn.classifier.source import Source
from prosknn.classifier.space import Placed, Space


class Partition(NamedTuple):
    members: list[np.ndarray]  # each leaf's row numbers, ascending; no leaf is empty
    traits: np.ndarray  # (leaves, any) int32: what the index must remember of how it made each leaf


class Survey(NamedTuple):
    """Both are fresh `(queries, leaves padded to 16)` float32 arrays; a query's row depends on that query alone."""

    promise: np.ndarray  # leaves are visited from the lowest up; on the scale of a squared distance between points
    bounds: np.ndarray  # no point of the leaf is nearer, squared


class Index(Protocol):
    def __init__(self, space: Space, summaries: Mapping[str, np.ndarray]) -> None:
        """`summaries` holds what `summarise` returned, stacked over the leaves."""

    @staticmethod
    def partition(
        source: Source, space: Space, leaf_size: int, rng: np.random.Generator, runtime: Runtime
    ) -> Partition:
        """Cut the rows into leaves of at most `leaf_size`, without holding them all in memory."""

    @staticmethod
    def summarise(space: Space, leaf: Placed, traits: np.ndarray) -> dict[str, np.ndarray]:
        """Arrays that describe one leaf, of the same shapes for every leaf. They hold for any rows it is given."""

    def survey(self, queries: Placed) -> Survey: ...
