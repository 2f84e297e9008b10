"""Lower bounds from boxes: the squared gap between a query's intervals and each leaf's."""

import numpy as np

from prosknn.cpu_kernels.keys import LANES
from prosknn.cpu_kernels.target import compiled
from prosknn.cpu_kernels.vector_ir import F32, I32, Emitter, Pointer, Value, Variable, vector_code
from prosknn.scanning import padded, read_only

_TILE_QUERIES = 3


class Boxes:
    """One box per leaf, `low` to `high`, each `(leaves, features)`. An infinite side bounds nothing."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        leaves, features = low.shape
        sides = np.zeros((padded(leaves, LANES), features, 2), np.float32)
        sides[:leaves, :, 0], sides[:leaves, :, 1] = low, high
        self._panels = read_only(np.ascontiguousarray(sides.reshape(-1, LANES, features, 2).transpose(0, 2, 3, 1)))

    def gaps(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """`(queries, padded leaves)` float32, from the leading columns of the queries' float32 intervals."""
        out = np.empty((len(low), len(self._panels) * LANES), np.float32)
        _gaps(read_only(low), read_only(high), self._panels, out)
        return out


@vector_code()
def _tile(
    emit: Emitter, low: Pointer, high: Pointer, first: Value, panels: Pointer, panel: Value, out: Pointer
) -> None:
    numbers = [(first + q).minimum(low.shape[0] - 1) for q in range(_TILE_QUERIES)]
    sums = [Variable(emit.constant(F32, 0, LANES)) for _ in numbers]
    with emit.loop(0, panels.shape[1]) as feature:
        sides = panels.row(panel) + feature * (2 * LANES)
        bottom, top = sides.load(LANES), (sides + LANES).load(LANES)
        for q, total in zip(numbers, sums, strict=True):
            gap = (bottom - (high.row(q) + feature).load()).maximum((low.row(q) + feature).load() - top)
            gap = gap.view(I32).maximum(0).view(F32)  # one instruction, where a float maximum with 0 takes two
            total.value = gap.multiply_add(gap, total.value)
    for q, total in zip(numbers, sums, strict=True):
        (out.row(q) + panel * LANES).store(total.value)


@compiled
def _gaps(low: np.ndarray, high: np.ndarray, panels: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, len(low), _TILE_QUERIES):
        for panel in range(len(panels)):
            _tile(low, high, first, panels, panel, out)
