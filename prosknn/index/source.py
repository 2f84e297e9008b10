"""Users' rows: checked, and read a block at a time so that they may be larger than memory."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from prosknn.cpu_kernels.normalising import first_unusable
from prosknn.errors import InputError
from prosknn.limits import MAX_COLUMNS, MAX_MAGNITUDE, MAX_ROWS
from prosknn.scanning import read_only

_BLOCK_VALUES = 2**21


def as_rows(X: Any, row_shape: tuple[int, ...] | None = None) -> np.ndarray:
    """`X` as a real array `(rows, length)` or `(rows, channels, length)`, of `row_shape` if given. No copy is made."""
    if np.ma.is_masked(X):
        raise InputError("The array has masked values. Fill them, or drop their rows.")
    X = from_tensor(X)
    try:
        rows = np.asarray(X)
        rows = rows.astype(np.float64) if rows.dtype == object else rows
    except (TypeError, ValueError, RuntimeError) as error:  # the last from a list of tensors with gradients
        raise InputError(f"The rows must be numbers, and all of one length: {error}") from None
    if rows.dtype.kind not in "biuf":
        raise InputError(f"The rows must be real numbers, got {rows.dtype}.")
    if rows.ndim not in (2, 3) or 0 in rows.shape[1:]:
        raise InputError(
            f"Expected an array of shape (rows, length) or (rows, channels, length), got {rows.shape}. "
            "For a single series, pass [series]."
        )
    if row_shape is not None and _squeezed(rows.shape[1:]) != _squeezed(row_shape):
        raise InputError(
            f"These rows have {_in_words(rows.shape[1:])}, but the model was fitted on rows of {_in_words(row_shape)}."
        )
    if (width := math.prod(rows.shape[1:])) > MAX_COLUMNS:
        raise InputError(f"The rows have {width:,} columns, above the limit of {MAX_COLUMNS:,}.")
    return rows


def from_tensor(X: Any) -> Any:
    """A PyTorch tensor as an array, which shares its memory where numpy has its type. Anything else as it is."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(X, torch.Tensor):
        return X
    if X.device.type != "cpu" or X.layout != torch.strided:
        raise InputError(f"The tensor is {X.layout} on {X.device}. Pass a dense one on the CPU: X.to_dense().cpu().")
    is_foreign = X.is_floating_point() and X.dtype not in (torch.float16, torch.float32, torch.float64)
    return (X.float() if is_foreign else X).numpy(force=True)


def as_floats(block: np.ndarray) -> np.ndarray:
    """A block of rows as a contiguous `(rows, width)` float32 or float64 array, whichever holds its type."""
    dtype = np.float32 if np.can_cast(block.dtype, np.float32) else np.float64
    return read_only(np.require(block, dtype, ["C", "A"]).reshape(len(block), math.prod(block.shape[1:])))


def check_values(values: np.ndarray, numbers: Sequence[int] | np.ndarray, row_shape: tuple[int, ...]) -> None:
    """Refuse NaN, inf and absurd magnitudes. `numbers` are the user's row numbers of these rows."""
    if (row := first_unusable(values)) < 0:
        return
    column = int(np.argmin(np.abs(values[row].astype(np.float64)) <= MAX_MAGNITUDE))
    value = values[row, column]
    channel, step = divmod(column, row_shape[-1])
    place = f"channel {channel}, column {step}" if len(row_shape) > 1 else f"column {column}"
    where = f"row {numbers[row]}, {place} (counting from 0)"
    if np.isfinite(value):
        raise InputError(f"The value {value:g} at {where} is beyond ±{MAX_MAGNITUDE:g}. Rescale the data.")
    raise InputError(f"Found {'NaN' if np.isnan(value) else value} at {where}. Fill the gap, or drop the row.")


def block_rows(width: int) -> int:
    return max(1, _BLOCK_VALUES // width)


def check_rows(rows: np.ndarray) -> bool:
    """Check every value, and say whether float32 holds them all without loss."""
    narrow, size = True, block_rows(math.prod(rows.shape[1:]))
    for start in range(0, len(rows), size):
        values = as_floats(rows[start : start + size])
        check_values(values, range(start, len(rows)), rows.shape[1:])
        with np.errstate(over="ignore", under="ignore"):
            narrow = narrow and (values.dtype == np.float32 or np.array_equal(values, values.astype(np.float32)))
    return narrow


class Source:
    """The reference rows by row number: those that a collection already holds, if any, then new ones."""

    def __init__(self, new: np.ndarray, held: np.ndarray | None = None, positions: np.ndarray | None = None) -> None:
        """`positions` says where in `held` each number that was given out lies."""
        self._new = new
        self.width = math.prod(new.shape[1:])
        self._held = np.empty((0, self.width), np.float32) if held is None else held
        self._positions = np.empty(0, np.int32) if positions is None else positions
        if len(self) > MAX_ROWS:
            raise InputError(f"There are {len(self):,} reference rows, above the limit of {MAX_ROWS:,}.")
        self.dtype = self._held.dtype if check_rows(new) else np.dtype(np.float64)

    def __len__(self) -> int:
        return len(self._positions) + len(self._new)

    def take(self, numbers: np.ndarray) -> np.ndarray:
        """The rows with these ascending numbers, `(rows, width)` in the narrowest lossless float."""
        first_new = len(self._positions)
        cut = np.searchsorted(numbers, first_new)
        values = self._new[numbers[cut:] - first_new].reshape(-1, self.width).astype(self.dtype, copy=False)
        return as_floats(np.concatenate([self._held[self._positions[numbers[:cut]]], values]) if cut else values)


def draw(rng: np.random.Generator, total: int, size: int) -> np.ndarray:
    """Up to `size` distinct numbers below `total`, ascending."""
    return np.sort(rng.choice(total, min(size, total), replace=False))


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(shape[1:] if len(shape) == 2 and shape[0] == 1 else shape)


def _in_words(shape: tuple[int, ...]) -> str:
    return f"length {shape[0]}" if len(shape) == 1 else f"{shape[0]} channels of length {shape[1]}"
