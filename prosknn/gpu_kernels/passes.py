"""Scanning one round's passes: what goes up, what is launched and what comes down."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from prosknn.gpu_kernels import filters, ranking
from prosknn.gpu_kernels.device import Device
from prosknn.gpu_kernels.layout import (
    LARGEST_REACH,
    THREADS,
    Best,
    DeviceArray,
    DeviceQueries,
    DeviceRows,
    Measure,
    Pieces,
    Probes,
    Spans,
)
from prosknn.gpu_kernels.planning import Pass
from prosknn.gpu_kernels.products import extended_queries
from prosknn.scanning import Neighbours, Queries

_WARPING_BLOCKS = 4096  # enough to fill the largest devices; more would only need more scratch


class Uploaded(NamedTuple):
    probes: Probes
    queries: DeviceQueries


def upload_queries(device: Device, queries: Queries, chosen: np.ndarray | slice) -> Uploaded:
    points = device.upload(queries.points[chosen])
    lower = upper = points
    if queries.envelopes.size:
        lower, upper = (device.upload(queries.envelopes[chosen, side]) for side in range(2))
    exact = (device.upload(array[chosen]) for array in (queries.values, queries.slack, queries.zero, queries.excluded))
    return Uploaded(Probes(points, lower, upper), DeviceQueries._make((*exact, float(queries.stretch))))


def upload_best(device: Device, queries: Queries, best: Neighbours, chosen: np.ndarray, places: np.ndarray) -> Best:
    with np.errstate(over="ignore"):
        reach = np.minimum(best.squared[chosen, -1] * queries.stretch + queries.slack[chosen], LARGEST_REACH)
    arrays = (places.astype(np.int32), best.squared[chosen], best.ids[chosen], reach.astype(np.float32))
    return Best(*map(device.upload, arrays))


def run_passes(
    device: Device,
    passes: Sequence[Pass],
    rows_of: Callable[[Pass], DeviceRows],
    uploaded: Uploaded,
    points: Callable[[], np.ndarray],
    best: Best,
    measure: Measure,
    workspace: int,
) -> None:
    """Bring `best` up to date: two launches a pass, or three under DTW. `points` gives those of the slots."""
    # A power of two, so that the pool can hand the same memory out again in later rounds.
    table = device.empty((1 << (max(one.cells for one in passes) - 1).bit_length(),), np.float32)
    factors = device.upload(extended_queries(points())) if passes[0].product_rows else None
    for one in passes:
        rows, spans = rows_of(one), Spans(*map(device.upload, one.spans))
        if one.product_rows:
            device.multiply(factors, rows.points[one.product_rows], table)
        else:
            pieces = Pieces(*map(device.upload, one.pieces))
            device.launch(
                filters.bound_tiles, one.tiles, rows.points, uploaded.probes, best.queries, pieces, measure, table
            )
        if measure.warped:
            blocks, bands = _bands(device, measure, len(one.spans.rows), np.float32, workspace)
            arguments = (rows.points, uploaded.probes, best.queries, best.reach, spans, measure, table, bands)
            device.launch(filters.bound_warped, blocks, *arguments)
        blocks, bands = _bands(device, measure, best.queries.shape[0], np.float64, workspace)
        device.launch(ranking.rank, blocks, rows, uploaded.queries, spans, measure, table, best, bands)
        del rows  # streamed rows go back to the pool before the next are loaded


def _bands(device: Device, measure: Measure, tasks: int, dtype: type, workspace: int) -> tuple[int, DeviceArray]:
    """How many blocks share the tasks, and a column for each of their threads to keep its DTW band in."""
    if not measure.warped:
        return tasks, device.empty((1, 1), dtype)
    height = 2 * measure.radius + 2
    blocks = max(1, min(tasks, _WARPING_BLOCKS, workspace // (2 * height * THREADS * np.dtype(dtype).itemsize)))
    return blocks, device.empty((height, blocks * THREADS), dtype)
