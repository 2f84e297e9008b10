"""Exact k nearest neighbours."""

import numpy as np

from prosknn.errors import InputError
from prosknn.index.collection import Collection
from prosknn.limits import MAX_NEIGHBOURS
from prosknn.search.loop import Batch
from prosknn.search.stopping import neighbours_of
from prosknn.settings import Runtime, check_count


def check_k(k: int, rows: int) -> None:
    check_count("n_neighbors (k)", k, MAX_NEIGHBOURS)
    if k > rows:
        raise InputError(
            f"k is {k}, but there are only {rows} reference rows to choose from (n_samples = {rows}). "
            "Lower k, or add rows."
        )


def as_distances(squared: np.ndarray, metric: str) -> np.ndarray:
    """The distances that users see, from the squared ones that rank."""
    return squared / 2 if metric == "cosine" else np.sqrt(squared)


def nearest(
    collection: Collection, batch: Batch, k: int, runtime: Runtime, stage: str = "Searching"
) -> tuple[np.ndarray, np.ndarray]:
    """Distances and row numbers, each `(queries, k)`, nearest first."""
    check_k(k, collection.n_rows - (batch.excluded is not None))
    found = neighbours_of(collection, batch, int(k), runtime, stage)
    return as_distances(found.squared, collection.space.metric), found.ids.astype(np.int64)


def own_rows(collection: Collection, places: np.ndarray) -> Batch:
    """Reference rows as queries, each left out of its own search. `places` count in leaf order."""
    return Batch(collection.rows.values, places, collection.rows.ids[places])
