"""What a worker's child keeps between tasks, and how it hands a step that failed to another worker.

The fault may be this worker's alone: its mount, its disk quota, its memory, its credentials. So the task is published
again with the names of the workers that it failed on. The store is no place for them, as it may be the fault.
"""

import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

from prosknn.errors import InputError, ProsknnError
from prosknn.settings import Runtime
from prosknn.workers.errors import BrokerError, StoreError, cause_of
from prosknn.workers.queue import topology
from prosknn.workers.queue.broker import Broker
from prosknn.workers.queue.metrics import metrics
from prosknn.workers.store.root import Store
from prosknn.workers.worker.options import WorkerOptions

if TYPE_CHECKING:
    from prosknn.workers.steps.execution import Executor

_FAILED_ON, _CAUSE = "prosknn_failed_on", "prosknn_cause"  # headers of a task
_MOST_WORKERS = 6
_MOST_WORKERS_FOR_BAD_INPUT = 2  # it is nearly always the sender's fault, and may be slow to find
_PAUSE_SECONDS = 0.25
_CAUSE_CHARACTERS = 2000

log = logging.getLogger("prosknn")


class Child:
    def __init__(self, options: WorkerOptions) -> None:
        self.options, self.store, self.broker = options, Store(options.store), Broker(options.address)

    @cached_property
    def executor(self) -> "Executor":
        # Imported here because the parent imports this module too.
        from prosknn.workers.steps.execution import Executor
        from prosknn.workers.store.models import Models

        runtime = Runtime(self.options.device, self.options.threads, self.report_progress)
        return Executor(self.store, runtime, Models(self.store, self.report_progress), self.options.allowed)

    def report_progress(self, *_: object) -> None:
        with suppress(OSError):
            self.options.progress_file.touch()

    def attempt(self, task: Any, about: str, step: Callable[[], None], give_up: Callable[[str], None]) -> None:
        """Run `step`. If it fails, pass the task on, or call `give_up` with the cause once others have failed too."""
        failed_on, cause = list(task.request.get(_FAILED_ON) or ()), task.request.get(_CAUSE)
        most = _MOST_WORKERS
        if not self.has_lost_store() and self.options.name not in failed_on:
            try:
                return step()
            except Exception as error:  # MemoryError above all, which would end the parent too
                if not self.has_lost_store():
                    expected = isinstance(error, ProsknnError | OSError | MemoryError)
                    log.error("%s failed on this worker: %s", about, cause_of(error), exc_info=not expected)
                    metrics().failures.labels("step").inc()
                    failed_on.append(self.options.name)
                    cause = cause_of(error)[:_CAUSE_CHARACTERS].encode(errors="replace").decode()
                    most = _MOST_WORKERS_FOR_BAD_INPUT if isinstance(error, InputError) else most
        else:
            time.sleep(_PAUSE_SECONDS)  # the others are busy, or the task would not have come back

        def pass_on_or_give_up() -> None:
            if not self.has_lost_store() and len(failed_on) >= min(most, self.broker.count(topology.WORK)[1]):
                return give_up(str(cause))
            self.broker.send_task(task.name, *task.request.args, headers={_FAILED_ON: failed_on, _CAUSE: cause})

        self.insist(pass_on_or_give_up)

    def has_lost_store(self) -> bool:
        """Then the parent is about to stop the worker, and until it does no task may be judged here."""
        try:
            self.options.check_store(self.store)
        except StoreError:
            return True
        return False

    def insist(self, send: Callable[[], None]) -> None:
        """Hold the task until the broker takes messages. Giving it back would use up its deliveries."""
        parent = os.getppid()
        while True:
            try:
                return send()
            except BrokerError:
                if os.getppid() != parent:
                    raise
                self.report_progress()
                time.sleep(4 * _PAUSE_SECONDS)


@cache
def child_of(app: Any) -> Child:
    return Child(app.conf.prosknn)
