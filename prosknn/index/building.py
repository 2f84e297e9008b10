"""Laying reference rows out in leaves, one leaf in memory at a time."""

import math
import os
import tempfile
from pathlib import Path

import numpy as np

from prosknn.cpu_kernels.codes import tile_starts
from prosknn.cpu_kernels.memory import aligned_zeros
from prosknn.errors import InputError
from prosknn.index.centres import PRIORITY_CELLS, Ordering
from prosknn.index.clustering import group, split
from prosknn.index.collection import INDEX_TYPES, TILED, Collection, leaf_summary, row_arrays
from prosknn.index.interface import Partition
from prosknn.index.source import Source, as_rows, block_rows
from prosknn.index.space import Space
from prosknn.settings import Runtime, Settings
from prosknn.threads import for_blocks

_PRIVATE_BYTES = 2**26  # smaller arrays are not worth a scratch file
_SUBSET_LEAF_SIZE = 256


def build_collection(
    X: np.ndarray, settings: Settings, rng: np.random.Generator, runtime: Runtime, scratch: Path | None = None
) -> Collection:
    """With `scratch`, a folder, large arrays go to unnamed files there and take no private memory."""
    X = as_rows(X)
    if not len(X):
        raise InputError(f"There are no reference rows: the array has shape {X.shape}. At least 1 is needed.")
    source = Source(X)
    space = Space.fit(source, X.shape[1:], settings, rng)
    name = settings.index.replace("auto", "kmeans")  # which reached the neighbours soonest on all data measured
    partition = INDEX_TYPES[name].partition(source, space, _leaf_size(settings, space, len(X)), rng, runtime)
    return lay_out(source, space, name, partition, runtime, scratch)


def grow_collection(
    held: Collection,
    X: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
    runtime: Runtime,
    scratch: Path | None = None,
) -> Collection:
    """A collection in which each new row has joined the nearest centre. Only leaves that overflow are split."""
    space = held.space
    source = Source(as_rows(X, space.row_shape), held.rows.values, held.positions)
    numbers = np.arange(held.numbered, len(source), dtype=np.int32)
    assigned, centres = np.empty(len(numbers), np.int32), held.centres_under(Ordering())

    def route(block: slice) -> None:
        priorities = centres.priorities(space.transform(source.take(numbers[block])))
        assigned[block] = priorities[:, : held.n_leaves].argmin(1)

    step = max(1, min(block_rows(space.width), PRIORITY_CELLS // held.n_leaves))
    for_blocks(route, len(numbers), step, runtime, "Assigning rows to leaves")
    leaf_size, quietly = _leaf_size(settings, space, held.n_rows + len(numbers)), Runtime(n_jobs=runtime.n_jobs)
    joined = zip(held.members, group(numbers, assigned, held.n_leaves), strict=True)
    parts = [split(source, space, np.concatenate(members), leaf_size, rng, quietly) for members in joined]
    split_state = np.repeat(held.arrays["split_state"], [len(part) for part in parts], axis=0)
    partition = Partition([leaf for part in parts for leaf in part], split_state)
    return lay_out(source, space, held.index_name, partition, runtime, scratch)


def shrink_collection(held: Collection, removed: np.ndarray, runtime: Runtime, scratch: Path | None) -> Collection:
    """A collection without the rows of these numbers. The others stay in their leaves, which are summarised afresh."""
    stays = np.ones(held.numbered, np.bool_)
    stays[removed] = False
    members = [numbers[stays[numbers]] for numbers in held.members]
    leaves = np.flatnonzero(list(map(len, members)))
    partition = Partition([members[leaf] for leaf in leaves], held.arrays["split_state"][leaves])
    return lay_out(_rows_of(held), held.space, held.index_name, partition, runtime, scratch)


def rebuild_collection(held: Collection, settings: Settings, rng: np.random.Generator, runtime: Runtime) -> Collection:
    """The same rows under the same numbers, indexed afresh for other settings."""
    numbers = held.numbers.astype(np.int32)
    built = build_collection(_rows_of(held).take(numbers).reshape(-1, *held.space.row_shape), settings, rng, runtime)
    arrays = built.arrays | {"ids": numbers[built.rows.ids]}
    return Collection(built.space, built.index_name, arrays, held.numbered, Ordering())


def subset_collection(held: Collection, numbers: np.ndarray) -> Collection:
    """Some of a collection's rows, under their own ascending numbers, in small leaves of their own."""
    space, runtime = held.space, Runtime()
    source = _rows_of(held)
    leaf_size = max(_SUBSET_LEAF_SIZE, 2 * math.isqrt(len(numbers)))
    members = split(source, space, numbers.astype(np.int32), leaf_size, np.random.default_rng(0), runtime)
    return lay_out(source, space, "kmeans", Partition(members, np.empty((len(members), 0), np.int32)), runtime, None)


def _rows_of(held: Collection) -> Source:
    return Source(held.rows.values[:0], held.rows.values, held.positions)


def _leaf_size(settings: Settings, space: Space, rows: int) -> int:
    # Ranking a leaf and coding a query for it cost as much as scanning a hundred rows, except under DTW.
    smallest = 256 if space.metric == "dtw" else min(max(512, 3 * space.dimensions), 768)
    return settings.leaf_size or max(smallest, 2 * math.isqrt(rows))


def lay_out(
    source: Source, space: Space, index_name: str, partition: Partition, runtime: Runtime, scratch: Path | None
) -> Collection:
    members = partition.members
    starts = np.concatenate([[0], np.cumsum([len(leaf) for leaf in members])])
    tiles = tile_starts(starts)
    arrays = {name: _zeros(*kind, scratch) for name, kind in row_arrays(space, starts, source.dtype).items()}
    np.concatenate(members, out=arrays["ids"])
    summaries: list[dict[str, np.ndarray]] = [{} for _ in members]

    def fill(block: slice) -> None:
        for leaf in range(block.start, block.stop):
            values = source.take(members[leaf])
            transformed = space.transform(values)
            arrays["values"][starts[leaf] : starts[leaf + 1]] = values
            arrays["affine"][starts[leaf] : starts[leaf + 1]] = transformed.affine
            summaries[leaf] = leaf_summary(space, index_name, transformed, partition.split_state[leaf])
            for name in arrays.keys() & TILED:
                arrays[name][tiles[leaf] : tiles[leaf + 1]] = summaries[leaf].pop(name)

    for_blocks(fill, len(members), 8, runtime, "Laying out leaves")
    arrays |= {name: np.stack([summary[name] for summary in summaries]) for name in summaries[0]}
    arrays |= {"leaf_starts": starts, "split_state": partition.split_state}
    return Collection(space, index_name, arrays, len(source), Ordering())


def _zeros(shape: tuple[int, ...], dtype: np.dtype, scratch: Path | None) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    if scratch is None or size < _PRIVATE_BYTES:
        return aligned_zeros(shape, dtype)
    with tempfile.TemporaryFile(dir=scratch) as file:
        # Claim the space now: through a mapping, a full disk is a bus error and not an exception.
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(scratch)) from None
        return np.memmap(file, dtype, "r+", shape=shape)
