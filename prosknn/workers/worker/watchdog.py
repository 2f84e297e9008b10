"""Kills a child that has stopped making progress, so that its step is delivered again.

There is no deadline for a step, only for silence. A child that reports progress, or that computes, is left alone,
however slow it is. One that computes without reporting anything gets far longer, but not for ever.
"""

import logging
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil
from celery.worker import state

from prosknn.workers.queue.metrics import metrics

SPIN_FACTOR = 60  # compiling kernels, or one block of a DTW search, may take minutes between two reports
_IDLE_SHARE = 0.005  # of a core; a blocked child's heartbeat thread uses far less
_CPU_TICKS = 0.03  # seconds: less than this may be rounding

log = logging.getLogger("prosknn")


class Watchdog:
    """A thread of the parent's, so that it goes on while Celery reconnects or waits for the child to finish."""

    def __init__(self, worker: Any, progress_file: Path, timeout: float) -> None:
        self._worker, self._progress_file, self._timeout = worker, progress_file, timeout
        self._stopped = threading.Event()
        self.verdicts: dict[str, str] = {}  # by task id, for the handler of the child's death

    def __enter__(self) -> Self:
        self._progress_file.touch()
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()

    def _watch(self) -> None:
        # Time is counted in ticks, so a pause of the whole machine is not held against the child.
        tick = min(1.0, self._timeout / 10)
        seen: object = None
        silent = idle = last_cpu = 0.0
        while not self._stopped.wait(tick):
            try:
                tasks, child = {request.id for request in tuple(state.reserved_requests)}, self._child()
                cpu, now = sum(child.cpu_times()[:4]), (tasks, child.pid, self._reported())
            except (psutil.Error, LookupError, AttributeError, RuntimeError):  # the child or the task is changing
                continue
            if now != seen or not (tasks or state.should_stop is not None):
                seen, silent, idle, last_cpu = now, 0.0, 0.0, cpu
            elif cpu - last_cpu >= max(_IDLE_SHARE * self._timeout, _CPU_TICKS):
                silent, idle, last_cpu = silent + tick, 0.0, cpu
            else:
                silent, idle = silent + tick, idle + tick
            if idle >= self._timeout or silent >= SPIN_FACTOR * self._timeout:
                self._kill(child, tasks, f"made no progress for {silent:.0f} seconds")
                seen = None

    def _child(self) -> psutil.Process:
        return psutil.Process(self._worker.pool._pool._pool[0].pid)

    def _reported(self) -> int:
        try:
            return self._progress_file.stat().st_mtime_ns
        except FileNotFoundError:  # a cleaner of temporary files took it
            return 0

    def _kill(self, child: psutil.Process, tasks: set[str], verdict: str) -> None:
        log.error("killing the child, which %s", verdict)
        metrics().failures.labels("stall").inc()
        self.verdicts = dict.fromkeys(tasks, verdict)
        with suppress(psutil.Error):
            child.kill()
