"""Summaries of a series by segments: PAA keeps their means, and EAPCA their deviations too.

Each is multiplied by the root of its segment's length. The plain squared distance between two summaries is then
never above the squared distance between the series.
"""

import numpy as np

from prosknn.cpu_kernels.target import compiled, inlined
from prosknn.scanning import read_only


def paa(series: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """`(rows, segments)` float32. `series` is float32, and `segments` holds each one's start and stop."""
    out = np.empty((len(series), len(segments)), np.float32)
    _paa(read_only(series), read_only(segments), out)
    return out


def eapca(series: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """`(rows, 2, segments)` float32: means, deviations. Segments 2i + 1 and 2i + 2 must be the halves of segment i."""
    out = np.empty((len(series), 2, len(segments)), np.float32)
    _eapca(read_only(series), read_only(segments), np.empty((2, len(segments))), out)
    return out


@inlined
def _mean(series: np.ndarray, row: int, start: int, stop: int) -> float:
    total = 0.0
    for column in range(start, stop):
        total += series[row, np.uintp(column)]
    return total / max(stop - start, 1)


@compiled
def _paa(series: np.ndarray, segments: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(series)):
        for segment in range(len(segments)):
            start, stop = segments[segment, 0], segments[segment, 1]
            out[row, segment] = _mean(series, row, start, stop) * np.sqrt(stop - start)


@compiled
def _eapca(series: np.ndarray, segments: np.ndarray, moments: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(series)):
        for segment in range(len(segments) - 1, -1, -1):
            start, stop, left = segments[segment, 0], segments[segment, 1], 2 * segment + 1
            if left < len(segments):
                share = (stop - segments[left, 1]) / max(stop - start, 1)  # of the right half
                step = moments[0, left + 1] - moments[0, left]
                mean = moments[0, left] + step * share
                squares = moments[1, left] + moments[1, left + 1] + step * step * share * (segments[left, 1] - start)
            else:
                mean, squares = _mean(series, row, start, stop), 0.0
                for column in range(start, stop):
                    squares += (series[row, np.uintp(column)] - mean) ** 2
            moments[0, segment], moments[1, segment] = mean, squares
            out[row, 0, segment], out[row, 1, segment] = mean * np.sqrt(stop - start), np.sqrt(squares)
