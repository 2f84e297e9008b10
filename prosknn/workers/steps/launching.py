"""Setting a recorded job going: through the broker if there is one, or else in this process."""

import os
import weakref
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

from prosknn.settings import Progress, Runtime
from prosknn.workers.errors import BrokerBlockedError, BrokerError, StoreError
from prosknn.workers.store import outbox, usage
from prosknn.workers.store.job import Job
from prosknn.workers.store.results import read_chunk
from prosknn.workers.store.root import Store
from prosknn.workers.store.status import ENDINGS, status_of

if TYPE_CHECKING:
    from prosknn.workers.queue.broker import Broker
    from prosknn.workers.steps.execution import Executor
    from prosknn.workers.store.models import Models


class Launcher:
    """What a submitter keeps from one job to the next: its connection, and the models that it has opened."""

    def __init__(self, url: str | None, store: Store, runtime: Runtime) -> None:
        self.store, self._runtime, self.process = store, runtime, os.getpid()
        self.broker = broker_at(url) if url else None
        self.close = weakref.finalize(self, _close, self.broker, self.process)  # also when dropped, and at exit

    @cached_property
    def models(self) -> "Models":
        from prosknn.workers.store.models import Models

        return Models(self.store)

    def prepare(self, writes_out: bool = False) -> None:
        """Check the broker, or else the device, so that neither fails after a long read. Then make the store."""
        if self.broker is None:
            from prosknn.search.devices import check_device

            check_device(self._runtime.device)
        else:
            from prosknn.workers.queue.claim import claim

            with suppress(BrokerBlockedError):  # the job can wait in the store
                self.broker.call(partial(claim, store=self.store))
        self.store.create()
        # Merely queueing a job upgrades nothing, so a new client does not lock out workers of an earlier release.
        if self.broker is None or writes_out:
            usage.upgrade(self.store)

    def lacks_workers(self) -> bool:
        from prosknn.workers.queue import topology

        with suppress(BrokerError):
            return self.broker is not None and not self.broker.count(topology.WORK)[1]
        return False

    def executor(self, progress: Progress | None = None) -> "Executor":
        from prosknn.workers.steps.execution import Executor

        return Executor(self.store, replace(self._runtime, progress=progress), self.models, None)

    def start(self, job: Job, progress: Progress | None = None) -> str | None:
        """Returns a warning if the broker did not take the job. That is no failure: a sweep will start it."""
        if self.broker is None:
            self.executor(progress).run(job)
            return None
        from prosknn.workers.queue.dispatch import enqueue

        try:
            enqueue(self.broker, job)
        except BrokerError as error:
            return f"Job {job.id} is recorded, and workers start it once this is mended: {error}"
        return None


def broker_at(url: str) -> "Broker":
    """kombu is imported only here, as most verbs need no broker."""
    from prosknn.workers.queue.address import Address
    from prosknn.workers.queue.broker import Broker

    return Broker(Address.parse(url))


def _close(broker: "Broker | None", process: int) -> None:
    if broker is not None and process == os.getpid():  # a forked process shares its parent's socket
        broker.close()


def prepare_retry(store: Store, job: Job) -> bool:
    """Drop what is damaged and can be made again, and reopen the job. False if it is done and whole."""
    before = status_of(job)
    _drop_damaged(job)
    if job.ending() == "done":
        return False
    if job.ending() == "failed":
        from prosknn.workers.store.models import repair_model

        repair_model(store, job.request.model, job.request.model_source)
    if before.state in ENDINGS and job.is_open():
        outbox.keep(store, before)
    job.reopen()
    return True


def _drop_damaged(job: Job) -> None:
    if not job.is_planned():
        return
    try:
        job.read_rule()
    except (StoreError, FileNotFoundError):
        job.forget_plan()
    for chunk in job.finished_chunks():
        try:
            read_chunk(job, chunk)
        except StoreError:
            job.result_path(chunk).unlink(missing_ok=True)
