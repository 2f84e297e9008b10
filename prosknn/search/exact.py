"""Exact k nearest neighbours."""

import numpy as np

from prosknn.errors import InputError
from prosknn.index.collection import Collection
from prosknn.index.source import block_rows
from prosknn.limits import MAX_NEIGHBOURS
from prosknn.scanning import CODES, Neighbours
from prosknn.search.loop import Batch
from prosknn.search.stages import refiner_for
from prosknn.search.stopping import neighbours_of
from prosknn.settings import Runtime, check_count
from prosknn.threads import even_size, for_blocks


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


def measured(collection: Collection, batch: Batch, ids: np.ndarray, runtime: Runtime) -> Neighbours:
    """The given rows of each query, ranked by their exact distances."""
    space, found = collection.space, Neighbours.empty(*ids.shape)

    def measure(block: slice) -> None:
        queries = space.queries(space.transform(batch.part(block).values(space.row_shape), CODES))
        best = Neighbours(found.squared[block], found.ids[block])
        refiner_for(collection, queries, best).refine(ids[block], np.arange(len(best.ids), dtype=np.int32))

    for_blocks(measure, batch.size, even_size(batch.size, block_rows(space.width), runtime.threads), runtime)
    return found


def own_rows(collection: Collection, places: np.ndarray) -> Batch:
    """Reference rows as queries, each left out of its own search. `places` count in leaf order."""
    return Batch(collection.rows.values, places, collection.rows.ids[places])
