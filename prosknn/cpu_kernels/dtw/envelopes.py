"""Lemire's envelopes: the least and the greatest value within the band of each step, in linear time."""

import numpy as np

from prosknn.cpu_kernels.target import compiled
from prosknn.scanning import read_only


def envelopes(points: np.ndarray, channels: int, length: int, radius: int) -> np.ndarray:
    """`(rows, 2, padded dimensions)` float32: the lower and the upper envelope of each channel, then zeros."""
    out = np.zeros((len(points), 2, points.shape[1]), np.float32)
    _lemire(read_only(points), channels, length, radius, np.empty(length, np.uint32), out)
    return out


@compiled
def _lemire(points: np.ndarray, channels: int, length: int, radius: int, wedge: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(points)):
        for side in range(2):
            sign = np.float32(2 * side - 1)
            for start in range(0, channels * length, length):
                # wedge[head:tail] holds the steps that may yet be the extreme of a window, most extreme first.
                head = tail = 0
                for step in range(start, start + length + radius):
                    if step < start + length:
                        while tail > head and sign * points[row, wedge[tail - 1]] <= sign * points[row, step]:
                            tail -= 1
                        wedge[tail] = step
                        tail += 1
                    if step - radius >= start:
                        head += wedge[head] < step - 2 * radius
                        out[row, side, step - radius] = points[row, wedge[head]]
