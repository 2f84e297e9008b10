"""The extra columns with which one matrix product fills the table.

    [-2 q, 1, c |q|^2] . [p, c |p|^2, 1]  =  |q - p|^2 - (1 - c) (|q|^2 + |p|^2)

The terms' magnitudes add up to at most 2 (|q|^2 + |p|^2), so `1 - c` covers float32 rounding in any order of summing.
"""

import numpy as np

from prosknn.cpu_kernels.codes import rounding_allowance
from prosknn.gpu_kernels.layout import PRODUCT_COLUMNS


def extend_rows(points: np.ndarray, out: np.ndarray) -> None:
    dimensions = points.shape[1]
    out[:, :dimensions], out[:, dimensions + 2 :] = points, 0
    out[:, dimensions], out[:, dimensions + 1] = _shortened_norms(points), 1


def extended_queries(points: np.ndarray) -> np.ndarray:
    dimensions = points.shape[1]
    out = np.zeros((len(points), dimensions + PRODUCT_COLUMNS), np.float32)
    out[:, :dimensions], out[:, dimensions], out[:, dimensions + 1] = -2 * points, 1, _shortened_norms(points)
    return out


def _shortened_norms(points: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", points, points, dtype=np.float64) * (1 - 2 * rounding_allowance(points.shape[1]))
