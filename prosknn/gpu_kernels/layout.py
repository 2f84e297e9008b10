"""What kernels take. Every field is 8 bytes: an int64, a float64 or the address of a C-contiguous device array.

`code_scan.cu` declares the same structures, and `compiling` reads numba's types from these annotations.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from prosknn.scanning import Leaves

# An address on the host, and a pointer in a kernel.
Float32s = Annotated[Any, "float32"]
Float64s = Annotated[Any, "float64"]
Int32s = Annotated[Any, "int32"]
Int64s = Annotated[Any, "int64"]
Flags = Annotated[Any, "uint8"]

TILE_THREADS = 128  # in a block of a kernel that scans tiles
QUERY_THREADS = 64  # in a block that serves one query: barriers are cheap, and its few survivors fill much of it
CHUNK = 8 * QUERY_THREADS  # survivors that such a block sweeps between barriers
TILE_QUERIES, TILE_ROWS = 32, 4096  # the most that a tile holds
BAND_BYTES = 40 * 1024  # of the 48 KiB of shared memory that any device gives a block
SUMS_PITCH = QUERY_THREADS + 1  # of the ranking's partial sums; odd, so that they fall in different banks
FAR = np.float32(np.inf)

# The int32 columns of a tile: part of a leaf, with some of the queries that visit it.
LEAF, FIRST_CODE, FIRST_ROW, ROWS, FIRST_PAIR, PAIRS, TILE_COLUMNS = range(7)


class Values(NamedTuple):
    """Rows of numbers, in either precision. One address is 0."""

    narrow: Float32s
    wide: Float64s
    is_narrow: int


class DeviceRows(NamedTuple):
    """All the reference rows, or those of one pass: see `prosknn.scanning.Rows`."""

    values: Values
    affine: Float64s
    ids: Int32s
    width: int
    groups: int


class DeviceCodes(NamedTuple):
    """Codes, as in `prosknn.cpu_kernels.codes`, and the queries' points in the same space."""

    tiles: Int32s
    origins: Float32s
    margins: Float32s
    points: Float32s
    dimensions: int  # 0: there are no such codes
    allowance: float


class DeviceQueries(NamedTuple):
    """See `prosknn.scanning.Queries`."""

    values: Values
    points: Float32s
    envelopes: Float32s
    slack: Float64s
    zero: Flags
    excluded: Int32s
    stretch: float
    without_copies: int
    columns: int  # of a point, with its padding


class DeviceNeighbours(NamedTuple):
    squared: Float64s
    ids: Int32s
    k: int


class Metric(NamedTuple):
    estimated: int  # a row's bound stands for its distance
    cosine: int
    warped: int
    channels: int
    length: int
    band: int  # the DTW band's radius
    origin: Float64s  # a DTW point is `(normalised values - origin) * unit`
    unit: float
    kept: float  # the share of a float32 sum that is sure to be no more than the true sum


class Work(NamedTuple):
    """One pass. Each query that takes part has a *slot*."""

    tiles: Int32s
    tile_count: int
    pair_slots: Int32s  # for each pair
    queries: Int32s  # for each slot, the place in `DeviceQueries`
    radii: Float32s  # for each slot


class Survivors(NamedTuple):
    """For each slot, the rows whose lower bound is within its radius, in no order."""

    offsets: Int64s  # a slot has room from its offset to the next
    counts: Int32s  # a count above that room means that the list is incomplete
    bounds: Float32s
    rows: Int32s


def band_lanes(leaves: Leaves, dtype: type) -> tuple[int, int]:
    """How many threads of a block can keep a DTW band in shared memory, and the bytes that they need."""
    each = (2 * leaves.radius + 2 + leaves.channels) * np.dtype(dtype).itemsize
    lanes = min(QUERY_THREADS, BAND_BYTES // each)
    return lanes, lanes * each
