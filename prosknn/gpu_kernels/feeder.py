"""The one thread that speaks to a device.

CUDA ties a device to a thread, and opens a context on GPU 0 for any thread that has named no other. So no other
thread makes a CUDA call, and the caller's own use of CUDA is left as it was.
"""

import os
import threading
import time
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import cupy

from prosknn.errors import DeviceError, FatalDeviceError
from prosknn.gpu_kernels.driver import first_line

_OUT_OF_MEMORY = ("cudaErrorMemoryAllocation", "out of memory")  # as the runtime and the driver put it
_NOT_READY = 600  # cudaErrorNotReady
_SHORTEST_POLL, _LONGEST_POLL = 1e-4, 1e-2  # seconds
_POLL_SHARE = 1 / 16  # of the time that the work has taken so far


class _Job(NamedTuple):
    function: Callable[[], Any]  # it also keeps alive the memory that its stream is using
    on_stream: bool
    reply: SimpleQueue


class _Running(NamedTuple):
    job: _Job
    stream: cupy.cuda.Stream
    since: float


class Feeder:
    """Any failure comes out as `MemoryError` or a `DeviceError`."""

    def __init__(self, number: int) -> None:
        self.name = f"cuda:{number}"
        self.fatal: str | None = None  # the message of the error that ended the device's use in this process
        self._number, self._process, self._has_context = number, os.getpid(), False
        self._jobs: SimpleQueue[_Job] = SimpleQueue()
        self._running: list[_Running] = []
        self._idle_streams: list[cupy.cuda.Stream] = []
        # Not CuPy's default pools, which are the user's. Held by this thread, they are never freed by another.
        self.pool, self.pinned_pool = cupy.cuda.MemoryPool(), cupy.cuda.PinnedMemoryPool()
        self.thread = threading.Thread(target=self._serve, name=f"prosknn {self.name}", daemon=True)
        self.thread.start()

    def call(self, function: Callable[[], Any]) -> Any:
        return self._ask(function, on_stream=False)

    def run(self, enqueue: Callable[[], None]) -> None:
        """Call `enqueue` with a stream of its own current, and wait for that stream. Others' work overlaps it."""
        self._ask(enqueue, on_stream=True)

    def post(self, function: Callable[[], Any]) -> None:
        """Without waiting, so even the garbage collector may."""
        self._jobs.put(_Job(function, False, SimpleQueue()))

    def _ask(self, function: Callable[[], Any], on_stream: bool) -> Any:
        if os.getpid() != self._process:
            raise DeviceError(f"{self.name} was opened before this process was forked, so it cannot be used here.")
        reply: SimpleQueue = SimpleQueue()
        self._jobs.put(_Job(function, on_stream, reply))
        result, failure = reply.get()
        if failure:
            raise failure.kind(failure.message)
        return result

    def _serve(self) -> None:
        while True:
            self._begin_next()
            self._running = [running for running in self._running if not self._ended(running)]

    def _begin_next(self) -> None:
        patience = None
        if self._running:
            youngest = time.monotonic() - self._running[-1].since
            patience = min(max(youngest * _POLL_SHARE, _SHORTEST_POLL), _LONGEST_POLL)
        try:
            job = self._jobs.get(timeout=patience)
        except Empty:
            return
        if self.fatal:
            return job.reply.put((None, _Failure(FatalDeviceError, self.fatal)))
        try:
            if not self._has_context:
                cupy.cuda.Device(self._number).use()
                self._has_context = True
            if not job.on_stream:
                return job.reply.put((job.function(), None))
            stream = self._idle_streams.pop() if self._idle_streams else cupy.cuda.Stream(non_blocking=True)
            with stream:
                job.function()
            self._running.append(_Running(job, stream, time.monotonic()))
        except Exception as error:
            job.reply.put((None, self._diagnose(error)))

    def _ended(self, running: _Running) -> bool:
        try:
            # Not `stream.done`, which stays false for ever after a fault.
            if cupy.cuda.runtime.streamQuery(running.stream.ptr) == _NOT_READY:
                return False
            running.stream.synchronize()  # raises any fault
            self._idle_streams.append(running.stream)
            running.job.reply.put((None, None))
        except Exception as error:
            running.job.reply.put((None, self._diagnose(error)))
        return True

    def _diagnose(self, error: Exception) -> "_Failure":
        if self._has_context:
            try:  # this also ends whatever the job had begun, before its memory is let go
                cupy.cuda.runtime.deviceSynchronize()
            except Exception:  # after an illegal address or the like, every call in the process fails
                self.fatal = f"{self.name} failed, and only a new process can use it again ({first_line(error)})."
                return _Failure(FatalDeviceError, self.fatal)
            if isinstance(error, MemoryError) or any(words in str(error) for words in _OUT_OF_MEMORY):
                return _Failure(MemoryError, first_line(error))
        return _Failure(DeviceError, f"{self.name} failed ({first_line(error)}).")


class _Failure(NamedTuple):
    """In place of an exception, whose traceback would hold on to the job's memory."""

    kind: type[Exception]
    message: str
