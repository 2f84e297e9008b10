"""Device functions that read the rows. Products go through `dmul_rn`, which is never fused with a sum."""

import numpy as np
from numba import cuda
from numba.cuda import libdevice

from prosknn.cpu_kernels.projection import CLAMP
from prosknn.gpu_kernels.layout import DeviceRows, Metric, Values

device_function = cuda.jit(device=True, forceinline=True, lto=False)


@device_function
def value_at(values: Values, at: int) -> float:
    return np.float64(values.narrow[at]) if values.is_narrow else values.wide[at]


@device_function
def normalised(rows: DeviceRows, row: int, group: int, column: int) -> float:
    value = value_at(rows.values, row * rows.width + column)
    if not rows.groups:
        return value
    at = 2 * (row * rows.groups + group)
    return libdevice.dmul_rn(value - rows.affine[at], rows.affine[at + 1])


@device_function
def warped_point(rows: DeviceRows, metric: Metric, row: int, channel: int, step: int) -> np.float32:
    """Made where it is needed, so that a row lies on the device only once."""
    column = channel * metric.length + step
    value = np.float32((normalised(rows, row, channel, column) - metric.origin[column]) * metric.unit)
    return min(max(value, np.float32(-CLAMP)), np.float32(CLAMP))
