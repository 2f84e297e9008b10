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
from prosknn.scanning import Queries

_WARPING_BLOCKS = 4096  # enough to fill the largest devices


class Shape(NamedTuple):
    tiles: int
    scan_blocks: int  # of `scan_codes`, each of which takes several tiles in turn
    slots: int
    longest: int  # the most survivors that a slot has room for, under DTW
    k: int
    unfilled: bool  # some slots have no k-th distance yet


def launches(reference: Reference, queries: Queries, shape: Shape, at: dict[str, int]) -> Iterator[Launch]:
    """`at` has the address of every array that is on the device. Without the rows' values there, nothing is ranked."""
    work = layout.Work(at["work_tiles"], shape.tiles, at["pair_slots"], at["slot_queries"], at["radii"])
    survivors = layout.Survivors(at["offsets"], at["counts"], at["bounds"], at["survivors"])
    if not reference.warped:
        sketch = layout.DeviceCodes(0, 0, 0, 0, 0, 0.0)
        if reference.sketch and "sketch_points" in at:
            sketch = _codes(at, "sketch_", reference.sketch.codes.origins.shape[1])
        arguments = sketch, _codes(at, "", reference.dimensions), work, survivors, at["coded_queries"]
        yield Launch("scan_codes", shape.scan_blocks, TILE_THREADS, arguments)
    if "values" not in at:
        return

    common = *_measured(reference, queries, at), work, survivors
    best, results = (
        layout.DeviceNeighbours(at[f"{of}_squared"], at[f"{of}_ids"], shape.k) for of in ("best", "result")
    )
    sums = QUERY_THREADS, LANES * layout.SUMS_PITCH * 8
    lanes, shared_bytes = band_lanes(reference.leaves, np.float64) if reference.warped else sums

    def rank(seeds_only: bool) -> Launch:
        return Launch(
            "rank", shape.slots, QUERY_THREADS, (*common, best, results, lanes, int(seeds_only)), shared_bytes
        )

    if reference.warped:
        yield Launch("lb_keogh", shape.tiles, TILE_THREADS, common)
        if shape.unfilled:  # with no radius, every row would be warped to its end
            yield rank(seeds_only=True)
        shares, (narrow_lanes, narrow_bytes) = (
            -(-_WARPING_BLOCKS // shape.slots),
            band_lanes(reference.leaves, np.float32),
        )
        shares = min(shares, -(-shape.longest // layout.CHUNK))
        yield Launch(
            "warp_survivors", shape.slots * shares, QUERY_THREADS, (*common, narrow_lanes, shares), narrow_bytes
        )
    yield rank(seeds_only=False)


def _codes(at: dict[str, int], prefix: str, dimensions: int) -> layout.DeviceCodes:
    tiles, origins, margins, points = (at[prefix + name] for name in ("tiles", "origins", "margins", "points"))
    return layout.DeviceCodes(tiles, origins, margins, points, dimensions, rounding_allowance(dimensions))


def _values(address: int, narrow: bool) -> layout.Values:
    return layout.Values(address, 0, 1) if narrow else layout.Values(0, address, 0)


def _measured(
    reference: Reference, queries: Queries, at: dict[str, int]
) -> tuple[layout.DeviceRows, layout.DeviceQueries, layout.Metric]:
    leaves, rows = reference.leaves, reference.rows
    width, values = rows.values.shape[1], _values(at["values"], rows.values.dtype == np.float32)
    query_values = _values(at["query_values"], queries.narrow_values.shape[1] > 0)
    points, envelopes, slack, zero, excluded = (
        at[name] for name in ("points", "envelopes", "slack", "zero", "excluded")
    )
    alike = float(queries.stretch), int(queries.without_copies), queries.points.shape[1]
    series = int(leaves.channels), width // int(leaves.channels), int(leaves.radius)
    kept = 1 - rounding_allowance(2 * width)  # a warping path has up to twice as many terms as a row
    return (
        layout.DeviceRows(values, at["affine"], at["ids"], width, rows.affine.shape[1]),
        layout.DeviceQueries(query_values, points, envelopes, slack, zero, excluded, *alike),
        layout.Metric(
            int(leaves.metric == "cosine"), int(reference.warped), *series, at.get("origin", 0), reference.unit, kept
        ),
    )
