"""A job's answers: written a chunk at a time in any order, and read back in the order of the queries."""

import io
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from prosknn.classifier.classification import Classification
from prosknn.formats.cells import printable
from prosknn.formats.writing import open_results
from prosknn.storage.atomic import atomic_file
from prosknn.storage.npy import unpack
from prosknn.workers.errors import JobError, StoreError
from prosknn.workers.store import inputs
from prosknn.workers.store.job import Job
from prosknn.workers.store.status import certificate_of, state_of, status_of

_COLUMNS = ("probability", "exact", "leaves_visited", "rows_scanned")
_SHORTEST_POLL, _LONGEST_POLL = 0.01, 1.0


@dataclass(frozen=True)
class _Ids:
    ids: np.ndarray


@dataclass(frozen=True)
class JobResults(Classification, _Ids):  # the last base's fields come first
    """What `classify` returns, with the rows' ids: the query file's own, or else row numbers from 0."""


def write_chunk(job: Job, chunk: int, classification: Classification, classes: np.ndarray) -> None:
    columns = {name: getattr(classification, name) for name in _columns_of(job)}
    buffer = io.BytesIO()
    np.savez(buffer, codes=np.searchsorted(classes, classification.labels).astype(np.int32), **columns)
    with atomic_file(job.result_path(chunk)) as file:
        file.write(buffer.getbuffer())


def read_chunk(job: Job, chunk: int) -> dict[str, np.ndarray]:
    """The archive's checksums are checked as it is read."""
    path = job.result_path(chunk)
    data = path.read_bytes()
    with suppress(ValueError, KeyError):
        arrays = unpack(data)
        columns = {name: arrays[name] for name in ("codes", *_columns_of(job))}
        if all(column.shape[:1] == (len(job.rows_of(chunk)),) for column in columns.values()):
            return columns
    raise StoreError(f"{path} is damaged. `prosknn retry {job.id}` labels that chunk again.")


class Waiter:
    """Polls the store, at intervals that grow with the time waited, so that waiting adds at most 2% to it."""

    def __init__(
        self, job: Job, timeout: float | None, progress: Callable[[str, int, int], None] | None = None
    ) -> None:
        self._job, self._timeout, self._progress, self._started = job, timeout, progress, time.monotonic()

    def until_done(self) -> None:
        self.until(lambda: False)

    def until(self, ready: Callable[[], bool]) -> None:
        """Return when `ready` or when the job is done. Raise if it will not be, or when the time is up."""
        job = self._job
        while not ready() and (state := state_of(job)) != "done":
            if state not in ("queued", "running"):
                raise JobError(why_not_done(job))
            waited = time.monotonic() - self._started
            if self._timeout is not None and waited >= self._timeout:
                raise JobError(why_not_done(job))
            if self._progress:
                self._progress(state.capitalize(), status_of(job).rows_done, job.request.rows)
            time.sleep(min(max(waited / 50, _SHORTEST_POLL), _LONGEST_POLL))


def why_not_done(job: Job) -> str:
    status, retry = status_of(job), f"`prosknn retry {job.id}`"
    progress = f"{status.rows_done:,} of {status.rows_total:,} rows"
    if status.state == "failed":
        return f"job {job.id} failed: {printable(status.error).rstrip('.')}. Once that is mended, {retry} finishes it."
    if status.state in ("cancelled", "interrupted"):
        return f"job {job.id} was {status.state} after {progress}. {retry} resumes it."
    return f"job {job.id} is {status.state}, with {progress} done. Wait for it (--wait), and check that a worker runs."


def collect(job: Job, waiter: Waiter) -> JobResults:
    parts = list(_parts(job, waiter))
    names = ("ids", "labels", *_columns_of(job))
    columns = {name: np.concatenate([getattr(part, name) for part, _ in parts]) for name in names}
    return JobResults(certificate=certificate_of(job), **columns)


def export(job: Job, path: Path | None, waiter: Waiter) -> int | None:
    """Write the result table. If the queries came with labels, returns how many were matched."""
    if path is None or str(path) == "-" or (path.exists() and not path.is_file()):
        waiter.until_done()  # what has gone down a pipe cannot be taken back
    options, matched = job.request.options, None
    classes = inputs.read_classes(job.folder) if options.shares else None
    with open_results(path, classes=classes, neighbours=options.neighbours) as writer:
        for part, right in _parts(job, waiter):
            writer.write(part.ids, part)
            matched = None if right is None else (matched or 0) + right
    return matched


def _parts(job: Job, waiter: Waiter) -> Iterator[tuple[JobResults, int | None]]:
    """Each chunk as soon as it is there, so that reading overlaps the work, with its count of matched labels."""
    waiter.until(job.is_planned)
    classes, certificate = inputs.read_classes(job.folder), certificate_of(job)
    ids, truth = inputs.read_ids(job.folder), inputs.read_label_codes(job.folder)
    for chunk in range(job.chunk_count):
        waiter.until(job.result_path(chunk).exists)
        columns, rows = read_chunk(job, chunk), job.rows_of(chunk)
        codes, part = columns.pop("codes"), slice(rows.start, rows.stop)
        row_ids = np.arange(rows.start, rows.stop) if ids is None else np.asarray(ids[part])
        right = None if truth is None else int(np.count_nonzero(truth[part] == codes))
        yield JobResults(row_ids, classes[codes], certificate=certificate, **columns), right
    waiter.until_done()


def _columns_of(job: Job) -> tuple[str, ...]:
    options = job.request.options
    shares = ["shares"] if options.shares else []
    neighbours = ["neighbours", "distances"] if options.neighbours else []
    return (*_COLUMNS, *shares, *neighbours)
