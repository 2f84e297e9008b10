"""The reference rows in their leaves, with the index and codes over them. It has no labels and never changes."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from prosknn.cpu_kernels.codes import SPARE_TILES, TILE_ROWS, Codes, encode_leaf, tile_starts, tile_words
from prosknn.cpu_kernels.scanner import Sketch
from prosknn.index.axes import LEADING_AXES
from prosknn.index.centres import Centres, Ordering
from prosknn.index.dstree import DSTreeIndex
from prosknn.index.interface import Index
from prosknn.index.isax import ISaxIndex
from prosknn.index.kmeans import KMeansIndex
from prosknn.index.space import Space, Transformed
from prosknn.limits import MAX_ROWS
from prosknn.scanning import EXACT, POINT_PADDING, SKETCH, Leaves, Rows, read_only
from prosknn.storage.directory import Stored, expect, require

INDEX_TYPES: dict[str, type[Index]] = {"kmeans": KMeansIndex, "dstree": DSTreeIndex, "isax": ISaxIndex}
_INDEX_PREFIX, _SKETCH_PREFIX = "index_", "sketch_"
TILED = ("tiles", _SKETCH_PREFIX + "tiles")  # arrays in which each leaf has a run of tiles


class Collection:
    def __init__(
        self,
        space: Space,
        index_name: str,
        arrays: Mapping[str, np.ndarray],
        numbered: int,
        ordering: Ordering,
        sketch_ordering: Ordering | None = None,
    ) -> None:
        """`numbered` counts the row numbers given out so far. Those of removed rows are never used again."""
        self.space, self.index_name, self.numbered = space, index_name, numbered
        self.ordering, self.sketch_ordering = ordering, sketch_ordering or Ordering()
        self.arrays = {name: read_only(array) for name, array in arrays.items()}
        self.rows = Rows(*(self.arrays[name] for name in Rows._fields))
        self.n_rows, self.n_leaves = len(self.rows.ids), len(self.rows.leaf_starts) - 1
        summaries = {name.removeprefix(_INDEX_PREFIX): array for name, array in self.arrays.items()}
        self.index, self.centres = INDEX_TYPES[index_name](space, summaries), self.centres_under(ordering)
        self.scanners: dict[Any, Any] = {}  # what `search.devices` keeps for each device, made on first use

    def centres_under(self, ordering: Ordering, precision: int = EXACT) -> Centres:
        centres = self.arrays[_SKETCH_PREFIX + "origins" if precision == SKETCH else "index_centre"]
        return Centres(self.space, centres, self.arrays["index_spread"], ordering)

    @cached_property
    def positions(self) -> np.ndarray:
        """Where the row with each number lies, or -1 if it was removed."""
        positions = np.full(self.numbered, -1, np.int32)
        positions[self.rows.ids] = np.arange(self.n_rows, dtype=np.int32)
        return read_only(positions)

    @property
    def numbers(self) -> np.ndarray:
        """Of the rows that are left, ascending."""
        return np.flatnonzero(self.positions >= 0)

    @property
    def members(self) -> list[np.ndarray]:
        """The row numbers in each leaf."""
        return np.split(self.rows.ids, self.rows.leaf_starts[1:-1])

    @cached_property
    def sketch_centres(self) -> Centres:
        return self.centres_under(self.sketch_ordering, SKETCH)

    @property
    def leaves(self) -> Leaves:
        return Leaves(self.rows, self.space.metric, self.space.channels, self.space.radius)

    @property
    def codes(self) -> Codes:
        return Codes(*(self.arrays[name] for name in Codes._fields))

    @property
    def sketch(self) -> Sketch | None:
        if not self.space.sketched:
            return None
        return Sketch(self.space.sketch, Codes(*(self.arrays[_SKETCH_PREFIX + name] for name in Codes._fields)))

    @property
    def row_cost(self) -> float:
        """The work of scanning one row for one query, in int8 multiply-adds, of which a core does 10^11 a second."""
        if self.space.metric == "dtw":
            return 4.0 * self.space.width * (2 * self.space.radius + 1) + 16 * self.space.width
        return self.space.dimensions + 32.0

    def stored(self) -> Stored:
        space = self.space
        metadata = {"row_shape": space.row_shape, "metric": space.metric, "znorm": space.znorm, "radius": space.radius}
        metadata |= {"unit": space.unit, "projected": space.projected, "index": self.index_name}
        metadata |= {
            "sketched": space.sketched,
            "alignment": space.alignment,
            "numbered": self.numbered,
            **self.ordering._asdict(),
            "sketch_ordering": list(self.sketch_ordering),
        }
        return Stored({"collection": metadata}, {**self.arrays, "origin": space.origin, "axes": space.axes})

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        """Check every size and offset that a kernel will index with, as the kernels check nothing."""
        metadata, arrays = stored.metadata["collection"], stored.arrays
        space, index_name = _restore_space(metadata, arrays), metadata["index"]
        require(index_name in INDEX_TYPES, f"its index, {index_name!r}, is unknown")
        saved = (metadata["spread_weight"], metadata["coded"]), metadata["sketch_ordering"]
        orderings = [Ordering(float(weight), bool(coded)) for weight, coded in saved]
        require(all(0 <= weight <= 1 for weight, _ in orderings), "its visit order is out of range")
        starts = expect(arrays, "leaf_starts", (None,), np.int64)
        require(len(starts) > 1 and starts[0] == 0 and (starts[1:] > starts[:-1]).all(), "its leaves overlap")
        leaves, narrow = len(starts) - 1, arrays["values"].dtype == np.float32
        kinds = row_arrays(space, starts, np.dtype(np.float32 if narrow else np.float64))
        split_state = expect(arrays, "split_state", (leaves, None), np.int32)
        example = leaf_summary(
            space, index_name, space.transform(np.zeros((1, space.width), np.float32)), split_state[0]
        )
        kinds = {name: ((leaves, *array.shape), array.dtype) for name, array in example.items()} | kinds
        checked = {name: expect(arrays, name, *kind) for name, kind in kinds.items()}
        ids, numbered = checked["ids"], int(metadata.get("numbered", starts[-1]))
        require(ids.min() >= 0 and ids.max() < numbered <= MAX_ROWS, "its row numbers are out of range")
        seen = np.zeros(numbered, np.bool_)
        seen[ids] = True
        require(np.count_nonzero(seen) == len(ids), "its row numbers repeat")
        checked |= {"leaf_starts": starts, "split_state": split_state}
        return cls(space, index_name, checked, numbered, *orderings)


def row_arrays(space: Space, leaf_starts: np.ndarray, dtype: np.dtype) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
    """The shape and type of each array that grows with the rows."""
    rows = int(leaf_starts[-1])
    kinds: dict[str, tuple[tuple[int, ...], np.dtype]] = {
        "values": ((rows, space.width), dtype),
        "affine": ((rows, space.groups, 2), np.dtype(np.float64)),
        "ids": ((rows,), np.dtype(np.int32)),
    }
    if space.metric != "dtw":
        tiles = int(tile_starts(leaf_starts)[-1]) + SPARE_TILES
        kinds["tiles"] = ((tiles, tile_words(space.dimensions), TILE_ROWS), np.dtype(np.int32))
        if space.sketched:
            kinds[_SKETCH_PREFIX + "tiles"] = ((tiles, tile_words(space.axes.shape[1]), TILE_ROWS), np.dtype(np.int32))
    return kinds


def leaf_summary(space: Space, index_name: str, leaf: Transformed, split_state: np.ndarray) -> dict[str, np.ndarray]:
    """One leaf's share of the index's arrays and of the codes."""
    summary = Centres.summarise(leaf) | INDEX_TYPES[index_name].summarise(space, leaf, split_state)
    arrays = {_INDEX_PREFIX + name: array for name, array in summary.items()}
    if space.metric != "dtw":
        arrays |= dict(zip(Codes._fields, encode_leaf(leaf.points, space.dimensions), strict=True))
        if space.sketched:
            codes = encode_leaf(space.sketch.shortened(leaf.points)[0], space.axes.shape[1])
            arrays |= {_SKETCH_PREFIX + name: array for name, array in zip(Codes._fields, codes, strict=True)}
    return arrays


def _restore_space(metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Space:
    row_shape, radius, unit = tuple(map(int, metadata["row_shape"])), int(metadata["radius"]), float(metadata["unit"])
    require(len(row_shape) in (1, 2) and min(row_shape) > 0, f"its rows cannot have shape {row_shape}")
    require(0 <= radius < row_shape[-1] and 0 < unit < math.inf, "its band or scale is out of range")
    width = math.prod(row_shape)
    origin, axes = expect(arrays, "origin", (width,), np.float64), expect(arrays, "axes", (width, None), np.float64)
    require(axes.shape[1] >= LEADING_AXES and axes.shape[1] % POINT_PADDING == 0, "its axes are incomplete")
    projected, sketched = bool(metadata["projected"]), bool(metadata["sketched"])
    require(not sketched or (not projected and axes.shape[1] <= width), "its sketch does not fit its points")
    require(0 <= (alignment := float(metadata.get("alignment", 1))) <= 1, "its alignment is out of range")
    metric, znorm = metadata["metric"], bool(metadata["znorm"])
    return Space(row_shape, metric, znorm, radius, origin, unit, axes, projected, sketched, alignment)
