"""One row step of DTW, in either precision, with the band in shared memory.

A thread has a column of `cells`, whose entries lie `lanes` apart. At `i - j + band` it holds the cell of query step
i for the latest row step j. After those `2 * band + 2` entries come the row's values at step j, one per channel.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from prosknn.gpu_kernels.device_code.values import device_function
from prosknn.gpu_kernels.layout import Metric


@device_function
def open_band(cells: Any, lanes: int, metric: Metric) -> None:
    for place in range(2 * metric.band + 2):
        cells[place * lanes + cuda.threadIdx.x] = 0 if place == metric.band else np.inf


@device_function
def last_cell(cells: Any, lanes: int, metric: Metric) -> Any:
    return cells[metric.band * lanes + cuda.threadIdx.x]


@device_function
def value_place(lanes: int, metric: Metric, channel: int) -> np.uintp:
    return np.uintp((2 * metric.band + 2 + channel) * lanes + cuda.threadIdx.x)


def advancing(square: Callable[[Any], Any], far: Any) -> Callable[..., Any]:
    """A device function that moves the band on to row step j, and returns its cheapest cell."""

    @device_function
    def sweep(cells: Any, lanes: int, metric: Metric, channels: int, queries: Any, query: int, j: int) -> Any:
        first, stop = max(0, j - metric.band), min(metric.length, j + metric.band + 1)
        # Unsigned, as numba would otherwise test each index for a minus sign.
        at, pitch = np.uintp((first - j + metric.band) * lanes + cuda.threadIdx.x), np.uintp(lanes)
        value, diagonal, cell, cheapest = cells[value_place(lanes, metric, 0)], cells[at], far, far
        for i in range(query + first, query + stop):
            cost = square(value - queries[i])
            for channel in range(1, channels):
                cost += square(cells[value_place(lanes, metric, channel)] - queries[i + channel * metric.length])
            above = cells[at + pitch]
            cell = cost + min(min(diagonal, above), cell)
            cells[at] = cell
            diagonal, cheapest, at = above, min(cheapest, cell), at + pitch
        return cheapest

    @device_function
    def advance(cells: Any, lanes: int, metric: Metric, queries: Any, query: int, j: int) -> Any:
        if metric.channels == 1:  # compiled apart, with no loop over channels
            return sweep(cells, lanes, metric, 1, queries, query, j)
        return sweep(cells, lanes, metric, metric.channels, queries, query, j)

    return advance
