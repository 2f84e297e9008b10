"""A stand-in for CuPy that keeps host and device arrays apart, counts what is done, and can fail.

It has only the calls that the scanner makes. Each must exist in the installed CuPy and bind to its signature.
"""

import ast
import inspect
import threading
import weakref
from collections import Counter
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace

import cupy
import cupyx
import numpy as np
from cupy.cuda.runtime import CUDARuntimeError
from numba import cuda

ILLEGAL_ADDRESS = 700


@cache
def _signature(real):
    try:
        return inspect.signature(real)
    except ValueError:  # Cython leaves it in the docstring's first line, with C types before the names
        listed = real.__doc__.splitlines()[0].partition("(")[2].rpartition(")")[0]
    parameters = []
    for name, _, default in (part.partition("=") for part in listed.split(", ") if part):
        default = ast.literal_eval(default) if default else inspect.Parameter.empty
        parameters.append(inspect.Parameter(name.split()[-1], inspect.Parameter.POSITIONAL_OR_KEYWORD, default=default))
    return inspect.Signature(parameters)


def like(real, fake):
    def call(*arguments, **options):
        _signature(real).bind(*arguments, **options)
        return fake(*arguments, **options)

    return call


class _Allocation:
    def __init__(self, machine, size):
        self.machine, self.device = machine, machine.current_device()
        if machine.in_use + size > machine.memory:
            machine.refusals += 1
            raise cupy.cuda.memory.OutOfMemoryError(size, machine.in_use, 0)
        machine.in_use += size
        machine.peak = max(machine.peak, machine.in_use)
        weakref.finalize(self, machine.free, size)


class DeviceArray:
    def __init__(self, allocation, data):
        self._allocation, self._data, self.shape, self.dtype = allocation, data, data.shape, data.dtype

    def __array__(self, *arguments, **options):
        raise TypeError("a device array was used as a host array")

    def __getitem__(self, rows):
        assert isinstance(rows, slice), "other indexing would run a CuPy kernel"
        assert 0 <= (rows.start or 0) < rows.stop <= self.shape[0]
        return DeviceArray(self._allocation, self._data[rows])

    @property
    def T(self):
        return DeviceArray(self._allocation, self._data.T)

    def reshape(self, shape):
        assert self._data.flags.c_contiguous
        return DeviceArray(self._allocation, self._data.reshape(shape))

    def _set(self, source):
        machine = self._allocation.machine
        assert self._allocation.device == machine.current_device()
        assert isinstance(source, np.ndarray)
        assert (source.shape, source.dtype, True) == (self.shape, self.dtype, self._data.flags.c_contiguous)
        pinned = any(np.may_share_memory(source, buffer) for buffer in machine.pinned)
        machine.bytes["pinned" if pinned else "up"] += source.nbytes
        if pinned:  # such a copy runs in the background, so here it runs as late as it could
            machine.pending.append((self._data, source))
        else:
            self._data[...] = source

    def _get(self):
        self._allocation.machine.bytes["down"] += self._data.nbytes
        return on_device(self).copy()

    set, get = like(cupy.ndarray.set, _set), like(cupy.ndarray.get, _get)


def on_device(array):
    """The contents, as work that is queued now will find them."""
    if not isinstance(array, DeviceArray):
        raise TypeError(f"a {type(array).__name__} was used as a device array")
    machine = array._allocation.machine
    assert array._allocation.device == machine.current_device(), "the array is on another device"
    machine.synchronize()
    return array._data


class Machine:
    """GPUs that share one pool of `memory` bytes. `cupy`, `cupyx` and `cuda` stand in for those modules."""

    def __init__(self, view_for_kernel):
        self.devices, self.memory = 2, 2**28
        self.claimed_free = None  # what the driver reports, if other processes are about to take some
        self.in_use = self.peak = self.refusals = 0
        self.launches, self.bytes = Counter(), Counter()
        self.failure = None  # raised by the next launch
        self.product_bits = 24  # of each factor's mantissa; 11 is TF32, and None a missing cuBLAS
        self.pinned, self.pending, self._broken, self._thread = [], [], False, threading.local()

        real, pool = cupy.cuda.runtime, cupy.cuda.MemoryPool
        facts = {"name": b"Simulated", "totalGlobalMem": 2**30, "major": 8, "minor": 0}
        runtime = SimpleNamespace(
            CUDARuntimeError=CUDARuntimeError,
            getDeviceCount=like(real.getDeviceCount, self._count),
            getDeviceProperties=like(real.getDeviceProperties, lambda number: facts),
            memGetInfo=like(real.memGetInfo, lambda: (self.claimed_free or self.memory - self.in_use, self.memory)),
        )
        pool = _with_methods(pool, free_bytes=lambda _: 0, free_all_blocks=lambda _: None)
        stream = _with_methods(
            type(cupy.cuda.Stream.null),
            __enter__=lambda _: None,
            __exit__=lambda *_: None,
            synchronize=lambda _: self.synchronize(),
        )
        self.cupy = SimpleNamespace(
            cuda=SimpleNamespace(
                runtime=runtime, Device=like(cupy.cuda.Device, self._device), Stream=SimpleNamespace(null=stream)
            ),
            empty=like(cupy.empty, self._empty),
            matmul=like(cupy.matmul, self._matmul),
            get_default_memory_pool=like(cupy.get_default_memory_pool, lambda: pool),
        )
        self.cupyx = SimpleNamespace(empty_pinned=like(cupyx.empty_pinned, self._empty_pinned))
        self.cuda = SimpleNamespace(
            gpus=_with_methods(type(cuda.gpus), __getitem__=lambda _, number: self._selected("numba", number)),
            as_cuda_array=like(cuda.as_cuda_array, lambda array, sync: view_for_kernel(on_device(array))),
        )

    def current_device(self):
        if self._broken:
            raise CUDARuntimeError(ILLEGAL_ADDRESS)
        chosen = vars(self._thread)
        assert chosen.get("cupy") is not None, "this thread has chosen no device"
        assert chosen["cupy"] == chosen.get("numba"), "CuPy and numba are on different devices"
        return chosen["cupy"]

    def synchronize(self):
        if self._broken:
            raise CUDARuntimeError(ILLEGAL_ADDRESS)
        while self.pending:
            np.copyto(*self.pending.pop(0))

    def count_launch(self, name):
        self.current_device()
        if error := self.failure:
            self.failure, self._broken = None, getattr(error, "status", None) == ILLEGAL_ADDRESS
            raise error
        self.launches[name] += 1

    def free(self, size):
        self.in_use -= size

    def _count(self):
        if not self.devices:
            raise CUDARuntimeError(100)
        return self.devices

    @contextmanager
    def _selected(self, library, number):
        assert number in range(self.devices)
        before, vars(self._thread)[library] = vars(self._thread).get(library), number
        try:
            yield
        finally:
            vars(self._thread)[library] = before

    def _device(self, number):
        chosen = self._selected("cupy", number)
        return _with_methods(
            cupy.cuda.Device,
            __enter__=lambda _: chosen.__enter__(),
            __exit__=lambda _, *error: chosen.__exit__(*error),
            synchronize=lambda _: self.synchronize(),
        )

    def _empty(self, shape, dtype):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        assert size, "an empty array has a null pointer, which numba treats specially"
        return DeviceArray(_Allocation(self, size), np.full(size, 0xFF, np.uint8).view(dtype).reshape(shape))

    def _empty_pinned(self, shape, dtype):
        self.current_device()
        self.pinned.append(np.empty(shape, dtype))
        return self.pinned[-1]

    def _matmul(self, left, right, out):
        if self.product_bits is None:
            raise ImportError('Failure finding "libcublas.so"')
        self.count_launch("matmul")
        factors, out = [on_device(left), on_device(right)], on_device(out)
        assert all(factor.flags.forc for factor in factors), "CuPy would copy a strided factor"
        assert out.flags.c_contiguous
        assert {out.dtype, *(factor.dtype for factor in factors)} == {np.dtype(np.float32)}
        kept = -1 << (24 - self.product_bits)
        np.matmul(*((factor.view(np.int32) & kept).view(np.float32) for factor in factors), out=out)


def _with_methods(real_class, **methods):
    for name, fake in methods.items():
        real = getattr(real_class, name)
        methods[name] = fake if name.startswith("__") else like(real, fake)
    return type(real_class.__name__, (), methods)()
