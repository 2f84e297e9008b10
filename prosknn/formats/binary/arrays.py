"""Binary arrays: .npy, .fvecs, .fbin and raw float32. Headers are checked against sizes before any use."""

import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import BLOCK_VALUES, RESAMPLE_HINT, TableBuilder, check_size
from prosknn.formats.cells import printable
from prosknn.formats.source import Source
from prosknn.storage.npy import Header, read_header

BFLOAT16 = np.dtype("V2")  # numpy has no such type, and saves it as two plain bytes
_BLOCK_ITEMS = 1 << 16


def read_npy(source: Source, builder: TableBuilder) -> None:
    add_array(map_npy(source), builder)


def map_npy(source: Source) -> np.ndarray:
    header = checked_header(source.file, source.whole_size(), "the array")
    return np.memmap(source.file, header.dtype, "r", source.file.tell(), header.shape, header.order)


def flat_blocks(array: np.ndarray, what: str) -> Iterator[list[Any]]:
    """An array of labels or ids as lists of Python values."""
    if array.size != len(array) or array.dtype.kind not in "biufUSO" or array.dtype == np.longdouble:
        raise InputError(f"{what} must be one number or string per row, not {array.dtype} of shape {array.shape}.")
    for start in range(0, len(array), _BLOCK_ITEMS):
        block = array[start : start + _BLOCK_ITEMS].reshape(-1)
        if block.dtype.kind == "U":
            points = block.astype(block.dtype.newbyteorder("=")).view(np.uint32)
            if ((points > 0x10FFFF) | ((points >= 0xD800) & (points < 0xE000))).any():
                raise InputError(f"its {what} are damaged: they are not Unicode text.")
        elif block.dtype.kind == "S":
            try:
                block = np.char.decode(block, "utf-8")
            except UnicodeError:
                raise InputError(f"its {what} are bytes that are not UTF-8. Save them as strings.") from None
        elif block.dtype.kind == "f" and block.itemsize < 8:
            block = block.astype(str).astype(np.float64)  # 0.1, not 0.10000000149
        yield block.tolist()


def read_fvecs(source: Source, builder: TableBuilder) -> None:
    """Each row is its length as int32, then that many float32."""
    size, length = source.whole_size(), int.from_bytes(source.start[:4], "little", signed=True)
    if length < 1 or size % (4 * length + 4):
        raise InputError(f"it is truncated or not .fvecs: {size:,} bytes do not make rows of {length:,} values.")
    rows = np.memmap(source.file, "<i4", "r", shape=(size // (4 * length + 4), length + 1))
    for start in range(0, len(rows), _BLOCK_ITEMS):
        if (odd := rows[start : start + _BLOCK_ITEMS, 0] != length).any():
            row = start + int(odd.argmax())
            raise InputError(f"row {row + 1:,} claims {rows[row, 0]:,} values, but row 1 has {length:,}.")
    builder.adopt(rows.view("<f4")[:, 1:])


def read_fbin(source: Source, builder: TableBuilder) -> None:
    """Rows and length as uint32, then the float32 values."""
    size = source.whole_size()
    rows, length = (int.from_bytes(source.start[start : start + 4], "little") for start in (0, 4))
    if size != 8 + 4 * rows * length:
        raise InputError(
            f"it is truncated or not .fbin: its header claims {rows:,} rows of {length:,} values, "
            f"which take {8 + 4 * rows * length:,} bytes, but it has {size:,}."
        )
    if rows * length:
        builder.adopt(np.memmap(source.file, "<f4", "r", 8, (rows, length)))


def read_raw(source: Source, builder: TableBuilder) -> None:
    size, expect, length = source.whole_size(), builder.expect, builder.options.length
    if expect and not builder.resample and length in (None, expect.row_shape[-1], math.prod(expect.row_shape)):
        shape = expect.row_shape
    elif length:
        shape = (length,)
    else:
        raise InputError("raw float32 has no header. Give the number of values in a row with --length N.")
    row_bytes = 4 * math.prod(shape)
    if size % row_bytes:
        raise InputError(
            f"it is truncated, or --length is wrong: {size:,} bytes do not make rows of {row_bytes // 4:,} float32."
        )
    builder.notes.append("read as raw little-endian float32")
    builder.adopt(np.memmap(source.file, "<f4", "r", shape=(size // row_bytes, *shape)))


def add_array(X: np.ndarray, builder: TableBuilder) -> None:
    if X.dtype.kind not in "biuf" and X.dtype != BFLOAT16:
        raise InputError(f"its values must be real numbers, not {printable(X.dtype)[:60]}.")
    if X.ndim == 1 and builder.expect and builder.expect.row_shape in ((len(X),), (1,)):
        X = X.reshape(-1, *builder.expect.row_shape)
    if X.ndim not in (2, 3):
        raise InputError(f"its shape must be (rows, length) or (rows, channels, length), not {X.shape}.")
    if X.dtype != BFLOAT16:
        builder.adopt(X)
        return
    builder.notes.append("read as bfloat16")
    step = max(1, BLOCK_VALUES // X[0].size)
    for start in range(0, len(X), step):  # bfloat16 is the upper half of a float32
        builder.add((X[start : start + step].view("<u2").astype(np.uint32) << 16).view(np.float32))


def checked_header(file: IO[bytes], size: int, what: str) -> Header:
    try:
        dtype, shape, order = read_header(file)
    except ValueError:
        raise InputError(f"{what} is truncated or damaged: it has no valid .npy header.") from None
    if dtype.hasobject:
        raise InputError(
            f"{what} holds pickled objects, which are never loaded. Save it with .astype(float), or .astype(str) "
            f"for labels. {RESAMPLE_HINT.replace('--resample', 'save them as .ts or Parquet, and --resample')}"
        )
    if not shape or min(shape) < 1 or not dtype.itemsize or dtype.shape or bool in map(type, shape):
        raise InputError(f"{what} holds no rows: its shape is {shape}.")
    claimed, held = math.prod(shape) * dtype.itemsize, size - file.tell()
    if claimed != held:
        cause = "is truncated" if claimed > held else "is followed by other data"
        raise InputError(f"{what} {cause}: its header claims {claimed:,} bytes for shape {shape}, but {held:,} follow.")
    if len(shape) > 3:
        raise InputError(f"{what} must have the shape (rows, length) or (rows, channels, length), not {shape}.")
    check_size(shape[0], math.prod(shape[1:]))
    return Header(dtype, shape, order)
