"""A series' *profile* is its point and its envelopes side by side: `(planes, padded dimensions)` float32.

Arrays of profiles have a spare last row, as vector loads may run past a series' end.
"""

import functools
import math

import numpy as np

from prosknn.cpu_kernels.memory import aligned_zeros
from prosknn.cpu_kernels.target import compiled
from prosknn.cpu_kernels.vector_ir import F32, I32, Emitter, Pointer, Value, Variable, vector_code
from prosknn.limits import MAX_COLUMNS
from prosknn.scanning import Queries

POINT, LOWER, UPPER, LOWER_OF_UPPER, UPPER_OF_LOWER = range(5)
ROW_PLANES, QUERY_PLANES = 3, 5
_LANES = 8
_TAPS = 4  # each pass widens the window this many times
_MOST_PASSES = math.ceil(math.log(2 * MAX_COLUMNS, _TAPS))


def envelope_scratch(length: int, radius: int) -> np.ndarray:
    return aligned_zeros((length + 2 * radius + 4 * _LANES,), np.float32)


def query_profiles(queries: Queries, channels: int, length: int, radius: int) -> np.ndarray:
    count, width = queries.points.shape
    profiles = aligned_zeros((count + 1, QUERY_PLANES, width), np.float32)
    profiles[:count, POINT], profiles[:count, LOWER : UPPER + 1] = queries.points, queries.envelopes
    _envelop_envelopes(profiles, channels, length, radius, envelope_scratch(length, radius))
    return profiles


@compiled
def _envelop_envelopes(profiles: np.ndarray, channels: int, length: int, radius: int, scratch: np.ndarray) -> None:
    for q in range(len(profiles) - 1):
        _slide(profiles, q, UPPER, LOWER_OF_UPPER, -1.0, channels, length, radius, scratch)
        _slide(profiles, q, LOWER, UPPER_OF_LOWER, 1.0, channels, length, radius, scratch)


@compiled
def envelop_row(profiles: np.ndarray, row: int, channels: int, length: int, radius: int, scratch: np.ndarray) -> None:
    for plane in range(LOWER, UPPER + 1):
        _slide(profiles, row, POINT, plane, 1.0 if plane == UPPER else -1.0, channels, length, radius, scratch)


@vector_code()
def _slide(
    emit: Emitter,
    profiles: Pointer,
    number: Value,
    source: Value,
    target: Value,
    sign: Value,
    channels: Value,
    length: Value,
    radius: Value,
    scratch: Pointer,
) -> None:
    """One plane's upper envelope, or with sign -1 its lower, into another.

    Lemire's algorithm makes fewer comparisons, but branches on each. Rows are many, so here whole vectors are
    compared instead, in a few passes that each widen the window.
    """
    sign, window, width = sign.to(F32), radius * 2 + 1, profiles.shape[2]
    lowest = emit.constant(F32, -np.inf, _LANES)
    margin, whole = (radius + _LANES - 1) & -_LANES, length & -_LANES  # every store to the scratch is aligned
    inside = emit.lane_numbers(_LANES) < (length - whole).to(I32)
    with emit.loop(0, channels) as channel:
        series, out = (profiles.row(number) + plane * width + channel * length for plane in (source, target))
        with emit.loop(0, margin, _LANES) as at:
            (scratch + at).store(lowest)
            (scratch + margin + whole + _LANES + at).store(lowest)
        with emit.loop(0, whole, _LANES) as at:
            (scratch + margin + at).store((series + at).load(_LANES) * sign)
        (scratch + margin + whole).store(((series + whole).load(_LANES) * sign).where(inside, lowest))
        covered = Variable(emit.constant(radius.element, 1))
        with emit.loop(0, _MOST_PASSES), emit.when(covered.value < window):
            start = scratch + (margin - radius).where(covered.value.equals(1), 0)
            offsets = [(covered.value * tap).minimum(window - covered.value) for tap in range(1, _TAPS)]
            covered.value += offsets[-1]
            with emit.loop(0, length + window - covered.value, _LANES) as at:
                taps = [(start + at).load(_LANES), *((start + offset + at).load(_LANES) for offset in offsets)]
                (scratch + at).store(functools.reduce(Value.maximum, taps))
        with emit.loop(0, whole, _LANES) as at:
            (out + at).store((scratch + at).load(_LANES) * sign)
        (out + whole).store(((scratch + whole).load(_LANES) * sign).where(inside, (out + whole).load(_LANES)))
