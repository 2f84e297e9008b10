"""The indexes by name."""

from prosknn.index.dstree import DSTreeIndex
from prosknn.index.interface import Index
from prosknn.index.isax import ISaxIndex
from prosknn.index.kmeans import KMeansIndex
from prosknn.index.space import Space

INDEX_TYPES: dict[str, type[Index]] = {"kmeans": KMeansIndex, "dstree": DSTreeIndex, "isax": ISaxIndex}


def choose_index(name: str, space: Space) -> str:
    """For every metric and shape measured, k-means reaches the neighbours in the fewest rows (docs/indexes.md)."""
    return "kmeans" if name == "auto" else name
