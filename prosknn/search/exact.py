"""Exact k nearest neighbours."""

from typing import Any

import numpy as np

from prosknn.errors import InputError
from prosknn.index.collection import Collection
from prosknn.index.source import block_rows, from_tensor
from prosknn.limits import MAX_NEIGHBOURS
from prosknn.scanning import CODES, Neighbours
from prosknn.search.batch import Batch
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


def checked_numbers(collection: Collection, rows: Any) -> np.ndarray:
    """A user's row numbers, in any shape, as distinct ascending numbers of rows that the collection holds."""
    try:
        numbers = np.asarray(list(rows) if isinstance(rows, set | frozenset) else from_tensor(rows))
    except ValueError:
        raise InputError("The row numbers must be one list or array. Join them with numpy.concatenate.") from None
    if numbers.size and numbers.dtype.kind not in "iu":
        hint = " For a mask, pass numpy.flatnonzero(mask)." if numbers.dtype == bool else ""
        raise InputError(f"Rows are given by their numbers, as kneighbors gives them, but got {numbers.dtype}.{hint}")
    numbers = np.unique(numbers)
    if len(outside := numbers[(numbers < 0) | (numbers >= collection.numbered)]):
        raise InputError(f"There is no row {outside[0]}: the rows are numbered 0 to {collection.numbered - 1}.")
    numbers = numbers.astype(np.int64)
    if len(gone := numbers[collection.positions[numbers] < 0]):
        raise InputError(f"Row {gone[0]} was removed before. Leave it out.")
    return numbers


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
        queries = space.queries(batch.part(block).transformed(space, CODES)[1])
        best = Neighbours(found.squared[block], found.ids[block])
        refiner_for(collection, queries, best).refine(
            ids[block], np.arange(len(best.ids), dtype=np.int32), ids.shape[1]
        )

    for_blocks(measure, batch.size, even_size(batch.size, block_rows(space.width), runtime.threads), runtime)
    return found


def own_rows(collection: Collection, positions: np.ndarray) -> Batch:
    """Reference rows as queries, each left out of its own search. `positions` count in leaf order."""
    return Batch(collection.rows.values, positions, collection.rows.ids[positions])
