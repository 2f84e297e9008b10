"""Arrays laid out for the kernels."""

import math
import weakref

import numpy as np
from numpy.typing import DTypeLike

_CACHE_LINE = 64
_POOLED_BITS, _POOL_BYTES = range(16, 26), 2**26
_pool: dict[int, list[np.ndarray]] = {bits: [] for bits in _POOLED_BITS}  # spare buffers, by their size


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that start on a cache line: a vector that straddles two costs twice as much to load or store."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -spare.__array_interface__["data"][0] % _CACHE_LINE
    return spare[start : start + size].view(dtype).reshape(shape)


def scratch(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An uninitialised array whose memory is reused once it is dropped.

    The allocator hands a block's arrays back to the system, and faulting them in again is a fifth of a quick search.
    """
    count = math.prod(shape)
    if (bits := (count * np.dtype(dtype).itemsize).bit_length()) not in _POOLED_BITS:
        return np.empty(shape, dtype)
    try:
        buffer = _pool[bits].pop()
    except IndexError:
        buffer = aligned_zeros((1 << bits,), np.uint8)
    array = np.frombuffer(buffer.data, dtype, count)  # through a memoryview, so that views keep this array alive
    weakref.finalize(array, _give_back, bits, buffer).atexit = False
    return array.reshape(shape)


def _give_back(bits: int, buffer: np.ndarray) -> None:
    if sum(len(buffers) << size for size, buffers in _pool.items()) + len(buffer) <= _POOL_BYTES:
        _pool[bits].append(buffer)
