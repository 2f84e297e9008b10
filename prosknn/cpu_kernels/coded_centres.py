"""Estimated squared distances to many centres, from int8 codes: a third of the cost of float32 on wide points."""

import numpy as np

from prosknn.cpu_kernels.code_filter import GROUP, STRIP_ROWS, bound_strip, encode_query, new_workspace
from prosknn.cpu_kernels.codes import SPARE_TILES, TILE_ROWS, encode_leaf
from prosknn.cpu_kernels.memory import scratch
from prosknn.cpu_kernels.target import compiled, nonnegative
from prosknn.scanning import padded, read_only


class CodedCentres:
    """The centres are coded like the rows of one leaf. With no margins, the scan's bound becomes an estimate."""

    def __init__(self, centres: np.ndarray, offsets: np.ndarray) -> None:
        tiles, origin, _ = encode_leaf(centres, centres.shape[1])
        self._tiles = read_only(np.ascontiguousarray(np.pad(tiles, [(0, SPARE_TILES), (0, 0), (0, 0)])))
        self._origin = read_only(origin[None])
        self._offsets = read_only(np.pad(offsets, (0, padded(len(offsets), TILE_ROWS) - len(offsets))))

    def distances(self, points: np.ndarray) -> np.ndarray:
        """`(points, padded centres)` float32, each with its centre's offset added."""
        out, no_margins = scratch((len(points), len(self._offsets)), np.float32), np.zeros((1, 2), np.float32)
        _estimate(points, self._tiles, self._origin, no_margins, self._offsets, *new_workspace(points.shape[1]), out)
        return out


@compiled
def _estimate(
    points: np.ndarray,
    tiles: np.ndarray,
    origin: np.ndarray,
    margins: np.ndarray,
    offsets: np.ndarray,
    group: np.ndarray,
    terms: np.ndarray,
    bounds: np.ndarray,
    out: np.ndarray,
) -> None:
    for first in range(0, len(points), GROUP):
        members = min(GROUP, len(points) - first)
        for slot in range(members):
            encode_query(points, first + slot, origin, margins, 0, np.float32(0), group, terms, slot)
        for strip in range(0, len(offsets), STRIP_ROWS):
            count = min(STRIP_ROWS, len(offsets) - strip)
            # Always a whole group: one compiled size is enough, and the stale slots go unread.
            bound_strip(tiles, strip // TILE_ROWS, count, points.shape[1] // 4, group, terms, GROUP, bounds)
            for slot in range(members):
                estimates, added = out[nonnegative(first + slot), strip:], offsets[strip:]
                for centre in range(count):
                    estimates[centre] = bounds[slot, centre] + added[centre]
