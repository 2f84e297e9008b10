"""Files of named arrays: .npz, safetensors and HDF5. One array holds the values; others may hold labels and ids."""

import json
import lzma
import math
import zipfile
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import TableBuilder, check_size
from prosknn.formats.assembly.columns import LABEL_NAMES, Column
from prosknn.formats.assembly.selection import select_columns
from prosknn.formats.binary.arrays import BFLOAT16, add_array, checked_header, flat_blocks
from prosknn.formats.cells import listed, printable, quoted
from prosknn.formats.source import Source, as_input_errors, import_optional
from prosknn.storage.npy import read_header

_BLOCK_BYTES = 4 << 20
_DAMAGED_ZIP = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, OverflowError, ValueError)
_VALUE_NAMES = ("features", "embeddings", "embedding", "vectors")
_TENSOR_TYPES: dict[str, Any] = {"BOOL": "?", "BF16": BFLOAT16} | {
    f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "FIU" for size in (1, 2, 4, 8) if (kind, size) != ("F", 1)
}


class _Array(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


def read_npz(source: Source, builder: TableBuilder) -> None:
    def shape_of(member: zipfile.ZipInfo) -> tuple[int, ...]:
        with archive.open(member) as file:
            try:
                return read_header(file).shape
            except ValueError:  # reported if the array is needed
                return ()

    def load(member: zipfile.ZipInfo) -> np.ndarray:
        what = f"the array {quoted(member.filename[:-4])}"
        with archive.open(member) as file:
            header = checked_header(file, member.file_size, what)
            spool = builder.new_spool()
            while block := file.read(_BLOCK_BYTES):
                spool.append(block)
                source.report()
        if spool.size != math.prod(header.shape) * header.dtype.itemsize:
            raise InputError(f"{what} is truncated.")
        return spool.array(*header)

    source.whole_size()
    with as_input_errors("the archive is truncated or damaged", *_DAMAGED_ZIP), zipfile.ZipFile(source.file) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError("it is a zip file without arrays. Unpack it, or save a spreadsheet as CSV.")
        source.check_expansion(sum(member.file_size for member in members))
        _add_arrays({m.filename[:-4]: _Array(shape_of(m), partial(load, m)) for m in members}, builder)


def read_safetensors(source: Source, builder: TableBuilder) -> None:
    """The library checks the file. Its tensors are then mapped in place, which also serves for bfloat16."""
    safetensors = import_optional("safetensors", "tensors")

    def load(name: str) -> np.ndarray:
        kind, shape, offset = header[name]["dtype"], tuple(header[name]["shape"]), header[name]["data_offsets"][0]
        if kind not in _TENSOR_TYPES or not shape or not math.prod(shape):
            raise InputError(f"the tensor {quoted(name)} is {printable(kind)} of shape {shape}, which is not read.")
        return np.memmap(source.file, _TENSOR_TYPES[kind], "r", 8 + length + offset, shape)

    source.whole_size()
    with (
        as_input_errors("it is truncated, damaged or not safetensors", safetensors.SafetensorError),
        safetensors.safe_open(source.file.name, "numpy") as file,
    ):
        names = file.keys()
    length = int.from_bytes(source.file.read(8), "little")
    header = json.loads(source.file.read(length))
    _add_arrays({name: _Array(tuple(header[name]["shape"]), partial(load, name)) for name in names}, builder)


def read_hdf5(source: Source, builder: TableBuilder) -> None:
    h5py = import_optional("h5py", "tensors")
    arrays: dict[str, _Array] = {}

    def visit(name: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            raise InputError("it is a pandas store, which holds pickles. Save the frame with to_parquet.")
        if isinstance(item, h5py.Dataset) and item.shape:
            arrays[name] = _Array(item.shape, partial(load, item))

    def load(dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise InputError(f"the data of {quoted(dataset.name)} lies in other files. Name those files instead.")
        check_size(len(dataset), math.prod(dataset.shape[1:]))
        source.check_expansion(dataset.nbytes)
        if h5py.check_string_dtype(dataset.dtype):
            return dataset.asstr("utf-8")[()]
        if dataset.dtype.hasobject or not dataset.size:
            raise InputError(f"{quoted(dataset.name)} is empty, or its rows differ in length. Save it as Parquet.")
        spool, step = builder.new_spool(), max(1, _BLOCK_BYTES * len(dataset) // dataset.nbytes)
        step = max(step, dataset.chunks[0] if dataset.chunks else 1)  # or a chunk would be unpacked many times
        for start in range(0, len(dataset), step):
            spool.append(dataset[start : start + step])
            source.report(start, len(dataset))
        return spool.array(dataset.dtype, dataset.shape)

    source.whole_size()
    damage = (KeyError, RuntimeError, TypeError, ValueError, OverflowError)
    with as_input_errors("it is truncated, damaged or not HDF5", *damage), h5py.File(source.file, "r") as file:
        file.visititems(visit)
        _add_arrays(arrays, builder)


def _add_arrays(arrays: Mapping[str, _Array], builder: TableBuilder) -> None:
    if not arrays:
        raise InputError("it holds no arrays.")
    options, recalled = builder.options, builder.remembered.get("arrays") or builder.recalled.get("arrays", {})
    free = [name for name in arrays if name not in options.ignore_columns]

    def pick(role: str, wanted: str | None, *usual: str) -> str | None:
        if wanted is not None:
            if wanted != "none" and wanted not in arrays:
                raise InputError(f"--{role}-column {quoted(wanted)} names none of its arrays, {listed(list(arrays))}.")
            return None if wanted == "none" else wanted
        found = [recalled[role]] if recalled.get(role) in free else []
        for name in usual:
            found = found or _named(free, name)
        if len(found := [name for name in found if name != values]) > 1:
            raise InputError(f"{listed(found)} could each be the {role}. Name it with --{role}-column.")
        return found[0] if found else None

    values = _values_name(arrays, free, options.columns, recalled.get("values"))
    add_array(arrays[values].load(), builder)
    if len(arrays) > 1 and values.lower() != "x":
        builder.notes.append(f"values from the array {quoted(values)}")
    labels, ids = pick("label", options.label_column, "y", *LABEL_NAMES), pick("id", options.id_column, "id", "ids")
    if labels is not None and options.labels is None:
        for block in flat_blocks(arrays[labels].load(), "labels"):
            builder.labels.append(block)
        builder.notes.append(f"labels from the array {quoted(labels)}")
    elif builder.labelled and options.labels is None and (others := [name for name in free if name != values]):
        raise InputError(
            f"it holds no labels by a usual name, but it has {listed(others)}. "
            "Name one with --label-column, or give --labels FILE."
        )
    if ids is not None:
        array = arrays[ids].load()
        if array.size != builder.file_rows:
            raise InputError(f"it has {builder.file_rows:,} rows but {array.size:,} ids.")
        for block in flat_blocks(array, "ids"):
            builder.ids.append(np.array(block) if np.can_cast(array.dtype, np.int64) else list(map(str, block)))
        builder.notes.append(f"ids from the array {quoted(ids)}")
    builder.remembered["arrays"] = {"values": values, "label": labels, "id": ids}


def _values_name(arrays: Mapping[str, _Array], free: list[str], selectors: tuple[str, ...], recalled: Any) -> str:
    if selectors:
        columns = [Column(position, name, ()) for position, name in enumerate(arrays)]
        found = [str(column.name) for column in select_columns(columns, selectors)]
    elif recalled in free:
        found = [recalled]
    else:
        matrices = [name for name in free if math.prod(arrays[name].shape[1:]) > 1 and not _named([name], *LABEL_NAMES)]
        found = _named(free, "x") or _named(matrices, *_VALUE_NAMES) or matrices or free
    if len(found) != 1:
        raise InputError(
            f"it holds no array named X, and the values could be {listed(found or list(arrays))}. "
            "Choose one with --columns NAME."
        )
    return found[0]


def _named(names: list[str], *wanted: str) -> list[str]:
    """An HDF5 dataset is known by the last part of its path."""
    return [name for name in names if name.rpartition("/")[2].lower() in wanted]
