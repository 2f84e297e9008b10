"""What the search loop and the saved model need of an index."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from prosknn.cpu_kernels.boxes import Boxes, Intervals
from prosknn.index.source import Source
from prosknn.index.space import Space, Transformed
from prosknn.settings import Runtime


class Partition(NamedTuple):
    members: list[np.ndarray]  # each leaf's row numbers, ascending; no leaf is empty
    split_state: np.ndarray  # (leaves, any) int32: what the index must remember of how it made each leaf


class Index(ABC):
    def __init__(self, space: Space, summaries: Mapping[str, np.ndarray], features: int | None = None) -> None:
        """`summaries` holds what `summarise` returned, stacked over the leaves. The first `features` bound them."""
        self._space, self.boxes = space, Boxes.between(summaries["low"][:, :features], summaries["high"][:, :features])

    @staticmethod
    @abstractmethod
    def partition(
        source: Source, space: Space, leaf_size: int, rng: np.random.Generator, runtime: Runtime
    ) -> Partition:
        """Cut the rows into leaves of at most `leaf_size`, without holding them all in memory."""

    @staticmethod
    @abstractmethod
    def summarise(space: Space, leaf: Transformed, split_state: np.ndarray) -> dict[str, np.ndarray]:
        """Arrays that describe one leaf, of the same shapes for every leaf. They hold for any rows it is given."""

    @abstractmethod
    def intervals(self, queries: Transformed) -> Intervals:
        """No point of a leaf is nearer to a query than the leaf's box is to these."""
