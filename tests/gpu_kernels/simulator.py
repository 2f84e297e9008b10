"""The real kernels, at their real block size, in numba's CUDA simulator.

Left alone, the simulator starts a system thread for each CUDA thread, which is slow and meets a race only by luck.
So its scheduler is replaced by one that runs each thread in turn up to its next barrier, and every array access
is checked: a race, a negative index or a read of unwritten shared memory is an error wherever it occurs.
"""

import importlib
import operator
import sys
import threading
from types import SimpleNamespace

import numpy as np
from greenlet import greenlet
from numba.cuda.dispatcher import CUDADispatcher
from numba.cuda.simulator import kernel as numba_simulator
from numba.cuda.simulator import kernelapi

KERNEL_MODULES = [
    importlib.import_module(f"prosknn.gpu_kernels.{name}") for name in ("filters", "exact", "merging", "ranking")
]
_ATOMIC, _SEVERAL = -1, -2


class KernelFault(BaseException):
    """Not an Exception, so that the scanner cannot mistake it for a failing device and carry on."""


class _Now:
    thread = 0
    phase = 0  # counts barriers and blocks
    block_began = 0  # the phase in which this block began


class Watched:
    """An array inside a kernel. Two accesses to one element, not both reads, need a barrier between them."""

    def __init__(self, data, written=True):
        assert data.flags.c_contiguous
        self._data, self.shape, self._written = data, data.shape, written
        self._read = data.__getitem__ if data.dtype.kind == "f" else data.item  # numba widens integers too
        self._writes, self._reads = {}, {}

    def __len__(self):
        return len(self._data)

    def __getitem__(self, index):
        phase, thread = _Now.phase, _Now.thread
        if write := self._writes.get(index):
            self._forbid_race(write, index)
        elif not self._written:
            raise KernelFault(f"shared element {index} is read before it is written")
        read = self._reads.get(index)
        if read is None:
            self._check(index)
            self._reads[index] = phase, thread
        elif read[0] >= _Now.block_began:
            self._reads[index] = phase, _SEVERAL if read[0] == phase and read[1] != thread else thread
        return self._read(index)

    def __setitem__(self, index, value):
        write, read = self._writes.get(index), self._reads.get(index)
        if write:
            self._forbid_race(write, index)
        else:
            self._check(index)
        if read:
            self._forbid_race(read, index)
        self._writes[index], self._data[index] = (_Now.phase, _Now.thread), value

    def _check(self, index):
        parts = index if type(index) is tuple else (index,)
        if len(parts) != len(self.shape) or min(parts) < 0 or any(map(operator.ge, parts, self.shape)):
            raise KernelFault(f"index {index} is outside an array of shape {self.shape}")

    def _forbid_race(self, earlier, index):
        if earlier[0] < _Now.block_began:
            raise KernelFault(f"race: two blocks meet at element {index} of an array of shape {self.shape}")
        if earlier[0] == _Now.phase and earlier[1] != _Now.thread:
            raise KernelFault(f"race: no barrier parts two threads at element {index} of shape {self.shape}")


class _Shared:
    def __init__(self, dynamic_bytes):
        self._arrays = {}

    def array(self, shape, dtype):
        caller = sys._getframe(1)
        key = (_Now.block_began, caller.f_code, caller.f_lasti)
        if key not in self._arrays:
            self._arrays[key] = Watched(np.empty(shape, dtype), written=False)
        return self._arrays[key]


class _Atomic:
    def add(self, array, index, value):
        thread, _Now.thread = _Now.thread, _ATOMIC
        old = array[index]
        array[index] = old + value
        _Now.thread = thread
        return old


class _TakingTurns:
    def __init__(self, function, grid, block, debug):
        self._function, self._threads = function, [kernelapi.Dim3(x, 0, 0) for x in range(block[0])]

    def run(self, place, *arguments):
        host, scheduler = threading.current_thread(), greenlet.getcurrent()

        def barrier():
            kernel_frame = sys._getframe(2)
            scheduler.switch((kernel_frame.f_code, kernel_frame.f_lineno))

        host.blockIdx, host.syncthreads = kernelapi.Dim3(*place), barrier
        running = [greenlet(lambda: self._function(*arguments)) for _ in self._threads]
        _Now.phase += 1
        _Now.block_began = _Now.phase
        try:
            while not running[0].dead:
                stops = set()
                # Not in thread order, or the atomics would always fill a queue in row order.
                for number in (turn * 37 % len(running) for turn in range(len(running))):
                    _Now.thread, host.threadIdx = number, self._threads[number]
                    stops.add(running[number].switch())
                if len(stops) > 1:
                    raise KernelFault("the threads of a block do not all reach the same barrier")
                _Now.phase += 1
        finally:
            for thread in running:
                thread.throw()


class _Launcher:
    def __init__(self, function, machine):
        self._function, self._machine = function, machine

    def __getitem__(self, shape):
        blocks, threads = shape
        assert type(blocks) is int
        assert 0 < blocks < 2**31
        assert 0 < threads <= 1024

        def launch(*arguments):
            self._machine.count_launch(self._function.__name__)
            numba_simulator.FakeCUDAKernel(self._function, device=False)[blocks, threads](*arguments)

        return launch


def simulate_kernels(monkeypatch, machine, watched=True):
    """Without `watched`, the simulator runs as numba ships it."""
    for module in KERNEL_MODULES:
        for name, value in list(vars(module).items()):
            if isinstance(value, CUDADispatcher) and value.targetoptions.get("device"):
                monkeypatch.setattr(module, name, numba_simulator.FakeCUDAKernel(value.py_func, device=True))
            elif isinstance(value, CUDADispatcher):
                monkeypatch.setattr(module, name, _Launcher(value.py_func, machine))
            elif name == "libdevice":
                monkeypatch.setattr(module, name, SimpleNamespace(dmul_rn=operator.mul))
    if watched:
        monkeypatch.setattr(numba_simulator, "BlockManager", _TakingTurns)
        monkeypatch.setattr(kernelapi, "FakeCUDAShared", _Shared)
        monkeypatch.setattr(kernelapi, "FakeCUDAAtomic", _Atomic)
