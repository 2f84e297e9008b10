"""Centring rows and projecting them onto principal axes, a few at a time so that they stay in cache."""

import numpy as np
from numba import types

from prosknn.cpu_kernels.memory import aligned_zeros, scratch
from prosknn.cpu_kernels.products import PRODUCT_ROWS, Matrix, multiply_tile
from prosknn.cpu_kernels.target import compiled, nonnegative
from prosknn.cpu_kernels.vector_ir import F32, F64, I32, Emitter, Pointer, Value, Variable, vector_code
from prosknn.scanning import POINT_PADDING, padded, read_only

CLAMP = 2.0**40  # keeps squares inside float32; clamping never stretches a distance


class Projection:
    """Rows are centred in the precision of the origin, and projected in that of the axes.

    Bounds need float64 for both: the length of what the axes leave out is a difference.
    """

    def __init__(self, origin: np.ndarray, unit: float, axes: np.ndarray, alignment: float = 1.0) -> None:
        """`axes` is `(width, a multiple of 16)`. Rows are moved to `(row - origin) * unit` first."""
        self._origin = read_only(np.pad(origin, (0, padded(len(origin), POINT_PADDING) - len(origin))))
        self._unit, self._axes, self._alignment = unit, Matrix(axes), alignment

    def shortened(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points whose last column is `alignment` times the length that the others leave out, and squared lengths."""
        return self._project(values, 0)[1:]

    def whole(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points with every column, their coordinates on the axes, and their squared lengths."""
        return self._project(values, len(self._origin))

    def _project(self, values: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, axes = len(values), self._axes
        outputs = scratch((rows, columns), np.float32), scratch((rows, axes.columns), np.float32), np.empty(rows)
        work = (
            aligned_zeros((PRODUCT_ROWS, len(self._origin)), axes.panels.dtype),
            np.zeros(PRODUCT_ROWS, axes.panels.dtype),
            np.empty((PRODUCT_ROWS, axes.columns), axes.panels.dtype),
        )
        _project(read_only(values), self._origin, self._unit, self._alignment, axes.panels, *work, *outputs)
        return outputs


@vector_code(types.float64)
def _centre(
    emit: Emitter, values: Pointer, row: Value, origin: Pointer, unit: Value, wide: Pointer, slot: Value, whole: Pointer
) -> Value:
    """Centre a row into a slot of `wide`, and into `whole` if that has columns. Returns its squared length."""
    lanes, scale = POINT_PADDING, unit.to(origin.element)
    squares = Variable(emit.constant(origin.element, 0, lanes))

    def step(at: Value, mask: Value | None) -> None:
        value = ((values.row(row) + at).load(lanes, mask).to(origin.element) - (origin + at).load(lanes)) * scale
        value = value.minimum(CLAMP).maximum(-CLAMP)
        squares.value = value.multiply_add(value, squares.value)
        (wide.row(slot) + at).store(value.to(wide.element))
        with emit.when(whole.shape[1] > 0):
            (whole.row(row) + at).store(value.to(F32))

    emit.sweep(values.shape[1], lanes, step)
    return squares.value.sum().to(F64)


@vector_code(types.float64)
def _narrow(emit: Emitter, products: Pointer, slot: Value, on_axes: Pointer, row: Value) -> Value:
    """Copy a slot's products to a row. Returns the sum of their squares, but for the last."""
    lanes, axes = POINT_PADDING, on_axes.shape[1]
    squares = Variable(emit.constant(products.element, 0, lanes))
    with emit.loop(0, axes, lanes) as at:
        value = (products.row(slot) + at).load(lanes)
        (on_axes.row(row) + at).store(value.to(F32))
        value = value.where(emit.lane_numbers(lanes) < (axes - 1 - at).to(I32), 0)
        squares.value += value * value
    return squares.value.sum().to(F64)


@compiled
def _project(
    values: np.ndarray,
    origin: np.ndarray,
    unit: float,
    alignment: float,
    panels: np.ndarray,
    wide: np.ndarray,
    no_offsets: np.ndarray,
    products: np.ndarray,
    whole: np.ndarray,
    on_axes: np.ndarray,
    squared_norms: np.ndarray,
) -> None:
    axes = on_axes.shape[1]
    for first in range(0, len(values), PRODUCT_ROWS):
        count = min(PRODUCT_ROWS, len(values) - first)
        for slot in range(count):
            squared_norms[first + slot] = _centre(values, first + slot, origin, unit, wide, slot, whole)
        panel = 0
        while panel < len(panels):
            panel += multiply_tile(wide, no_offsets, 0, panels, panel, products, values[first + PRODUCT_ROWS :])
        for slot in range(count):
            row = nonnegative(first + slot)
            explained = _narrow(products, slot, on_axes, row)
            if not whole.shape[1]:
                on_axes[row, axes - 1] = alignment * np.sqrt(max(squared_norms[row] - explained, 0.0))
