"""What a job's files say about it."""

import dataclasses
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from prosknn.workers.errors import JobError, StoreError
from prosknn.workers.store.job import Job

if TYPE_CHECKING:
    from prosknn.estimators.certificate import Certificate

ENDINGS = ("done", "failed", "cancelled")
STATES = ("queued", "running", "interrupted", *ENDINGS)


@dataclass(frozen=True)
class Provenance:
    """What made a job's labels, and when. Times are in UTC, by the store's clock.

    Attributes
    ----------
    model : str
        The model's fingerprint: the `sha256` in its manifest.
    prosknn : str or None
        The release that certified the job. None before that, and for jobs that release 0.1.0 certified.
    seed : int
        Given as `random_state` or `--seed`, it repeats the job.
    started, ended : datetime or None
        It ends when the last row is labelled, or when it fails or is cancelled.
    """

    model: str
    prosknn: str | None
    seed: int
    started: datetime | None
    ended: datetime | None


@dataclass(frozen=True)
class JobStatus:
    """A job's state and progress, as `Client.status` gives them.

    Attributes
    ----------
    job, key : str
        Its id, and your name for it, if any.
    state : {"queued", "running", "interrupted", "done", "failed", "cancelled"}
        Where it stands.
    rows_done, rows_total : int
        Its progress.
    submitted : datetime
        In UTC.
    certificate : Certificate or None
        Once the job is certified.
    error : str or None
        Why it failed.
    out : str or None
        Where the results are, once the job is done.
    provenance : Provenance or None
        None only if the job's record is damaged.
    """

    job: str
    state: str
    rows_done: int
    rows_total: int
    submitted: datetime
    key: str | None = None
    certificate: "Certificate | None" = None
    error: str | None = None
    out: str | None = None
    provenance: Provenance | None = None


def as_plain(record: Any) -> dict[str, Any]:
    """A dataclass as JSON's types."""

    def plain(fields: list[tuple[str, Any]]) -> dict[str, Any]:
        return {name: f"{v:%Y-%m-%dT%H:%M:%SZ}" if isinstance(v, datetime) else v for name, v in fields}

    return dataclasses.asdict(record, dict_factory=plain)


def state_of(job: Job) -> str:
    if ending := job.ending():
        return ending
    if job.is_active():
        return "running" if job.has_started() else "queued"
    return job.ending() or "interrupted"  # a job is active until after it has ended, which may have been just now


def status_of(job: Job) -> JobStatus:
    """A job with a damaged record counts as failed, so that it can be listed and purged like any other."""
    try:
        state = state_of(job)
        status = JobStatus(
            job=job.id,
            state=state,
            rows_done=sum(len(job.rows_of(chunk)) for chunk in job.finished_chunks()),
            rows_total=job.request.rows,
            submitted=job.request.submitted,
            key=job.request.key,
            certificate=certificate_of(job) if job.is_planned() else None,
            error=job.cause() if state == "failed" else None,
            out=job.request.options.out,
            provenance=provenance_of(job, state),
        )
    except StoreError as error:
        status = JobStatus(job.id, "failed", 0, 0, datetime.fromtimestamp(job.last_change(), UTC), error=str(error))
    if not job.is_current():  # its files vanished while they were read
        raise JobError(f"job {job.id} was purged.")
    return status


def provenance_of(job: Job, state: str) -> Provenance:
    times = job.start_time(), job.end_time(state) if state in ENDINGS else None
    started, ended = (datetime.fromtimestamp(time, UTC) if time else None for time in times)
    release = job.layout.release if job.is_planned() else None
    return Provenance(job.request.model, release, job.request.seed, started, ended)


def certificate_of(job: Job) -> "Certificate":
    from prosknn.estimators.certificate import Certificate

    return Certificate(**job.layout.certificate)
