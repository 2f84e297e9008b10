"""The check that a GPU must pass before it is trusted: on a small made-up model, the CPU's answers to the bit."""

from collections.abc import Callable

import numpy as np

from prosknn.errors import DeviceError
from prosknn.gpu_kernels.device import Device
from prosknn.gpu_kernels.driver import install_advice
from prosknn.gpu_kernels.scanner import GpuScanner
from prosknn.index.axes import LEADING_AXES
from prosknn.index.building import lay_out
from prosknn.index.collection import Collection
from prosknn.index.interface import Partition
from prosknn.index.source import Source, as_floats
from prosknn.index.space import Space
from prosknn.scanning import Neighbours, Pairs, Scanner, read_only
from prosknn.settings import Runtime

# Ragged against every tile, with a leaf longer than a chunk, a k longer than a block and a round that is dense.
_LEAF_SIZES, _ROW_SHAPE, _RADIUS = (70, 1, 33, 20, 530), (2, 9), 2
_MANY_QUERIES, _SMALL_K, _FEW_QUERIES, _LARGE_K = 35, 3, 2, 70


def compare_with_cpu(device: Device, on_cpu: Callable[[Collection], Scanner], warped: bool, dtype: np.dtype) -> None:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(sum(_LEAF_SIZES), *_ROW_SHAPE)).cumsum(2).astype(dtype)
    X[5::100], X[7] = X[0], 0  # ties, and a zero vector
    trials = (
        ("dtw", "dtw") if warped else ("euclidean", "cosine"),
        (_MANY_QUERIES, _FEW_QUERIES),
        (_SMALL_K, _LARGE_K),
    )
    for metric, size, k in zip(*trials, strict=True):
        collection = _made_up(X, metric, znorm=k == _LARGE_K)
        queries = collection.space.queries(collection.space.transform(as_floats(X[:size])), np.arange(size))
        expected, found = Neighbours.empty(size, k), Neighbours.empty(size, k)
        cpu, gpu = (
            on_cpu(collection).start(queries, expected),
            GpuScanner(device, collection.leaves).start(queries, found),
        )
        first = np.arange(size)[:, None] % (len(_LEAF_SIZES) - 1) == np.arange(len(_LEAF_SIZES))
        for wanted in (first, ~first):
            pairs = Pairs(np.r_[0, wanted.sum(0).cumsum()], wanted.T.nonzero()[1].astype(np.int32))
            cpu(pairs)
            try:
                gpu(pairs)
            except DeviceError as error:
                raise type(error)(
                    f"{error} This was its self-check; if a package is at fault, {install_advice()}."
                ) from error
            if not all(map(np.array_equal, found, expected)):
                raise DeviceError(
                    f"{device.name} failed its self-check: its {metric} neighbours differ from the CPU's. "
                    "Use device 'cpu', and report the output of `prosknn doctor`."
                )


def _made_up(X: np.ndarray, metric: str, znorm: bool) -> Collection:
    """Nothing is fitted, as that would load scikit-learn."""
    width, radius = X[0].size, _RADIUS if metric == "dtw" else 0
    space = Space(
        _ROW_SHAPE, metric, znorm, radius, read_only(np.zeros(width)), 1.0, np.zeros((width, LEADING_AXES)), False
    )
    members = np.split(np.arange(len(X), dtype=np.int32), np.cumsum(_LEAF_SIZES)[:-1])
    partition = Partition(members, np.empty((len(members), 0), np.int32))
    return lay_out(Source(X), space, "kmeans", partition, Runtime("cpu", 1), None)
