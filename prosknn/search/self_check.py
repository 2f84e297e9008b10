"""The check that a GPU must pass before it is trusted: on a small made-up model, the CPU's answers to the bit."""

from collections.abc import Callable

import numpy as np

from prosknn.index.axes import LEADING_AXES
from prosknn.index.building import lay_out
from prosknn.index.collection import Collection
from prosknn.index.interface import Partition
from prosknn.index.source import Source, as_floats
from prosknn.index.space import Space
from prosknn.scanning import CODES, EXACT, Neighbours, Pairs, Scanner, read_only
from prosknn.settings import Runtime

# Ragged against every tile, with a leaf longer than a chunk and enough leaves for a round to use the sketch.
_LEAF_SIZES = (70, 1, 33, 20, 530, 5, 9, 17, 3, 12)
_VECTOR_SHAPE, _SERIES_SHAPE, _BAND = (2, 73), (2, 9), 2  # the vectors' codes span two segments
# More queries than a tile holds, and a k longer than a block of threads.
_TRIALS = (
    (35, 3, np.float32, "euclidean", EXACT),
    (2, 70, np.float64, "cosine", EXACT),
    (9, 5, np.float32, "euclidean", CODES),
)

NewScanner = Callable[[Collection], Scanner]


def first_mismatch(on_gpu: NewScanner, on_cpu: NewScanner, warped: bool) -> str | None:
    """The first metric under which the two find different neighbours, if any."""
    for size, k, dtype, metric, precision in _TRIALS[: 2 if warped else None]:
        X = _made_up_rows(_SERIES_SHAPE if warped else _VECTOR_SHAPE).astype(dtype)
        collection = _made_up_model(X, "dtw" if warped else metric, znorm=metric == "cosine")
        queries = collection.space.queries(collection.space.transform(as_floats(X[:size])), np.arange(size))
        if precision != EXACT:
            queries = queries._replace(precision=precision, stretch=1.0, slack=np.zeros(size))
        expected, found = Neighbours.empty(size, k), Neighbours.empty(size, k)
        scans = on_cpu(collection).start(queries, expected), on_gpu(collection).start(queries, found)
        first = np.arange(size)[:, None] % 4 == np.arange(len(_LEAF_SIZES))
        for wanted in (first, ~first):
            for scan in scans:
                scan(Pairs(np.r_[0, wanted.sum(0).cumsum()], wanted.T.nonzero()[1].astype(np.int32)))
            if not all(map(np.array_equal, found, expected)):
                return collection.space.metric
    return None


def _made_up_rows(shape: tuple[int, int]) -> np.ndarray:
    X = np.random.default_rng(0).normal(size=(sum(_LEAF_SIZES), *shape))
    X[:, 0, :4] *= 8  # so that the sketch rules out many rows
    X[5::100], X[7] = X[0], 0  # ties, and a zero vector
    return X


def _made_up_model(X: np.ndarray, metric: str, znorm: bool) -> Collection:
    """Nothing is fitted, as that would load scikit-learn."""
    width, warped = X[0].size, metric == "dtw"
    origin, axes = read_only(np.zeros(width)), np.eye(width, LEADING_AXES)
    space = Space(X.shape[1:], metric, znorm, _BAND * warped, origin, 1.0, axes, projected=False, sketched=not warped)
    members = np.split(np.arange(len(X), dtype=np.int32), np.cumsum(_LEAF_SIZES)[:-1])
    partition = Partition(members, np.empty((len(members), 0), np.int32))
    return lay_out(Source(X), space, "kmeans", partition, Runtime("cpu", 1), None)
