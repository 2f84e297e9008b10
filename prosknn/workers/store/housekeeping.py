"""Listing, cancelling and purging jobs. None of it needs the broker."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from prosknn.errors import InputError
from prosknn.formats.cells import quoted
from prosknn.workers.errors import JobError, StoreError
from prosknn.workers.store import outbox, usage
from prosknn.workers.store.files import remove_folder
from prosknn.workers.store.job import Job
from prosknn.workers.store.root import Store, job_id_for
from prosknn.workers.store.status import ENDINGS, STATES, JobStatus, state_of, status_of


def find(store: Store, job_id: str | None, key: str | None) -> Job:
    if key is None:
        return store.existing_job(job_id)
    if job_id is not None:
        raise InputError("name the job by its id or by its key, not by both.")
    if not (job := store.job(job_id_for(key))).exists():
        raise JobError(f"there is no job with the key {quoted(key)} in the store {store.root}.")
    return job


def statuses(
    store: Store,
    key: str | None = None,
    states: Iterable[str] = (),
    older_than: float | None = None,
    newer_than: float | None = None,
) -> list[JobStatus]:
    """The jobs that pass every filter given, oldest first. Ages are in seconds since submission."""
    wanted = set(states)
    if unknown := wanted - set(STATES):
        raise InputError(f"{quoted(unknown.pop())} is not a state. The states are {', '.join(STATES)}.")
    found = []
    for job in store.all_jobs() if key is None else [store.job(job_id_for(key))]:
        with suppress(JobError):  # purged since the listing
            if not wanted or _state_or_failed(job) in wanted:
                found.append(status_of(job))
    found = [status for status in found if not wanted or status.state in wanted]
    if found and (older_than, newer_than) != (None, None):
        now, least, most = store.now(), older_than or -float("inf"), float("inf") if newer_than is None else newer_than
        found = [status for status in found if least <= now - status.submitted.timestamp() < most]
    return sorted(found, key=lambda status: status.submitted)


def cancel(job: Job) -> None:
    state = status_of(job).state
    if state in ("done", "failed"):
        raise JobError(f"job {job.id} has already ended as {state}. `prosknn purge {job.id}` deletes it.")
    job.cancel()


def purge(store: Store, job_ids: Sequence[str], older_than: float | None) -> list[str]:
    """Delete the named jobs, or else those that ended at least `older_than` seconds ago."""
    if bool(job_ids) == (older_than is not None):
        raise InputError("either name the jobs to purge, or give their least age (--older-than DAYS; 0 is any).")
    if older_than is None:
        jobs = [store.existing_job(job_id) for job_id in dict.fromkeys(job_ids)]
        for job in jobs:
            if job.is_active() and not job.has_ended():
                raise JobError(f"job {job.id} has not ended. `prosknn cancel {job.id}` stops it.")
    elif not older_than >= 0:
        raise InputError("the age of the jobs to purge must be 0 or more.")
    elif store.format() is None:
        return []
    else:
        ended = [(job, job.last_change()) for job in store.all_jobs() if job.has_ended()]
        latest = store.now() - older_than
        jobs = [job for job, changed in ended if not older_than or changed <= latest]
    # In this order, so that on a full disk each deletion makes room for what the next steps write.
    uses = [use for job in sorted(jobs, key=Job.is_open) for use in _delete(store, job)]
    usage.record_unlisted_uses(store)
    for use in uses:
        usage.release(store, use)
    if older_than is not None:
        usage.remove_leftovers(store)
    return [job.id for job in jobs]


def _delete(store: Store, job: Job) -> list[Path]:
    """Returns the job's use of its model, for the caller to release."""
    try:
        uses = [usage.use_of(store, job.id, job.request)]
    except StoreError:
        uses = list(store.uses.glob(f"*/{job.id}-*"))
    with suppress(JobError):  # another process has purged it
        if job.is_open() and (status := status_of(job)).state in ENDINGS:
            event = outbox.keep(store, status)
            try:
                job.open_marker.unlink()
            except FileNotFoundError:  # announced meanwhile
                event.unlink(missing_ok=True)
    remove_folder(job.folder)
    return uses


def _state_or_failed(job: Job) -> str:
    """Far cheaper than a whole status, which only the jobs that pass need."""
    try:
        return state_of(job) if job.request else "failed"
    except StoreError:
        return "failed"
