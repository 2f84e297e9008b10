"""Lower bounds from boxes: the squared gap between a query's intervals and each leaf's."""

from typing import NamedTuple, Self

import numpy as np
from numba import types

from prosknn.cpu_kernels.keys import LANES
from prosknn.cpu_kernels.target import compiled
from prosknn.cpu_kernels.vector_ir import F32, I32, Emitter, Pointer, Value, Variable, vector_code
from prosknn.scanning import padded, read_only

_TILE_QUERIES = 3


class Intervals(NamedTuple):
    """The queries' side of a bound: each `(queries, features or more)` float32."""

    low: np.ndarray
    high: np.ndarray


class Boxes(NamedTuple):
    """One box per leaf, laid out twice: to bound 16 leaves at once, and one alone. An infinite side bounds nothing."""

    panels: np.ndarray  # (padded leaves / 16, features, 2, 16) float32
    sides: np.ndarray  # (padded leaves, 2, features) float32

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray) -> Self:
        leaves, features = low.shape
        sides = np.zeros((padded(leaves, LANES), 2, features), np.float32)
        sides[:leaves, 0], sides[:leaves, 1] = low, high
        panels = np.ascontiguousarray(sides.reshape(len(sides) // LANES, LANES, 2, features).transpose(0, 3, 2, 1))
        return cls(read_only(panels), read_only(sides))

    def gaps(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """`(queries, padded leaves)` float32: every bound at once."""
        out = np.empty((len(low), len(self.sides)), np.float32)
        _gaps(read_only(low), read_only(high), self.panels, out)
        return out


def _add_gap(total: Variable, bottom: Value, top: Value, low: Value, high: Value) -> None:
    gap = (bottom - high).maximum(low - top)
    gap = gap.view(I32).maximum(0).view(F32)  # one instruction, where a float maximum with 0 takes two
    total.value = gap.multiply_add(gap, total.value)


def _panel_gaps(
    emit: Emitter, low: Pointer, high: Pointer, numbers: list[Value], panels: Pointer, panel: Value
) -> list[Value]:
    sums = [Variable(emit.constant(F32, 0, LANES)) for _ in numbers]
    with emit.loop(0, panels.shape[1]) as feature:
        sides = panels.row(panel) + feature * (2 * LANES)
        bottom, top = sides.load(LANES), (sides + LANES).load(LANES)
        for q, total in zip(numbers, sums, strict=True):
            _add_gap(total, bottom, top, (low.row(q) + feature).load(), (high.row(q) + feature).load())
    return [total.value for total in sums]


@vector_code(types.int64)
def panel_within(
    emit: Emitter, low: Pointer, high: Pointer, q: Value, panels: Pointer, panel: Value, limit: Value
) -> Value:
    """A bit for each of a panel's leaves whose bound is within `limit`."""
    return (_panel_gaps(emit, low, high, [q], panels, panel)[0] <= limit).mask()


@vector_code(types.float32)
def leaf_gap(emit: Emitter, low: Pointer, high: Pointer, q: Value, sides: Pointer, leaf: Value) -> Value:
    features, total = sides.shape[2], Variable(emit.constant(F32, 0, LANES))
    places = (sides.row(leaf), sides.row(leaf) + features, low.row(q), high.row(q))
    emit.sweep(features, LANES, lambda at, mask: _add_gap(total, *((place + at).load(LANES, mask) for place in places)))
    return total.value.sum()


@vector_code()
def _tile(
    emit: Emitter, low: Pointer, high: Pointer, first: Value, panels: Pointer, panel: Value, out: Pointer
) -> None:
    numbers = [(first + q).minimum(low.shape[0] - 1) for q in range(_TILE_QUERIES)]
    for q, gaps in zip(numbers, _panel_gaps(emit, low, high, numbers, panels, panel), strict=True):
        (out.row(q) + panel * LANES).store(gaps)


@compiled
def _gaps(low: np.ndarray, high: np.ndarray, panels: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, len(low), _TILE_QUERIES):
        for panel in range(len(panels)):
            _tile(low, high, first, panels, panel, out)
