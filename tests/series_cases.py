"""Series that strain bounds and filters in different ways."""

import numpy as np

from prosknn.index.building import build_collection
from prosknn.search.batch import Batch
from prosknn.search.exact import nearest
from prosknn.settings import Runtime, Settings

CPU = Runtime("cpu")
INDEXES = ["kmeans", "dstree", "isax"]
KINDS = {
    "noise": lambda rng, shape: rng.standard_normal(shape),
    "walks": lambda rng, shape: rng.standard_normal(shape).cumsum(-1),
    "smooth": lambda rng, shape: np.sin(np.arange(shape[-1]) / 5 + 7 * rng.random((*shape[:-1], 1))),
    "negative": lambda rng, shape: rng.standard_normal(shape).cumsum(-1) - 1000,
    "constant": lambda rng, shape: np.broadcast_to(rng.standard_normal((*shape[:-1], 1)), shape),
    "spikes": lambda rng, shape: rng.standard_cauchy(shape) * (rng.random(shape) < 0.2),
}
ROW_SHAPES = [(1,), (2,), (7,), (16,), (17,), (33,), (46,), (70,), (2, 1), (3, 5), (6, 23), (2, 37), (70, 3)]


def series(kind, rows, row_shape, seed=0):
    return np.array(KINDS[kind](np.random.default_rng(seed), (rows, *row_shape)), order="C")


def collection_of(X, runtime=CPU, **settings):
    return build_collection(X, Settings(**{"metric": "dtw", **settings}), np.random.default_rng(0), runtime)


def search(X, Q, k, **settings):
    return nearest(collection_of(X, **settings), Batch(np.asarray(Q)), k, CPU)
