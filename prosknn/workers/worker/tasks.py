"""The tasks that a worker's child runs. Each may be delivered any number of times."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from celery import shared_task, signals

from prosknn.errors import FatalDeviceError
from prosknn.workers.errors import BrokerError, cause_of
from prosknn.workers.queue import dispatch
from prosknn.workers.queue.messages import parse_submission
from prosknn.workers.queue.metrics import metrics
from prosknn.workers.store.files import heartbeating
from prosknn.workers.store.job import Job
from prosknn.workers.worker.child import Child, child_of
from prosknn.workers.worker.crashes import DEVICE_FAILURE_STATUS, Request

log = logging.getLogger("prosknn")


@signals.worker_process_init.connect
def _open_metrics(**_: Any) -> None:
    metrics()  # now, while there is room for their files


@shared_task(name=dispatch.CHUNK_TASK, bind=True, Request=Request)
def run_chunk(task: Any, job_id: str, chunk: int) -> None:
    child = child_of(task.app)
    job = child.store.job(job_id)

    def step() -> None:
        if job.exists() and not job.has_ended():
            with _ending_on_device_failure(job, chunk), _excusing_an_ended_job(child, job):
                _advance(child, job, chunk)

    def fail(cause: str) -> None:
        if job.is_current() and not job.has_ended():
            log.error("job=%s chunk=%s failed: %s", job.id, chunk, cause)
            metrics().failures.labels("job").inc()
            job.fail(cause)

    with heartbeating(job.open_marker):
        if (draft := task.request.get(dispatch.DRAFT_HEADER)) and not job.exists():
            _certify_draft(child, job, draft)
        child.attempt(task, f"job={job.id} chunk={chunk}", step, fail)
        with _leaving_to_the_sweep(job):
            dispatch.announce(child.broker, child.store, job)


@shared_task(name=dispatch.ADMIT_TASK, bind=True, Request=Request)
def admit(task: Any, message: str) -> None:
    child, body = child_of(task.app), message.encode()

    def step() -> None:
        from prosknn.workers.steps.intake import record_message

        models, places = child.executor.models, child.executor.places
        job = record_message(child.store, models, places, parse_submission(body), child.broker, child.report_progress)
        log.info("job=%s taken in with key %r", job.id, job.request.key)
        with _leaving_to_the_sweep(job):
            dispatch.enqueue(child.broker, job)  # for a job that has ended, this repeats its event

    child.attempt(task, "an intake message", step, lambda cause: dispatch.reject(child.broker, body, cause))


@shared_task(name=dispatch.SWEEP_TASK, bind=True, Request=Request)
def sweep(task: Any, silent_since: float) -> None:
    child = child_of(task.app)
    try:
        dispatch.sweep(child.broker, child.store, silent_since)
    except BrokerError as error:
        log.warning("a sweep is left to the next: %s", error)


def _certify_draft(child: Child, job: Job, name: str) -> None:
    """A failure here is not the job's. Its submitter finds any bad row, and a job with no plan is certified later."""
    try:
        with _ending_on_device_failure(job, 0):
            child.executor.plan_draft(child.store.draft_of(job, name), job)
        log.info("job=%s certified while it was being copied", job.id)
    except Exception as error:
        log.info("job=%s could not be certified while it was being copied: %s", job.id, cause_of(error))


def _advance(child: Child, job: Job, chunk: int) -> None:
    if not job.is_planned():
        started = time.perf_counter()
        child.executor.plan(job)
        log.info("job=%s certified: chunks=%d seconds=%.2f", job.id, job.chunk_count, time.perf_counter() - started)
    if chunk not in range(job.chunk_count):  # from before the job was certified again
        return
    with _leaving_to_the_sweep(job):
        dispatch.publish_next(child.broker, job, chunk)
    if not job.has_result(chunk):
        _label(child, job, chunk)
    child.executor.export(job)


def _label(child: Child, job: Job, chunk: int) -> None:
    started = time.perf_counter()
    share_scanned = child.executor.label(job, chunk)
    seconds, rows = time.perf_counter() - started, len(job.rows_of(chunk))
    metrics().rows.inc(rows)
    metrics().chunk_seconds.observe(seconds)
    metrics().share_scanned.observe(share_scanned)
    log.info("job=%s chunk=%d rows=%d seconds=%.2f scanned=%.2f%%", job.id, chunk, rows, seconds, 100 * share_scanned)


@contextmanager
def _ending_on_device_failure(job: Job, chunk: int) -> Iterator[None]:
    try:
        yield
    except FatalDeviceError as error:
        # Only a new process can use the device again. The parent starts one and gives the chunk back to the queue.
        log.critical("job=%s chunk=%s %s", job.id, chunk, error)
        job.note_crash(str(error))
        os._exit(DEVICE_FAILURE_STATUS)


@contextmanager
def _excusing_an_ended_job(child: Child, job: Job) -> Iterator[None]:
    """A step may well fail because its job was purged under it, and that is nobody's fault."""
    try:
        yield
    except FatalDeviceError:
        raise
    except Exception:
        if child.has_lost_store() or (job.is_current() and not job.has_ended()):
            raise


@contextmanager
def _leaving_to_the_sweep(job: Job) -> Iterator[None]:
    """A message that cannot be sent fails no job: the job stays open, and a sweep sends it later."""
    try:
        yield
    except BrokerError as error:
        log.warning("job=%s %s", job.id, error)
