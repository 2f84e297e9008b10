"""Listing, cancelling and purging jobs. None of it needs the broker."""

import time
from collections.abc import Sequence
from contextlib import suppress

from prosknn.errors import InputError
from prosknn.workers.errors import JobError
from prosknn.workers.store.job import Job
from prosknn.workers.store.records import remove_folder
from prosknn.workers.store.root import Store
from prosknn.workers.store.status import JobStatus, status_of


def statuses(store: Store) -> list[JobStatus]:
    found = []
    for job in store.all_jobs():
        with suppress(JobError):  # purged since the listing
            found.append(status_of(job))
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
    elif older_than >= 0:
        jobs = [job for job in store.all_jobs() if job.has_ended() and time.time() - job.last_change() >= older_than]
    else:
        raise InputError("the age of the jobs to purge must be 0 or more.")
    for job in jobs:
        job.open_marker.unlink(missing_ok=True)
        remove_folder(job.folder)
    store.remove_unused()
    return [job.id for job in jobs]
