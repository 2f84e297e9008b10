"""What a job's files say about it."""

import dataclasses
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from prosknn.workers.errors import JobError, StoreError
from prosknn.workers.store.job import Job

if TYPE_CHECKING:
    from prosknn.estimators.certificate import Certificate


@dataclass(frozen=True)
class JobStatus:
    job: str
    state: str  # "queued", "running", "interrupted", "done", "failed" or "cancelled"
    rows_done: int
    rows_total: int
    submitted: datetime
    key: str | None = None
    certificate: "Certificate | None" = None  # once the job is certified
    error: str | None = None  # why it failed


def as_plain(status: JobStatus) -> dict[str, Any]:
    return {**dataclasses.asdict(status), "submitted": status.submitted.strftime("%Y-%m-%dT%H:%M:%SZ")}


def state_of(job: Job) -> str:
    # In this order: a job is active until after it has ended, so one that ends just now is not "interrupted".
    active, ending = job.is_active(), job.ending()
    if ending or not active:
        return ending or "interrupted"
    return "running" if job.is_planned() or job.started.exists() else "queued"


def status_of(job: Job) -> JobStatus:
    """A job with a damaged record counts as failed, so that it can be listed and purged like any other."""
    try:
        state = state_of(job)
        return JobStatus(
            job=job.id,
            state=state,
            rows_done=sum(len(job.rows_of(chunk)) for chunk in job.finished_chunks()),
            rows_total=job.request.rows,
            submitted=job.request.submitted,
            key=job.request.key,
            certificate=certificate_of(job) if job.is_planned() else None,
            error=job.cause() if state == "failed" else None,
        )
    except StoreError as error:
        if not job.exists():
            raise JobError(f"job {job.id} was purged.") from None
        return JobStatus(job.id, "failed", 0, 0, datetime.fromtimestamp(job.last_change(), UTC), error=str(error))


def certificate_of(job: Job) -> "Certificate":
    from prosknn.estimators.certificate import Certificate

    return Certificate(**job.layout.certificate)
