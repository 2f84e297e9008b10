"""The kernels that a pass launches, however many queries and leaves it holds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from prosknn.cpu_kernels.codes import rounding_allowance
from prosknn.cpu_kernels.exact import LANES
from prosknn.gpu_kernels import layout
from prosknn.gpu_kernels.device import Launch
from prosknn.gpu_kernels.layout import QUERY_THREADS, TILE_THREADS, band_lanes
from prosknn.gpu_kernels.residency import Reference
from prosknn.scanning import EXACT, SKETCH, Queries

_NO_CODES = layout.DeviceCodes(0, 0, 0, 0, 0, 0.0)
_WARPING_BLOCKS = 4096  # enough to fill the largest devices


class Shape(NamedTuple):
    tiles: int
    scan_blocks: int  # of `scan_codes`, each of which takes several tiles in turn
    slots: int
    longest: int  # the most survivors that a slot has room for, under DTW
    k: int
    unfilled: bool  # some slots have no k-th distance yet


def launches(reference: Reference, queries: Queries, shape: Shape, at: dict[str, int]) -> Iterator[Launch]:
    """`at` has the address of every array that is on the device. With no room there for results, nothing is ranked."""
    work = layout.Work(at["work_tiles"], shape.tiles, at["pair_slots"], at["slot_queries"], at["radii"])
    survivors = layout.Survivors(at["offsets"], at["counts"], at["bounds"], at["survivors"])
    if not reference.warped:
        arguments = *_codes(reference, queries.precision, at), work, survivors, at["coded_queries"]
        yield Launch("scan_codes", shape.scan_blocks, TILE_THREADS, arguments)
    if "result_ids" not in at:
        return

    common = _rows(reference, at), _queries(queries, at), _metric(reference, queries.precision, at), work, survivors
    best = [layout.DeviceNeighbours(at[f"{of}_squared"], at[f"{of}_ids"], shape.k) for of in ("best", "result")]
    sums = QUERY_THREADS, LANES * layout.SUMS_PITCH * 8
    lanes, shared = band_lanes(reference.leaves, np.float64) if reference.warped else sums

    def rank(seeds_only: bool) -> Launch:
        return Launch("rank", shape.slots, QUERY_THREADS, (*common, *best, lanes, int(seeds_only)), shared)

    if reference.warped:
        yield Launch("lb_keogh", shape.tiles, TILE_THREADS, common)
        if shape.unfilled:  # with no radius, every row would be warped to its end
            yield rank(seeds_only=True)
        shares = min(-(-_WARPING_BLOCKS // shape.slots), -(-shape.longest // layout.CHUNK))
        bands, band_bytes = band_lanes(reference.leaves, np.float32)
        yield Launch("warp_survivors", shape.slots * shares, QUERY_THREADS, (*common, bands, shares), band_bytes)
    yield rank(seeds_only=False)


def _codes(reference: Reference, precision: int, at: dict[str, int]) -> tuple[layout.DeviceCodes, layout.DeviceCodes]:
    """Any that are tried first, and those that decide."""

    def codes(prefix: str, points: int) -> layout.DeviceCodes:
        dimensions = reference.sketch.codes.origins.shape[1] if prefix and reference.sketch else reference.dimensions
        margins, allowance = (at[prefix + "margins"], rounding_allowance(dimensions)) if precision == EXACT else (0, 0)
        return layout.DeviceCodes(at[prefix + "tiles"], at[prefix + "origins"], margins, points, dimensions, allowance)

    first = codes("sketch_", at["sketch_points"]) if "sketch_points" in at else _NO_CODES
    return first, codes("sketch_" if precision == SKETCH else "", at["points"])


def _values(address: int, narrow: bool) -> layout.Values:
    return layout.Values(address, 0, 1) if narrow else layout.Values(0, address, 0)


def _rows(reference: Reference, at: dict[str, int]) -> layout.DeviceRows:
    rows = reference.rows
    values = _values(at.get("values", 0), rows.values.dtype == np.float32)
    return layout.DeviceRows(values, at.get("affine", 0), at["ids"], rows.values.shape[1], rows.affine.shape[1])


def _queries(queries: Queries, at: dict[str, int]) -> layout.DeviceQueries:
    values = _values(at.get("query_values", 0), queries.narrow_values.shape[1] > 0)
    alike = float(queries.stretch), int(queries.without_copies), queries.points.shape[1]
    return layout.DeviceQueries(values, at["points"], at["envelopes"], at["slack"], at["zero"], at["excluded"], *alike)


def _metric(reference: Reference, precision: int, at: dict[str, int]) -> layout.Metric:
    leaves, width = reference.leaves, reference.rows.values.shape[1]
    kind = int(precision != EXACT), int(leaves.metric == "cosine"), int(reference.warped)
    series = int(leaves.channels), width // int(leaves.channels), int(leaves.radius)
    kept = 1 - rounding_allowance(2 * width)  # a warping path has up to twice as many terms as a row
    return layout.Metric(*kind, *series, at.get("origin", 0), float(reference.unit), kept)
