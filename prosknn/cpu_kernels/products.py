"""Rows times a fixed matrix.

BLAS would do, except that its rounding depends on a row's place in the batch, which would let a query's visit
order depend on the other queries, and that it brings threads of its own.
"""

import numpy as np
from numba import types

from prosknn.cpu_kernels.memory import aligned_zeros, scratch
from prosknn.cpu_kernels.target import FEATURES, compiled
from prosknn.cpu_kernels.vector_ir import F32, Emitter, Pointer, Value, Variable, vector_code
from prosknn.scanning import padded, read_only

_PANEL_BYTES = 64
PRODUCT_ROWS = 8 if "avx512f" in FEATURES else 6 if FEATURES & {"avx", "neon"} else 3  # sums that fit in registers
_PANELS = 3 if "avx512f" in FEATURES else 1  # likewise
_BLOCK_ROWS = 8 * PRODUCT_ROWS  # rows that share a panel while it is in the cache


class Matrix:
    """`rows @ matrix + offsets`. Columns are padded with zeros to `columns`, a multiple of 16."""

    def __init__(self, matrix: np.ndarray, offsets: np.ndarray | None = None) -> None:
        depth, used = matrix.shape
        self.columns = padded(used, 16)
        lanes = _PANEL_BYTES // matrix.itemsize
        table = np.zeros((depth + 1, self.columns), matrix.dtype)
        table[:depth, :used] = matrix
        table[depth, :used] = 0 if offsets is None else offsets
        panels = aligned_zeros((self.columns // lanes, depth + 1, lanes), matrix.dtype)
        panels[:] = table.reshape(depth + 1, -1, lanes).transpose(1, 0, 2)
        self.panels = read_only(panels)

    def apply(self, rows: np.ndarray, row_offsets: np.ndarray | None = None) -> np.ndarray:
        """Multiply in the matrix's precision, and add `row_offsets[i]` to all of row i."""
        dtype = self.panels.dtype
        out = scratch((len(rows), self.columns), dtype)
        offsets = np.zeros(len(rows), dtype) if row_offsets is None else row_offsets.astype(dtype)
        _multiply(read_only(rows), offsets, self.panels, out)
        return out


@vector_code(types.int64)
def multiply_tile(
    emit: Emitter,
    rows: Pointer,
    offsets: Pointer,
    first: Value,
    panels: Pointer,
    panel: Value,
    out: Pointer,
    ahead: Pointer,
) -> Value:
    """Multiply by as many panels from `panel` on as the registers hold, and return how many.

    Meanwhile a tile of float32 rows is fetched from `ahead`.
    """
    left = panels.shape[0] - panel
    taken = left.minimum(_PANELS).where(left.differs(_PANELS + 1), (_PANELS + 1) // 2)  # a lone panel is slow
    for count in range(1, _PANELS + 1):
        with emit.when(taken.equals(count)):
            _multiply_panels(emit, rows, offsets, first, panels, [panel + at for at in range(count)], out, ahead)
    return taken


def _multiply_panels(
    emit: Emitter,
    rows: Pointer,
    offsets: Pointer,
    first: Value,
    panels: Pointer,
    chosen: list[Value],
    out: Pointer,
    ahead: Pointer,
) -> None:
    lanes, depth = _PANEL_BYTES // (4 if panels.element == F32 else 8), panels.shape[1] - 1
    # Past the last row, the tile repeats it.
    numbers = [(first + row).minimum(rows.shape[0] - 1) for row in range(PRODUCT_ROWS)]

    def columns(at: Value) -> list[Value]:
        return [(panels.row(panel) + at * lanes).load(lanes) for panel in chosen]

    sums = [[Variable(column + (offsets + row).load()) for column in columns(depth)] for row in numbers]
    with emit.loop(0, depth) as at:
        (ahead.view(F32) + at * PRODUCT_ROWS).prefetch()
        loaded = columns(at)
        for row, totals in zip(numbers, sums, strict=True):
            factor = (rows.row(row) + at).load().to(panels.element)
            for column, total in zip(loaded, totals, strict=True):
                total.value = column.multiply_add(factor, total.value)
    for row, totals in zip(numbers, sums, strict=True):
        for panel, total in zip(chosen, totals, strict=True):
            (out.row(row) + panel * lanes).store(total.value)


@compiled
def _multiply(rows: np.ndarray, offsets: np.ndarray, panels: np.ndarray, out: np.ndarray) -> None:
    for block in range(0, len(rows), _BLOCK_ROWS):
        panel = 0
        while panel < len(panels):
            for first in range(block, min(block + _BLOCK_ROWS, len(rows)), PRODUCT_ROWS):
                taken = multiply_tile(rows, offsets, first, panels, panel, out, rows[first + PRODUCT_ROWS :])
            panel += taken
