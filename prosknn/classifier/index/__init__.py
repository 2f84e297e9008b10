"""Indexes: how rows are cut into leaves, in which order a query visits them, and how near each can be.

Order and bound are different things. The order only has to be a good guess; the bound must never be too high.
"""

from prosknn.classifier.index.dstree import DSTreeIndex
from prosknn.classifier.index.interface import Index
from prosknn.classifier.index.isax import ISaxIndex
from prosknn.classifier.index.kmeans import KMeansIndex
from prosknn.classifier.space import Space

INDEX_TYPES: dict[str, type[Index]] = {"kmeans": KMeansIndex, "dstree": DSTreeIndex, "isax": ISaxIndex}


def choose_index(name: str, space: Space) -> str:
    """For every metric and shape measured, k-means reaches the neighbours in the fewest rows (docs/indexes.md)."""
    return "kmeans" if name == "auto" else name
