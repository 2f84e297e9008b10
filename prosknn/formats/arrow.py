"""Arrow arrays to numpy and back, through buffers: pyarrow's own converters import pandas, which takes 0.4 s."""

import numpy as np
import pyarrow as pa

from prosknn.formats.cells import label_text


def to_arrow(values: np.ndarray) -> pa.Array:
    if values.dtype.kind == "b":
        bits = np.packbits(values, bitorder="little")
        return pa.Array.from_buffers(pa.bool_(), len(values), [None, pa.py_buffer(bits)])
    if values.dtype.kind in "iuf":
        values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
        return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(values)])
    texts = [label_text(value).encode(errors="replace") for value in values.tolist()]
    offsets = np.cumsum([0, *map(len, texts)], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(texts))]
    return pa.Array.from_buffers(pa.large_string(), len(texts), buffers)


def to_matrix(batch: pa.RecordBatch) -> np.ndarray:
    """Float columns of one type as (rows, columns), with NaN for null."""
    return np.asarray(batch.to_tensor(null_to_nan=True, row_major=True))
