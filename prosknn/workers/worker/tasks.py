"""The tasks that a worker's child runs. Each may be delivered any number of times."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

from celery import shared_task

from prosknn.errors import FatalDeviceError, ProsknnError
from prosknn.workers.errors import BrokerError, cause_of
from prosknn.workers.queue import dispatch
from prosknn.workers.queue.broker import Broker
from prosknn.workers.queue.messages import parse_submission
from prosknn.workers.queue.metrics import metrics
from prosknn.workers.store.job import Job, heartbeating
from prosknn.workers.store.root import Store
from prosknn.workers.worker.consumers import DEVICE_FAILURE_STATUS, Request

if TYPE_CHECKING:
    from prosknn.workers.steps.execution import Executor

log = logging.getLogger("prosknn")


@shared_task(name=dispatch.CHUNK_TASK, bind=True, Request=Request)
def run_chunk(task: Any, job_id: str, chunk: int) -> None:
    store, broker = _store(task.app), _broker(task.app)
    job = store.job(job_id)
    if not job.exists():
        log.warning("job=%s is not in the store %s: it was purged, or submitted to another store", job.id, store.root)
        return
    with heartbeating(job.open_marker):
        if not job.has_ended():
            with _recording_failure(job, chunk):
                _advance(_executor(task.app), broker, job, chunk)
        with _leaving_to_the_sweep(job):
            dispatch.announce_if_ended(broker, job)


@shared_task(name=dispatch.ADMIT_TASK, bind=True, Request=Request)
def admit(task: Any, message: str) -> None:
    from prosknn.workers.steps.submission import record_message

    broker = _broker(task.app)
    try:
        job = record_message(_store(task.app), parse_submission(message.encode()))
    except (ProsknnError, OSError, MemoryError) as error:
        dispatch.reject(broker, message.encode(), cause_of(error))
        return
    log.info("job=%s taken in with key %r", job.id, job.request.key)
    with _leaving_to_the_sweep(job):
        dispatch.enqueue(broker, job)  # for a job that has ended, this repeats its event


@shared_task(name=dispatch.SWEEP_TASK, bind=True, Request=Request)
def sweep(task: Any, silent_since: float) -> None:
    dispatch.sweep(_broker(task.app), _store(task.app), silent_since)


def _advance(executor: "Executor", broker: Broker, job: Job, chunk: int) -> None:
    if not job.is_planned():
        started = time.perf_counter()
        executor.plan(job)
        log.info("job=%s certified: chunks=%d seconds=%.2f", job.id, job.chunk_count, time.perf_counter() - started)
    if chunk not in range(job.chunk_count):  # from before the job was certified again
        return
    with _leaving_to_the_sweep(job):
        dispatch.publish_next(broker, job, chunk)
    if job.has_result(chunk):
        return
    started = time.perf_counter()
    share_scanned = executor.label(job, chunk)
    seconds, rows = time.perf_counter() - started, len(job.rows_of(chunk))
    metrics().rows.inc(rows)
    metrics().chunk_seconds.observe(seconds)
    metrics().share_scanned.observe(share_scanned)
    log.info("job=%s chunk=%d rows=%d seconds=%.2f scanned=%.2f%%", job.id, chunk, rows, seconds, 100 * share_scanned)


@contextmanager
def _recording_failure(job: Job, chunk: int) -> Iterator[None]:
    try:
        yield
    except FatalDeviceError as error:
        # Only a new process can use the device again. The parent starts one and gives the chunk back to the queue.
        log.critical("job=%s chunk=%s %s", job.id, chunk, error)
        job.note_crash(str(error))
        os._exit(DEVICE_FAILURE_STATUS)
    except Exception as error:  # MemoryError above all, which would end the parent too
        if job.exists() and not job.has_ended():
            expected = isinstance(error, ProsknnError | OSError | MemoryError)
            log.error("job=%s chunk=%s failed: %s", job.id, chunk, cause_of(error), exc_info=not expected)
            metrics().failures.labels("job").inc()
            job.fail(cause_of(error))


@contextmanager
def _leaving_to_the_sweep(job: Job) -> Iterator[None]:
    """A message that cannot be sent fails no job: the job stays open, and a sweep sends it later."""
    try:
        yield
    except BrokerError as error:
        log.warning("job=%s %s", job.id, error)


@cache
def _store(app: Any) -> Store:
    return Store(app.conf.prosknn.store)


@cache
def _broker(app: Any) -> Broker:
    return Broker(app.conf.prosknn.address)


@cache
def _executor(app: Any) -> "Executor":
    # Imported here because the parent imports this module too.
    from prosknn.settings import Runtime
    from prosknn.workers.steps.execution import Executor

    options = app.conf.prosknn
    return Executor(_store(app), Runtime(device=options.device, n_jobs=options.threads))
