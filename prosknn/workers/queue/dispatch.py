"""Which messages are sent, and when.

A job keeps one chunk in the queue. The worker that takes it publishes the next before it starts, so idle workers
join within milliseconds, and jobs take turns chunk by chunk however large they are.

Lost messages are found by a sweep that travels through the same queue. When it arrives, all that was published
before it has been delivered, so an open job that was silent by then has no message left, however long the backlog.
"""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from prosknn.workers.errors import JobError
from prosknn.workers.queue import topology
from prosknn.workers.queue.broker import Broker
from prosknn.workers.queue.messages import MAX_MESSAGE_BYTES, VERSION, key_in
from prosknn.workers.queue.metrics import metrics
from prosknn.workers.store import outbox
from prosknn.workers.store.files import modified
from prosknn.workers.store.job import SILENCE_SECONDS, Job
from prosknn.workers.store.root import Store
from prosknn.workers.store.status import ENDINGS, as_plain, status_of

# Messages outlive a release, so these names and their tasks' arguments are fixed.
CHUNK_TASK, ADMIT_TASK, SWEEP_TASK = "prosknn.chunk", "prosknn.admit", "prosknn.sweep"
DRAFT_HEADER = "prosknn_draft"
SWEEP_SECONDS = 10.0
_REASON_CHARACTERS = 2000

log = logging.getLogger("prosknn")


def enqueue(broker: Broker, job: Job) -> None:
    """Put the job in the workers' care. Starting from chunk 0 is always right: finished chunks are passed over."""
    # The worker that certifies a draft saves the plan, then looks for the job. So one of us sees the other's part.
    if job.has_head_start and not job.is_planned():
        return
    job.mark_open()
    job.clear_published()
    broker.send_task(CHUNK_TASK, job.id, 0)


def enqueue_draft(broker: Broker, job: Job, draft: Path) -> None:
    broker.send_task(CHUNK_TASK, job.id, 0, headers={DRAFT_HEADER: draft.name})


def publish_next(broker: Broker, job: Job, after: int) -> None:
    chunk = job.next_unfinished(after)
    if chunk is not None and not job.was_published(chunk):
        broker.send_task(CHUNK_TASK, job.id, chunk)
        job.mark_published(chunk)


def announce(broker: Broker, store: Store, job: Job) -> None:
    """Publish the job's event if it has ended, and only then close it, so that a crash never drops the event."""
    _announce_outbox(broker, store)
    if not job.is_open() or not job.has_ended():
        return
    try:
        status = status_of(job)
    except JobError:  # purged just now
        return _announce_outbox(broker, store)
    if status.state not in ENDINGS:  # retried just now
        return
    _send_event(broker, as_plain(status))
    try:
        job.open_marker.unlink()
    except FileNotFoundError:
        outbox.discard(store, status)
    job.clear_published()
    with suppress(JobError):
        now = status_of(fresh := store.job(job.id))
        if (now.state, now.submitted) != (status.state, status.submitted):
            enqueue(broker, fresh)  # retried or submitted anew meanwhile, so the marker was not ours to remove


def _announce_outbox(broker: Broker, store: Store) -> None:
    for event in outbox.drain(store):
        _send_event(broker, event)


def _send_event(broker: Broker, status: dict[str, Any]) -> None:
    broker.send_event(f"job.{status['state']}", {"version": VERSION, **status})
    log.info("job=%s %s", status["job"], status["state"])


def reject(broker: Broker, body: bytes, reason: str) -> None:
    """Dead-letter an intake message. It is published anew, because the broker's own dead-lettering takes no reason."""
    reason = reason[:_REASON_CHARACTERS].encode(errors="replace").decode()
    broker.send(topology.REJECTED, body[:MAX_MESSAGE_BYTES], {"reason": reason})
    broker.send_event("job.rejected", {"version": VERSION, "state": "rejected", "key": key_in(body), "error": reason})
    metrics().failures.labels("intake").inc()
    log.warning("rejected an intake message: %s", reason)


def request_sweep(broker: Broker, store: Store) -> None:
    """Queue a sweep if a job is open or an event waits, and no other worker has just done so."""
    if not (store.open_jobs() or outbox.waiting(store)) or abs(store.now() - modified(store.swept)) < SWEEP_SECONDS:
        return
    store.swept.touch()
    broker.send_task(SWEEP_TASK, modified(store.swept) - SILENCE_SECONDS)


def sweep(broker: Broker, store: Store, silent_since: float) -> None:
    _announce_outbox(broker, store)
    for job in store.open_jobs():
        if not 0 < modified(job.open_marker) < silent_since:
            continue
        try:
            if not job.exists():
                job.open_marker.unlink(missing_ok=True)
            elif job.has_ended():
                announce(broker, store, job)
            else:
                log.warning("job=%s has no message in the queue; publishing it again", job.id)
                enqueue(broker, job)
        except OSError as error:
            log.error("job=%s cannot be swept: %r", job.id, error)
