"""The arrays that a job is given. None is pickled.

queries.npy                    the rows, in the type that they came in
classes.npy or classes.json    the model's, so that results can be read without it; JSON holds Python objects
ids.npy, id_text.npy           if the rows have ids: their values, or offsets into their UTF-8 text
labels.npy                     if the rows have labels: indices into the classes, or -1
grid.json                      if the rows are a scene's pixels: where they lie
sample.npy, sample_numbers.npy for a large batch: the rows that certify it, which are written first
"""

import json
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from prosknn.formats.table import Table
from prosknn.storage.npy import map_file
from prosknn.storage.text_column import TextColumn
from prosknn.workers.errors import StoreError

_BLOCK_BYTES = 16 << 20
_BLOCK_ROWS = 1 << 16


def write_inputs(folder: Path, table: Table, classes: np.ndarray) -> None:
    _copy(folder / "queries.npy", table.X)
    if classes.dtype.hasobject:
        (folder / "classes.json").write_text(json.dumps(classes.tolist()))
    else:
        np.save(folder / "classes.npy", classes, allow_pickle=False)
    if isinstance(table.ids, TextColumn):
        _copy(folder / "ids.npy", table.ids.offsets)
        _copy(folder / "id_text.npy", table.ids.data)
    elif table.ids is not None:
        _copy(folder / "ids.npy", table.ids)
    if table.grid is not None:
        (folder / "grid.json").write_text(json.dumps(table.grid))
    if table.labels is not None:
        index = {label: code for code, label in enumerate(classes.tolist())}
        codes = (np.array([index.get(label, -1) for label in b.tolist()], np.int32) for b in _blocks(table.labels))
        _write(folder / "labels.npy", np.dtype(np.int32), table.labels.shape, codes)


def write_sample(folder: Path, numbers: np.ndarray, rows: np.ndarray) -> None:
    _copy(folder / "sample_numbers.npy", numbers)
    _copy(folder / "sample.npy", rows)


def read_sample(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    return _read(folder / "sample_numbers.npy"), _read(folder / "sample.npy")


def read_queries(folder: Path) -> np.ndarray:
    return _read(folder / "queries.npy")


def read_classes(folder: Path) -> np.ndarray:
    path = folder / "classes.json"
    if not path.exists():
        return np.array(_read(folder / "classes.npy"))
    with _reading(path):
        return np.array(json.loads(path.read_bytes()), object)


def read_ids(folder: Path) -> np.ndarray | TextColumn | None:
    if (folder / "id_text.npy").exists():
        return TextColumn(_read(folder / "id_text.npy"), _read(folder / "ids.npy"))
    return _read(folder / "ids.npy") if (folder / "ids.npy").exists() else None


def read_label_codes(folder: Path) -> np.ndarray | None:
    return _read(folder / "labels.npy") if (folder / "labels.npy").exists() else None


def read_grid(folder: Path) -> dict[str, Any] | None:
    if not (path := folder / "grid.json").exists():
        return None
    with _reading(path):
        return dict(json.loads(path.read_bytes()))


def holds(folder: Path, table: Table) -> bool:
    """Whether the job in `folder` has the table's rows, ids and grid."""
    held = Table(read_queries(folder), ids=read_ids(folder))
    step = min(_rows_per_block(table.X), _BLOCK_ROWS)
    same_grid = json.dumps(read_grid(folder)) == json.dumps(table.grid)
    return (
        same_grid
        and held.X.shape == table.X.shape
        and all(
            np.array_equal(held.X[start : start + step], table.X[start : start + step])
            and held.row_ids(start, start + step).tolist() == table.row_ids(start, start + step).tolist()
            for start in range(0, len(table.X), step)
        )
    )


def _copy(path: Path, array: np.ndarray) -> None:
    _write(path, array.dtype, array.shape, _blocks(array))


def _write(path: Path, dtype: np.dtype, shape: tuple[int, ...], blocks: Iterable[np.ndarray]) -> None:
    """Blocks are synced while later ones are copied, so that the final sync has little left to wait for."""
    with path.open("wb") as file, ThreadPoolExecutor(1) as syncer:
        npy.write_array_header_1_0(file, {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape})
        syncing: Future[None] | None = None
        for block in blocks:
            file.write(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data)
            if file.tell() >= _BLOCK_BYTES and (syncing is None or (syncing.done() and syncing.exception() is None)):
                syncing = syncer.submit(os.fsync, file.fileno())
        if syncing is not None:
            syncing.result()  # the system reports a failed write to one sync only


def _read(path: Path) -> np.ndarray:
    with _reading(path):
        return map_file(path)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, ValueError, OverflowError):
        raise StoreError(f"{path} is missing or damaged. Restore it, or purge the job and submit it again.") from None


def _rows_per_block(array: np.ndarray) -> int:
    return max(1, _BLOCK_BYTES // max(1, array[:1].nbytes))


def _blocks(array: np.ndarray) -> Iterator[np.ndarray]:
    step = _rows_per_block(array)
    return (array[start : start + step] for start in range(0, len(array), step))
