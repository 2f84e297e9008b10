"""A saved model on disk: a directory of `.npy` arrays, which open memory-mapped, and a JSON manifest. No pickle."""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from prosknn.errors import InputError, ModelError
from prosknn.storage.atomic import atomic_directory
from prosknn.storage.migrations import FORMAT_VERSION, migrate
from prosknn.storage.npy import read_header
from prosknn.version import __version__

FORMAT = "prosknn-model"
MANIFEST = "manifest.json"
_ALWAYS_VERIFIED_BYTES = 2**24  # checksums of larger arrays are checked only on request, so that loading stays quick
_WRITE_BYTES = 2**24


class Stored(NamedTuple):
    metadata: dict[str, Any]  # JSON
    arrays: dict[str, np.ndarray]

    def merged(self, *others: "Stored") -> "Stored":
        return Stored(*(reduce(or_, column, {}) for column in zip(self, *others, strict=True)))


class _DamageError(Exception):
    """Something is wrong with a model's contents; `reading` adds which model, and what to do."""


def require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise _DamageError(otherwise)


def expect(arrays: Mapping[str, np.ndarray], name: str, shape: tuple[int | None, ...], dtype: Any) -> np.ndarray:
    """The named array, if it has this type and shape. None stands for any size."""
    array = arrays[name]
    fits = array.ndim == len(shape) and all(want in (None, size) for want, size in zip(shape, array.shape, strict=True))
    require(fits and array.dtype == dtype, f"{name}.npy is {array.dtype} {array.shape}, which does not fit the rest")
    return array


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a damaged model makes go wrong into one clear error."""
    try:
        yield
    except ModelError:
        raise
    except (_DamageError, LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ModelError(f"The model {path} is damaged: {cause}. Restore it from a copy, or fit it again.") from None


def check_target(path: Path) -> None:
    """Refuse a place where saving would fail, or would replace something that is not a model."""
    if not path.absolute().parent.is_dir():
        raise InputError(f"Cannot save the model as {path}: the folder {path.parent} does not exist.")
    if not path.exists():
        return
    if path.is_dir():
        names = [entry.name for entry in path.iterdir() if not entry.name.startswith(".")]
        if not any(path.iterdir()) or (MANIFEST in names and _holds_only_a_model(path, names)):
            return
    raise InputError(f"{path} exists and is not just a prosknn model, so it was left alone. Choose another name.")


def write(path: Path, stored: Stored) -> None:
    check_target(path)
    with atomic_directory(path.resolve()) as draft:
        entries = {name: _write_array(draft / f"{name}.npy", array) for name, array in sorted(stored.arrays.items())}
        body = json.loads(json.dumps({**stored.metadata, "arrays": entries}))
        head = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
        (draft / MANIFEST).write_text(json.dumps({**head, "sha256": _digest(body), "model": body}, indent=1) + "\n")


def read(path: Path, verify: bool = False) -> Stored:
    """Open a saved model. With `verify`, read every byte and check every checksum."""
    while True:
        manifest = _manifest(path)
        try:
            with reading(path):
                metadata = dict(manifest["model"])
                arrays = {
                    name: _read_array(path, name, entry, verify) for name, entry in metadata.pop("arrays").items()
                }
                migrate(manifest["format_version"], metadata, arrays)
        except ModelError:
            if _manifest(path) == manifest:
                raise
        else:
            if _manifest(path) == manifest:  # otherwise it was replaced meanwhile, and the arrays may be of both
                return Stored(metadata, arrays)


def fingerprint(path: Path) -> str:
    """A hash of the model's contents: its manifest holds the checksum of every array."""
    return _manifest(Path(path))["sha256"]


def _manifest(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise ModelError(f"There is no model at {path}. Check the path, or make one with `prosknn fit`.")
    if not (path / MANIFEST).is_file():
        raise ModelError(f"{path} is not a prosknn model: a model is a folder that holds {MANIFEST}.")
    with reading(path):
        try:
            manifest = json.loads((path / MANIFEST).read_bytes())
        except ValueError:
            raise _DamageError(f"{MANIFEST} is not valid JSON") from None
        require(manifest["format"] == FORMAT, f"{MANIFEST} is not prosknn's")
        if manifest["format_version"] > FORMAT_VERSION:
            raise ModelError(
                f"The model {path} has format version {manifest['format_version']}, from a newer release; this one "
                f"reads up to version {FORMAT_VERSION}. Upgrade prosknn."
            )
        require(manifest["sha256"] == _digest(manifest["model"]), f"{MANIFEST} does not match its checksum")
    return manifest


def _holds_only_a_model(path: Path, names: list[str]) -> bool:
    try:
        manifest = json.loads((path / MANIFEST).read_bytes())
        ours = {MANIFEST, *(f"{name}.npy" for name in manifest["model"]["arrays"])}
        return manifest["format"] == FORMAT and ours.issuperset(names)
    except (LookupError, TypeError, ValueError):  # a damaged model may be replaced; its arrays tell what it was
        return {"leaf_starts.npy", "ids.npy"} <= set(names) and all(n == MANIFEST or n.endswith(".npy") for n in names)


def _digest(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def _write_array(path: Path, array: np.ndarray) -> dict[str, Any]:
    array, checksum = np.ascontiguousarray(array), hashlib.sha256()
    flat = array.reshape(-1).view(np.uint8)
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, npy.header_data_from_array_1_0(array))
        for start in range(0, len(flat), _WRITE_BYTES):
            checksum.update(flat[start : start + _WRITE_BYTES].data)
            file.write(flat[start : start + _WRITE_BYTES].data)
    return {"dtype": array.dtype.str, "shape": array.shape, "sha256": checksum.hexdigest()}


def _read_array(folder: Path, name: str, entry: Mapping[str, Any], verify: bool) -> np.ndarray:
    require(re.fullmatch(r"\w+", name), f"{name!r} is not an array's name")
    path = folder / f"{name}.npy"
    require(path.is_file(), f"{path.name} is missing")
    with path.open("rb") as file:
        try:
            dtype, shape, order = read_header(file)
        except ValueError:
            raise _DamageError(f"{path.name} has no valid header") from None
        as_listed = (dtype.str, list(shape)) == (entry["dtype"], entry["shape"])
        require(as_listed and order == "C" and not dtype.hasobject, f"{path.name} is not as {MANIFEST} says")
        size, present = math.prod(shape) * dtype.itemsize, os.fstat(file.fileno()).st_size - file.tell()
        require(present == size, f"{path.name} holds {present:,} bytes of data instead of {size:,}")
        data = np.memmap(file, np.uint8, "r", file.tell(), (size,)) if size else np.empty(0, np.uint8)
    if verify or size <= _ALWAYS_VERIFIED_BYTES:
        require(hashlib.sha256(data.data).hexdigest() == entry["sha256"], f"{path.name} does not match its checksum")
    return np.asarray(data).view(dtype).reshape(shape)
