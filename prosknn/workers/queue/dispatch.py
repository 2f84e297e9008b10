"""Which messages are sent, and when.

A job keeps one chunk in the queue. The worker that takes it publishes the next before it starts, so idle workers
join within milliseconds, and jobs take turns chunk by chunk however large they are.

Lost messages are found by a sweep that travels through the same queue. When it arrives, all that was published
before it has been delivered, so an open job that was silent by then has no message left, however long the backlog.
"""

import logging
import time

from prosknn.workers.queue import topology
from prosknn.workers.queue.broker import Broker
from prosknn.workers.queue.messages import MAX_MESSAGE_BYTES, VERSION, key_in
from prosknn.workers.queue.metrics import metrics
from prosknn.workers.store.job import SILENCE_SECONDS, Job, modified
from prosknn.workers.store.root import Store
from prosknn.workers.store.status import as_plain, status_of

# Messages outlive a release, so these names and their tasks' arguments are fixed.
CHUNK_TASK, ADMIT_TASK, SWEEP_TASK = "prosknn.chunk", "prosknn.admit", "prosknn.sweep"
SWEEP_SECONDS = 10.0
_REASON_CHARACTERS = 2000

log = logging.getLogger("prosknn")


def enqueue(broker: Broker, job: Job) -> None:
    """Put the job in the workers' care. Starting from chunk 0 is always right: finished chunks are passed over."""
    job.mark_open()
    job.clear_published()
    broker.send_task(CHUNK_TASK, job.id, 0)


def publish_next(broker: Broker, job: Job, after: int) -> None:
    chunk = job.next_unfinished(after)
    if chunk is not None and not job.was_published(chunk):
        broker.send_task(CHUNK_TASK, job.id, chunk)
        job.mark_published(chunk)


def announce_if_ended(broker: Broker, job: Job) -> None:
    """Publish the job's event, and only then close it: a crash between the two repeats the event, never drops it."""
    if not job.open_marker.exists() or not job.has_ended():
        return
    status = status_of(job)
    broker.send_event(f"job.{status.state}", {"version": VERSION, **as_plain(status)})
    job.open_marker.unlink(missing_ok=True)
    job.clear_published()
    log.info("job=%s %s", job.id, status.state)
    if not job.has_ended():  # retried meanwhile
        enqueue(broker, job)


def reject(broker: Broker, body: bytes, reason: str) -> None:
    """Dead-letter an intake message. It is published anew, because the broker's own dead-lettering takes no reason."""
    reason = reason[:_REASON_CHARACTERS].encode(errors="replace").decode()
    broker.send(topology.REJECTED, body[:MAX_MESSAGE_BYTES], {"reason": reason})
    broker.send_event("job.rejected", {"version": VERSION, "state": "rejected", "key": key_in(body), "error": reason})
    metrics().failures.labels("intake").inc()
    log.warning("rejected an intake message: %s", reason)


def request_sweep(broker: Broker, store: Store) -> None:
    """Queue a sweep if a job is open and no other worker has just done so."""
    if abs(time.time() - modified(store.swept)) < SWEEP_SECONDS or not store.open_jobs():
        return
    store.swept.touch()
    # The file's time is the store's own clock, which also times the jobs' heartbeats.
    broker.send_task(SWEEP_TASK, modified(store.swept) - SILENCE_SECONDS)


def sweep(broker: Broker, store: Store, silent_since: float) -> None:
    for job in store.open_jobs():
        if not 0 < modified(job.open_marker) < silent_since:
            continue
        try:
            if not job.exists():
                job.open_marker.unlink(missing_ok=True)
            elif job.has_ended():
                announce_if_ended(broker, job)
            else:
                log.warning("job=%s has no message in the queue; publishing it again", job.id)
                enqueue(broker, job)
        except OSError as error:
            log.error("job=%s cannot be swept: %r", job.id, error)
