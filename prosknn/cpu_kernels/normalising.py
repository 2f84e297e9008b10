"""Checking a user's rows, and normalising them."""

import numpy as np

from prosknn.cpu_kernels.exact import summary
from prosknn.cpu_kernels.target import compiled, inlined
from prosknn.limits import MAX_MAGNITUDE

_SMALLEST_SPREAD = 1e-290  # anything less counts as none: its reciprocal could overflow


@compiled
def first_unusable(values: np.ndarray) -> int:
    """The first row that holds NaN, inf or a number too large to square, or -1."""
    width = values.shape[1]
    for row in range(len(values)):
        total, _, largest = summary(values, row * width, width, 0.0, 1.0)
        if np.isnan(total) or largest > MAX_MAGNITUDE:
            return row
    return -1


@inlined
def _inverse_norm(values: np.ndarray, start: int, count: int, shift: float, largest: float) -> float:
    if largest < _SMALLEST_SPREAD:
        return 0.0
    return 1 / (largest * np.sqrt(summary(values, start, count, shift, 1 / largest)[1]))


@compiled
def find_affine(values: np.ndarray, znorm: bool, unit_length: bool, affine: np.ndarray) -> None:
    """The shift and scale that normalise each group of each row. A constant group gets scale 0."""
    groups = affine.shape[1]
    length = values.shape[1] // groups
    for row in range(len(values)):
        varying = 0
        for group in range(groups):
            start = (row * groups + group) * length
            # Measured from its first value, a constant series has a spread of exactly 0.
            origin = np.float64(values[row, group * length]) if znorm else 0.0
            total, _, largest = summary(values, start, length, origin, 1.0)
            shift = origin + total / length if znorm else 0.0
            affine[row, group, 0] = shift
            affine[row, group, 1] = _inverse_norm(values, start, length, shift, largest)
            varying += affine[row, group, 1] > 0
        for group in range(groups):
            affine[row, group, 1] *= 1 / np.sqrt(max(varying, 1)) if unit_length else np.sqrt(length)


@compiled
def normalise(values: np.ndarray, affine: np.ndarray, out: np.ndarray) -> None:
    groups = affine.shape[1]
    length = values.shape[1] // groups
    for row in range(len(values)):
        for group in range(groups):
            shift, scale = affine[row, group, 0], affine[row, group, 1]
            for step in range(length):
                column = np.uintp(group * length + step)
                out[row, column] = (values[row, column] - shift) * scale
