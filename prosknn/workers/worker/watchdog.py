"""Kills a child that has stopped making progress, so that its step is delivered again.

There is no deadline for a step, only for silence. A child that reports progress, or that computes, is left alone,
however slow it is. One that computes without reporting anything gets far longer, but not for ever.
"""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from celery.worker import state

from prosknn.workers.queue.metrics import metrics

SPIN_FACTOR = 60  # compiling kernels, or one block of a DTW search, may take minutes between two reports
_IDLE_SHARE = 0.005  # of a core; a blocked child's heartbeat thread uses far less
_CPU_TICKS = 0.03  # seconds: less than this may be rounding

log = logging.getLogger("prosknn")


class Watchdog:
    """It counts the ticks of the parent's event loop, not seconds.

    While that loop stands still, to reconnect or on a paused machine, it would not learn that a task has ended.
    """

    def __init__(self, worker: Any, progress_file: Path, timeout: float) -> None:
        self._worker, self._progress_file, self._timeout = worker, progress_file, timeout
        self._tick = min(1.0, timeout / 4)
        self._seen: object = None
        self._killed: psutil.Process | None = None
        self._silent = self._idle = self._cpu = 0.0  # seconds with no report; with no CPU time either; and that time
        self.verdicts: dict[str, str] = {}  # by task id, for the handler of the child's death
        worker.timer.call_repeatedly(self._tick, self._watch)

    def _watch(self) -> None:
        try:
            tasks, child = {request.id for request in tuple(state.reserved_requests)}, self._child()
            if child == self._killed or child.status() == psutil.STATUS_ZOMBIE:  # the pool takes seconds to notice
                return
            cpu, now = sum(child.cpu_times()[:4]), (tasks, child.pid, self._reported())
        except (psutil.Error, LookupError, AttributeError):  # the child is being replaced
            return
        if now != self._seen or not (tasks or state.should_stop is not None):
            self._seen, self._silent, self._idle, self._cpu = now, 0.0, 0.0, cpu
            return
        self._silent, self._idle = self._silent + self._tick, self._idle + self._tick
        if cpu - self._cpu >= max(_IDLE_SHARE * self._timeout, _CPU_TICKS):
            self._idle, self._cpu = 0.0, cpu
        if self._idle >= self._timeout or self._silent >= SPIN_FACTOR * self._timeout:
            self._kill(child, tasks, f"made no progress for {self._silent:.0f} seconds")
            self._seen = None

    def _child(self) -> psutil.Process:
        return psutil.Process(self._worker.pool._pool._pool[0].pid)

    def _reported(self) -> int:
        try:
            return self._progress_file.stat().st_mtime_ns
        except FileNotFoundError:  # nothing has been reported yet
            return 0

    def _kill(self, child: psutil.Process, tasks: set[str], verdict: str) -> None:
        log.error("killing the child, which %s", verdict)
        metrics().failures.labels("stall").inc()
        self.verdicts, self._killed = dict.fromkeys(tasks, verdict), child
        with suppress(psutil.Error):
            child.kill()
