"""Setting a recorded job going: through the broker if there is one, or else in this process."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Self
from urllib.parse import urlsplit
from urllib.request import url2pathname

from prosknn.settings import Runtime
from prosknn.workers.errors import BrokerError, StoreError
from prosknn.workers.store.job import Job
from prosknn.workers.store.results import read_chunk
from prosknn.workers.store.root import Store

if TYPE_CHECKING:
    from prosknn.workers.queue.broker import Broker


class Launcher(ExitStack):
    """Entering checks the broker, or else the device, so that neither fails after a long read."""

    def __init__(self, url: str | None, store: Store, runtime: Runtime) -> None:
        super().__init__()
        self._url = url
        self._store, self._runtime = store, runtime
        self.broker: Broker | None = None
        self.workers = 0

    def __enter__(self) -> Self:
        if self._url:
            from prosknn.workers.queue import topology
            from prosknn.workers.queue.address import Address
            from prosknn.workers.queue.broker import Broker

            self.broker = self.enter_context(Broker(Address.parse(self._url)))
            _, self.workers = self.broker.count(topology.WORK)
        else:
            from prosknn.search.devices import check_device

            check_device(self._runtime.device)
        return self

    def start(self, job: Job, progress: Callable[[str, int, int], None] | None = None) -> None:
        if self.broker is None:
            from prosknn.workers.steps.execution import Executor

            Executor(self._store, replace(self._runtime, progress=progress)).run(job)
            return
        from prosknn.workers.queue.dispatch import enqueue

        try:
            enqueue(self.broker, job)
        except BrokerError as error:
            raise BrokerError(f"{error} Job {job.id} is recorded: workers start it once the broker is back.") from None


def prepare_retry(store: Store, job: Job) -> bool:
    """Drop what is damaged and can be made again, and reopen the job. False if it is done and whole."""
    store.create()  # some ways of copying a store drop its empty folders
    _drop_damaged(job)
    if job.ending() == "done":
        return False
    if job.ending() == "failed":
        from prosknn.workers.store.models import repair_model

        repair_model(store, job.request.model, Path(url2pathname(urlsplit(job.request.model_source).path)))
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
