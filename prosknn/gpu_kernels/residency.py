"""Which of a model's arrays stay on the device, and streaming the leaves of a model that does not fit."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from prosknn.cpu_kernels.codes import Codes, tile_starts
from prosknn.cpu_kernels.scanner import Sketch
from prosknn.scanning import Leaves

_RESIDENT_SHARE = 0.8  # of the free memory
_LARGEST_WORKSPACE, _SMALLEST_WORKSPACE = 2**27, 2**12
_WORKSPACES = 16  # for the passes under way, and for the blocks of queries that stay
_RESIDENT_RATIO = 1024  # a model that leaves a workspace this many times smaller than itself should give way


class Residency(IntEnum):
    NOTHING = 0  # leaves are streamed
    CODES = 1  # exact ranking is left to the host
    EVERYTHING = 2


class Budget(NamedTuple):
    residency: Residency
    workspace: int  # bytes for each of a pass's survivors, queries and streamed leaves


class Gather(NamedTuple):
    """`array[rows]`, to be copied only once."""

    array: np.ndarray
    rows: np.ndarray

    @property
    def nbytes(self) -> int:
        return len(self.rows) * self.array[:1].nbytes


Inputs = dict[str, np.ndarray | Gather]


class Reference:
    """A model's arrays, as they lie on the host. Under DTW there are no codes, and the rows filter themselves."""

    def __init__(
        self,
        leaves: Leaves,
        codes: Codes | None,
        dimensions: int,
        sketch: Sketch | None,
        origin: np.ndarray,
        unit: float,
    ) -> None:
        self.leaves, self.dimensions, self.sketch, self.unit = leaves, dimensions, sketch, unit
        self.rows, self.warped = leaves.rows, leaves.metric == "dtw"
        self._rows = {"values": self.rows.values, "affine": self.rows.affine, "ids": self.rows.ids}
        self._codes = codes._asdict() if codes else {}
        self._sketch = {f"sketch_{name}": array for name, array in sketch.codes._asdict().items()} if sketch else {}
        self._origin = {"origin": origin} if self.warped else {}
        starts = self.rows.leaf_starts
        self._tile_starts = tile_starts(starts)
        # For each leaf: where a kernel finds its centre, its first tile of codes and its first row.
        self.places = np.column_stack([np.arange(len(starts) - 1), self._tile_starts[:-1], starts[:-1]])
        streamed = self._rows if self.warped else self._codes
        self.streamed_row_bytes = sum(array.nbytes for array in streamed.values()) / len(self.rows.ids)

    def resident(self, residency: Residency) -> dict[str, np.ndarray]:
        codes = self._codes | self._sketch | {"ids": self.rows.ids} if residency >= Residency.CODES else {}
        return self._origin | codes | (self._rows if residency == Residency.EVERYTHING else {})

    def streamed(self, leaves: np.ndarray, sketch: bool) -> tuple[np.ndarray, Inputs]:
        """The `places` of these leaves when they lie end to end, and their arrays."""
        places = self.places.copy()
        if self.warped:
            places[leaves, 2], rows = _runs(self.rows.leaf_starts, leaves)
            return places, {name: Gather(array, rows) for name, array in self._rows.items()}
        places[leaves, 0] = np.arange(len(leaves))
        places[leaves, 1], tiles = _runs(self._tile_starts, leaves)
        tiles = np.append(tiles, 0)  # the kernel may read a word past the last
        codes = (self._sketch if sketch else self._codes).items()
        return places, {name: Gather(array, tiles if name.endswith("tiles") else leaves) for name, array in codes}

    def budget(self, free: int, most: Residency = Residency.EVERYTHING) -> Budget:
        """The most that may stay in `free` bytes."""
        options = (Residency.EVERYTHING,) if self.warped else (Residency.EVERYTHING, Residency.CODES)
        fitting = (one for one in options if one <= most and self._size(one) <= _RESIDENT_SHARE * free)
        residency = next(fitting, Residency.NOTHING)
        workspace = (free - self._size(residency)) // _WORKSPACES
        return Budget(residency, min(max(workspace, _SMALLEST_WORKSPACE), _LARGEST_WORKSPACE))

    def halved(self, budget: Budget) -> Budget | None:
        """None if that would leave too little to work with."""
        smallest = max(_SMALLEST_WORKSPACE, self._size(budget.residency) // _RESIDENT_RATIO)
        return budget._replace(workspace=budget.workspace // 2) if budget.workspace // 2 >= smallest else None

    def _size(self, residency: Residency) -> int:
        return sum(array.nbytes for array in self.resident(residency).values())


def _runs(starts: np.ndarray, leaves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each leaf begins when only these lie end to end, and what is taken to lay them so."""
    sizes = starts[leaves + 1] - starts[leaves]
    firsts = np.cumsum(sizes) - sizes
    return firsts, np.arange(sizes.sum()) + np.repeat(starts[leaves] - firsts, sizes)
