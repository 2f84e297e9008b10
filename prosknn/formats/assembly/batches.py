"""Arrow record batches as rows: one column per value, or one column of lists (of lists, for channels)."""

import json
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from prosknn.errors import InputError
from prosknn.formats.arrow import to_arrow, to_matrix
from prosknn.formats.assembly.builder import BLOCK_VALUES, NoRows, TableBuilder, check_size
from prosknn.formats.assembly.columns import Column
from prosknn.formats.assembly.roles import assign_roles
from prosknn.formats.cells import printable, quoted
from prosknn.limits import MAX_COLUMNS

_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 20_000
_SPARK_VECTOR = ["type", "size", "indices", "values"]


def add_batches(batches: Iterator[pa.RecordBatch], builder: TableBuilder) -> Iterator[int]:
    """Add the batches, yielding the bytes done after each."""
    first = next((batch for batch in batches if batch.num_rows), None)
    if first is None or not first.num_columns:
        raise NoRows("it holds no rows.")
    features, label, ids, _ = assign_roles(columns_of(first), builder)
    kinds = [_innermost(first.schema.field(column.position).type) for column in features]
    for column in features:
        _numeric(first.column(column.position), column)
    narrow = all(_is_numeric(kind) and kind.bit_width <= (32 if pa.types.is_floating(kind) else 16) for kind in kinds)
    dtype = pa.float32() if narrow else pa.float64()
    done = 0
    for batch in chain([first], batches):
        if features[0].is_list:
            array = _numeric(batch.column(features[0].position), features[0])
            for lists in _from_spark(array, builder) if _is_spark_vector(array.type) else [_stored(array)]:
                _add_lists(lists, dtype, builder)
        else:
            builder.add(_matrix([_numeric(batch.column(column.position), column) for column in features], dtype))
        if label:
            builder.labels.append(plain_values(batch.column(label.position), label))
        if ids:
            values = plain_values(batch.column(ids.position), ids)
            kind = batch.schema.field(ids.position).type
            if pa.types.is_integer(kind) and kind != pa.uint64():
                if None in values:
                    raise InputError(f"{ids} has gaps. Fill them, or pass --ignore-column for it.")
                builder.ids.append(np.array(values))
            else:
                builder.ids.append(["" if value is None else str(value) for value in values])
        done += batch.nbytes
        yield done


def _numeric(array: pa.Array, column: Column) -> pa.Array:
    if not (_is_numeric(kind := _innermost(array.type)) or pa.types.is_null(kind)):
        raise InputError(
            f"{column} holds {printable(kind)[:40]}, not numbers. "
            "Convert it, or name it with --label-column, --id-column or --ignore-column."
        )
    return array


def columns_of(batch: pa.RecordBatch) -> list[Column]:
    indexes = _pandas_indexes(batch.schema)
    rows = min(_SAMPLE_ROWS, max(10, _SAMPLE_CELLS // batch.num_columns))
    columns = []
    for position, field in enumerate(batch.schema):
        array, name = _stored(batch.column(position)[:rows]), field.name.strip()
        if holds_lists(array.type) and _is_numeric(_innermost(array.type)):
            is_flat = _is_list(array.type) and not _is_list(array.type.value_type) and array[0].is_valid
            columns.append(Column(position, name, (), list_length=len(array[0]) or 1 if is_flat else MAX_COLUMNS))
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


def holds_lists(kind: pa.DataType) -> bool:
    return _is_list(getattr(kind, "storage_type", kind)) or _is_spark_vector(kind)


def _is_spark_vector(kind: pa.DataType) -> bool:
    return pa.types.is_struct(kind) and [field.name for field in kind] == _SPARK_VECTOR


def _from_spark(vectors: pa.Array, builder: TableBuilder) -> Iterator[pa.Array]:
    """Spark ML's vectors as lists. Type 1 is dense; type 0 has only the values at `indices`, and the rest are 0."""
    kinds, _, _, values = vectors.flatten()
    if kinds.to_pylist() == [1] * len(vectors):
        yield values
        return
    rows: list[np.ndarray] = []
    for index, vector in enumerate(vectors.to_pylist()):
        try:
            row = np.array(vector["values"], np.float64, ndmin=1)
            if vector["type"] == 0:
                check_size(1, vector["size"])
                sparse, row = row, np.zeros(vector["size"])
                row[np.array(vector["indices"], np.uint32).reshape(sparse.shape)] = sparse
        except (TypeError, ValueError, IndexError, OverflowError):
            raise InputError(f"row {builder.file_rows + len(rows) + 1:,} holds no valid Spark vector.") from None
        rows.append(row)
        if len(rows) * len(row) >= BLOCK_VALUES or index == len(vectors) - 1:
            offsets = to_arrow(np.cumsum([0, *map(len, rows)]))
            yield pa.LargeListArray.from_arrays(offsets, to_arrow(np.concatenate(rows)))
            rows = []


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _innermost(kind: pa.DataType) -> pa.DataType:
    kind = kind.field("values").type if _is_spark_vector(kind) else getattr(kind, "storage_type", kind)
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
        return ["{...}"] * len(array)
    try:
        return [value.decode() if isinstance(value, bytes) else value for value in array.to_pylist()]
    except UnicodeError:
        return [value.hex() if isinstance(value, bytes) else value for value in array.to_pylist()]


def plain_values(array: pa.Array, column: Column) -> list[Any]:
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
            raise InputError(f"row {builder.file_rows + row + 1:,} holds a series with no values.")
        counts.append(lengths.astype(np.int64))
        array = array.flatten()
        if len(counts) > 2:
            raise InputError("its lists are nested too deep: a row is a list of values, or a list of channels.")
    if not counts:
        raise InputError(f"row {builder.file_rows + 1:,} holds no list of values, unlike the rows before it.")
    values = _matrix([array], dtype)[:, 0]
    if all((lengths == lengths[0]).all() for lengths in counts):
        block = values.reshape(-1, *(int(lengths[0]) for lengths in counts))
        builder.add(block[:, 0] if block.shape[1:-1] == (1,) else block)
        return
    series = iter(np.split(values, np.cumsum(counts[-1])[:-1]))
    channels = counts[0] if len(counts) == 2 else np.ones_like(counts[0])
    builder.add_uneven([[next(series) for _ in range(count)] for count in channels])
