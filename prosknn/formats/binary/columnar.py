"""Parquet and Arrow files: one column per value, or one column of lists (of lists, for channels)."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa

from prosknn.errors import InputError
from prosknn.formats.arrow import to_matrix
from prosknn.formats.assembly.builder import BLOCK_VALUES, TableBuilder, check_size
from prosknn.formats.assembly.columns import Column
from prosknn.formats.assembly.roles import assign_roles
from prosknn.formats.cells import printable, quoted
from prosknn.formats.source import Source

_PROBE_ROWS = 16
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 20_000


def read_parquet(source: Source, builder: TableBuilder) -> None:
    import pyarrow.parquet as pq

    source.whole_size()
    with _as_input_errors("Parquet"):
        file = pq.ParquetFile(source.file, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True)
        metadata = file.metadata
        check_size(metadata.num_rows, metadata.num_columns - 2)
        # The statistics of column chunks would tell more, but pyarrow aborts the process when they are damaged.
        unpacked = sum(metadata.row_group(index).total_byte_size for index in range(metadata.num_row_groups))
        source.check_expansion(max(unpacked, 4 * metadata.num_rows * metadata.num_columns))
        row_bytes = 8 * metadata.num_columns
        if any(_is_list(getattr(field.type, "storage_type", field.type)) for field in file.schema_arrow):
            for probe in islice(file.iter_batches(_PROBE_ROWS, use_threads=False), 1):
                row_bytes += probe.nbytes // max(probe.num_rows, 1)
        rows = min(max(1, 8 * BLOCK_VALUES // max(row_bytes, 1)), 1 << 16)
        for _ in _add_batches(_in_slices(file.iter_batches(rows, use_threads=False), source), builder):
            source.report(builder.rows, metadata.num_rows)
        if builder.rows != metadata.num_rows:
            raise InputError(f"it is damaged: it claims {metadata.num_rows:,} rows, but holds {builder.rows:,}.")


def read_arrow(source: Source, builder: TableBuilder) -> None:
    source.whole_size()
    with _as_input_errors("Arrow"), pa.memory_map(source.file.name) as mapped:
        options = pa.ipc.IpcReadOptions(use_threads=False)
        if source.start.startswith(b"ARROW1"):
            file = pa.ipc.open_file(mapped, options=options)
            batches = (file.get_batch(index) for index in range(file.num_record_batches))
        else:
            batches = pa.ipc.open_stream(mapped, options=options)
        for done in _add_batches(_in_slices(batches, source), builder):
            source.report(min(done, source.whole_size()))


@contextmanager
def _as_input_errors(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, UnicodeError, OverflowError) as error:
        if isinstance(error, OSError) and error.filename:  # the spool's
            raise
        raise InputError(f"it is truncated, damaged or not {kind} ({printable(str(error).strip())[:120]}).") from None


def _in_slices(batches: Iterator[pa.RecordBatch], source: Source) -> Iterator[pa.RecordBatch]:
    unpacked = 0
    for batch in batches:
        batch.validate(full=True)  # offsets in the file are not checked otherwise
        check_size(batch.num_rows, batch.num_columns - 2)
        size = max(batch.nbytes, 4 * batch.num_rows * batch.num_columns)
        unpacked += size
        source.check_expansion(unpacked)
        step = max(1, 8 * BLOCK_VALUES * batch.num_rows // max(size, 1))
        for start in range(0, batch.num_rows, step):
            yield batch.slice(start, step)


def _add_batches(batches: Iterator[pa.RecordBatch], builder: TableBuilder) -> Iterator[int]:
    """Add the batches, yielding the bytes done after each."""
    first = next((batch for batch in batches if batch.num_rows), None)
    if first is None or not first.num_columns:
        raise InputError("it holds no rows.")
    features, label, ids = assign_roles(_columns(first), builder)
    kinds = [_innermost(first.schema.field(column.position).type) for column in features]
    for column, kind in zip(features, kinds, strict=True):
        if not _is_numeric(kind):
            raise InputError(
                f"{column} holds {printable(kind)[:40]}, not numbers. "
                "Convert it, or name it with --label-column, --id-column or --ignore-column."
            )
    narrow = all(kind.bit_width <= (32 if pa.types.is_floating(kind) else 16) for kind in kinds)
    dtype = pa.float32() if narrow else pa.float64()
    done = 0
    for batch in chain([first], batches):
        if features[0].is_list:
            _add_lists(_stored(batch.column(features[0].position)), dtype, builder)
        else:
            builder.add(_matrix([batch.column(column.position) for column in features], dtype))
        if label:
            builder.labels.append(_plain_values(batch.column(label.position), label))
        if ids:
            values = _plain_values(batch.column(ids.position), ids)
            kind = batch.schema.field(ids.position).type
            if pa.types.is_integer(kind) and kind != pa.uint64():
                if None in values:
                    raise InputError(f"{ids} has gaps. Fill them, or pass --ignore-column for it.")
                builder.add_ids(np.array(values))
            else:
                builder.add_ids(["" if value is None else str(value) for value in values])
        done += batch.nbytes
        yield done


def _columns(batch: pa.RecordBatch) -> list[Column]:
    indexes = _pandas_indexes(batch.schema)
    rows = min(_SAMPLE_ROWS, max(10, _SAMPLE_CELLS // batch.num_columns))
    columns = []
    for position, field in enumerate(batch.schema):
        array, name = _stored(batch.column(position)[:rows]), field.name.strip()
        if _is_list(array.type) and _is_numeric(_innermost(array.type)):
            columns.append(Column(position, name, (), is_list=True))
            continue
        cells = [str(int(value) if isinstance(value, bool) else value) for value in _python_values(array)]
        is_category = pa.types.is_dictionary(field.type)
        columns.append(Column.of(position, name, cells, is_category=is_category, is_index=field.name in indexes))
    return columns


def _pandas_indexes(schema: pa.Schema) -> list[Any]:
    try:
        return list(json.loads((schema.metadata or {})[b"pandas"])["index_columns"])
    except (LookupError, ValueError, TypeError, RecursionError):
        return []


def _stored(array: pa.Array) -> pa.Array:
    if isinstance(array, pa.FixedShapeTensorArray) and len(shape := array.type.shape) > 1:
        if len(shape) > 2 or array.type.permutation not in (None, [0, 1]):
            raise InputError("its tensors must have the shape (channels, length), without a permutation.")
        channels = pa.FixedSizeListArray.from_arrays(array.storage.flatten(), shape[1])
        return pa.FixedSizeListArray.from_arrays(channels, shape[0])
    return array.storage if isinstance(array, pa.ExtensionArray) and _is_list(array.type.storage_type) else array


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _innermost(kind: pa.DataType) -> pa.DataType:
    kind = getattr(kind, "storage_type", kind)
    return _innermost(kind.value_type) if _is_list(kind) or pa.types.is_dictionary(kind) else kind


def _is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(kind) for test in tests)


def _matrix(arrays: list[pa.Array], dtype: pa.DataType) -> np.ndarray:
    if not len(arrays[0]):
        return np.empty((0, len(arrays)))
    arrays = [array if array.type == dtype else array.cast(dtype, safe=False) for array in arrays]
    return to_matrix(pa.RecordBatch.from_arrays(arrays, [""] * len(arrays)))


def _python_values(array: pa.Array) -> list[Any]:
    if pa.types.is_temporal(array.type) or pa.types.is_float32(array.type):  # 0.1, not 0.10000000149
        array = array.cast(pa.string())
    if pa.types.is_nested(array.type):
        return [str(array.type)] * len(array)
    try:
        return [value.decode() if isinstance(value, bytes) else value for value in array.to_pylist()]
    except UnicodeError:
        return [value.hex() if isinstance(value, bytes) else value for value in array.to_pylist()]


def _plain_values(array: pa.Array, column: Column) -> list[Any]:
    if pa.types.is_nested(getattr(array.type, "storage_type", array.type)):
        raise InputError(f"{column} holds {quoted(array.type)}, but labels and ids must be single numbers or strings.")
    values = _python_values(array)
    if pa.types.is_float32(array.type):
        return [None if value is None else float(value) for value in values]
    return [value if value is None or isinstance(value, int | float | str) else str(value) for value in values]


def _add_lists(array: pa.Array, dtype: pa.DataType, builder: TableBuilder) -> None:
    counts: list[np.ndarray] = []  # channels per row, if there are any, then values per series
    while _is_list(array.type):
        lengths = _matrix([array.value_lengths()], pa.float64())[:, 0]
        if not (lengths > 0).all():
            index = int((lengths > 0).argmin())
            row = int(np.searchsorted(np.cumsum(counts[0]), index, "right")) if counts else index
            raise InputError(f"row {builder.rows + row + 1:,} holds a series with no values.")
        counts.append(lengths.astype(np.int64))
        array = array.flatten()
        if len(counts) > 2:
            raise InputError("its lists are nested too deep: a row is a list of values, or a list of channels.")
    values = _matrix([array], dtype)[:, 0]
    if all((lengths == lengths[0]).all() for lengths in counts):
        block = values.reshape(-1, *(int(lengths[0]) for lengths in counts))
        builder.add(block[:, 0] if block.shape[1:-1] == (1,) else block)
        return
    series = iter(np.split(values, np.cumsum(counts[-1])[:-1]))
    channels = counts[0] if len(counts) == 2 else np.ones_like(counts[0])
    builder.add_uneven([[next(series) for _ in range(count)] for count in channels])
