"""The arrays that kernels take. All are C-contiguous, and none is empty."""

from typing import Any, NamedTuple

import numpy as np

DeviceArray = Any

THREADS = 64  # in every block: two warps, so that barriers are cheap and a query's few survivors fill much of it
TILE_ROWS, TILE_QUERIES = 64, 16
CHUNK = 8 * THREADS  # cells that a block sweeps between barriers
PRODUCT_COLUMNS = 8  # after a row's point; two are used, and eight keep the rows on 32-byte boundaries
FAR = np.float32(np.inf)
LARGEST_REACH = float(np.finfo(np.float32).max) / 2  # below FAR


class DeviceRows(NamedTuple):
    """All the reference rows, or those of one pass."""

    points: DeviceArray  # (rows, padded dimensions + PRODUCT_COLUMNS) float32
    values: DeviceArray  # (rows, width) float32 or float64
    affine: DeviceArray  # (rows, 2 * groups) float64: shift, scale, shift, ...; one unused column with 0 groups
    ids: DeviceArray  # (rows,) int32


class Probes(NamedTuple):
    """What the filters know of the queries. Each is (queries, padded dimensions) float32."""

    points: DeviceArray
    lower: DeviceArray  # the envelopes; without DTW, `points` again
    upper: DeviceArray


class DeviceQueries(NamedTuple):
    """What the ranking knows of the queries: see `prosknn.scanning.Queries`."""

    values: DeviceArray
    slack: DeviceArray
    zero: DeviceArray
    excluded: DeviceArray
    stretch: float


class Best(NamedTuple):
    """The queries of one round, each in a *slot*."""

    queries: DeviceArray  # (slots,) int32: places in `Probes` and `DeviceQueries`
    squared: DeviceArray  # (slots, k) float64
    ids: DeviceArray  # (slots, k) int32
    reach: DeviceArray  # (slots,) float32


class Measure(NamedTuple):
    """How distance is measured."""

    cosine: bool
    warped: bool
    channels: int
    length: int
    radius: int
    kept: np.float32  # the share of a float32 sum that is sure to be no more than the true sum


class Pieces(NamedTuple):
    """Leaves, or parts of them, with their queries. A piece's cells lie in the table query after query."""

    first_row: DeviceArray  # (pieces,) int64, as are the next three
    rows: DeviceArray
    first_cell: DeviceArray
    first_tile: DeviceArray
    starts: DeviceArray  # (pieces + 1,) int64: piece i is scanned for `slots[starts[i]:starts[i + 1]]`
    slots: DeviceArray  # int32


class Spans(NamedTuple):
    """The cells of one query and one piece, ordered by slot."""

    first_row: DeviceArray  # (spans,) int64, as are the next two
    rows: DeviceArray
    first_cell: DeviceArray
    slots: DeviceArray  # (spans,) int32
    starts: DeviceArray  # (slots + 1,) int64
