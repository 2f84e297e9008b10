"""A job's answers: written a chunk at a time in any order, and read back in the order of the queries."""

import io
import json
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from prosknn.classifier.classification import Classification
from prosknn.formats.cells import printable
from prosknn.formats.writing import MapSpec, check_map_extras, check_output, is_map, open_results
from prosknn.settings import Progress
from prosknn.storage.atomic import atomic_file
from prosknn.storage.npy import unpack
from prosknn.storage.remote import staged
from prosknn.storage.text_column import TextColumn
from prosknn.workers.errors import JobError, StoreError
from prosknn.workers.store import inputs
from prosknn.workers.store.job import Job
from prosknn.workers.store.status import Provenance, as_plain, certificate_of, provenance_of, state_of, status_of

_COLUMNS = ("probability", "exact", "leaves_visited", "rows_scanned")
_WITH_METADATA = (".parquet", ".pq", ".tif", ".tiff")
_SHORTEST_POLL, _LONGEST_POLL = 0.001, 1.0


@dataclass(frozen=True)
class _Ids:
    ids: np.ndarray


@dataclass(frozen=True)
class JobResults(Classification, _Ids):  # the last base's fields come first
    """A job's `Classification`.

    Attributes
    ----------
    ids : ndarray of shape (queries,)
        The query file's own, or else row numbers from 0.
    provenance : Provenance
        What made the labels.
    """

    provenance: Provenance | None = None


def write_chunk(job: Job, chunk: int, classification: Classification, classes: np.ndarray) -> None:
    columns = {name: getattr(classification, name) for name in _columns_of(job)}
    if (ids := classification.neighbour_ids) is not None and ids.dtype.hasobject:
        texts = TextColumn.of(ids.flat)
        columns |= {"neighbour_id_text": texts.data, "neighbour_id_offsets": texts.offsets}
    elif ids is not None:
        columns["neighbour_ids"] = ids
    buffer = io.BytesIO()
    np.savez(buffer, codes=np.searchsorted(classes, classification.labels).astype(np.int32), **columns)
    if job.has_result(chunk):  # writing it again would move the job's end
        return
    with atomic_file(job.result_path(chunk)) as file:
        job.check_current()
        file.write(buffer.getbuffer())


def read_chunk(job: Job, chunk: int) -> dict[str, Any]:
    """The archive's checksums are checked as it is read."""
    path = job.result_path(chunk)
    data = path.read_bytes()
    with suppress(ValueError, KeyError):
        arrays = unpack(data)
        columns = {name: arrays[name] for name in ("codes", *_columns_of(job))}
        if "neighbour_id_text" in arrays:
            texts = TextColumn(arrays["neighbour_id_text"], arrays["neighbour_id_offsets"])
            columns["neighbour_ids"] = texts[:].reshape(columns["neighbours"].shape)
        elif "neighbour_ids" in arrays:
            columns["neighbour_ids"] = arrays["neighbour_ids"]
        if all(column.shape[:1] == (len(job.rows_of(chunk)),) for column in columns.values()):
            return columns
    raise StoreError(f"{path} is damaged. `prosknn retry {job.id}` labels that chunk again.")


class Waiter:
    """Polls the store, at intervals that grow with the time waited, so that waiting adds at most 2% to it."""

    def __init__(self, job: Job, timeout: float | None, progress: Progress | None = None) -> None:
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


class NoWait(Waiter):
    """For writing a job's `out`: every row is labelled, but the job is not done until that is written."""

    def __init__(self, job: Job) -> None:
        super().__init__(job, 0)

    def until_done(self) -> None:
        self.until(self._job.is_labelled)


def why_not_done(job: Job) -> str:
    status, retry = status_of(job), f"`prosknn retry {job.id}`"
    progress = f"{status.rows_done:,} of {status.rows_total:,} rows"
    if status.state == "failed":
        return f"job {job.id} failed: {printable(status.error).rstrip('.')}. Once that is mended, {retry} finishes it."
    if status.state in ("cancelled", "interrupted"):
        return f"job {job.id} was {status.state} after {progress}. {retry} resumes it."
    return f"job {job.id} is {status.state}, with {progress} done. Wait for it (--wait), and check that a worker runs."


def collect(job: Job, waiter: Waiter) -> JobResults:
    parts = [part for part, _ in _parts(job, waiter)]
    names = ("ids", "labels", *_columns_of(job), *["neighbour_ids"] * (parts[0].neighbour_ids is not None))
    columns: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], provenance=provenance_of(job, "done"), **columns)


def export(
    job: Job,
    out: str | Path | None,
    waiter: Waiter,
    progress: Progress | None = None,
    map_extras: tuple[Path | None, Path | None] = (None, None),
) -> int | None:
    """Write the job's table or map. If the queries came with labels, returns how many match.

    `map_extras` are the files for a map's probability and preview.
    """
    with nullcontext() if out is None else staged(out, None, progress) as path:
        grid, options, matched = inputs.read_grid(job.folder), job.request.options, None
        check_output(path, is_scene=grid is not None)
        check_map_extras(path, *map_extras)
        is_pipe = path is None or str(path) == "-" or (path.exists() and not path.is_file())
        if is_pipe or str(path).lower().endswith(_WITH_METADATA):
            waiter.until_done()  # a pipe takes nothing back, and the metadata says when the job ended
        classes = inputs.read_classes(job.folder)
        spec = MapSpec(grid, classes, certificate_of(job), *map_extras) if grid and is_map(path) else None
        metadata = {"job" if spec else "prosknn": _description(job)}  # a map puts PROSKNN_ before each of its tags
        columns: dict[str, Any] = {"classes": classes if options.shares else None, "neighbours": options.neighbours}
        with open_results(path, map=spec, metadata=metadata, **columns) as writer:
            for chunk, (part, right) in enumerate(_parts(job, waiter)):
                writer.write(part.ids, part)
                matched = None if right is None else (matched or 0) + right
                if progress:
                    progress("Writing", chunk + 1, job.chunk_count)
    return matched


def _description(job: Job) -> str:
    status = as_plain(replace(status_of(job), provenance=provenance_of(job, "done")))
    return json.dumps({name: status[name] for name in ("job", "key", "certificate", "provenance")})


def _parts(job: Job, waiter: Waiter) -> Iterator[tuple[JobResults, int | None]]:
    """Each chunk as soon as it is there, so that reading overlaps the work, with its count of matched labels."""
    waiter.until(job.is_planned)
    classes, certificate = inputs.read_classes(job.folder), certificate_of(job)
    ids, truth = inputs.read_ids(job.folder), inputs.read_label_codes(job.folder)
    for chunk in range(job.chunk_count):
        waiter.until(partial(job.has_result, chunk))
        columns, rows = read_chunk(job, chunk), job.rows_of(chunk)
        codes, part = columns.pop("codes"), slice(rows.start, rows.stop)
        row_ids = np.arange(rows.start, rows.stop) if ids is None else np.asarray(ids[part])
        right = None if truth is None else int(np.count_nonzero(truth[part] == codes))
        yield JobResults(row_ids, classes[codes], certificate=certificate, **columns), right
    waiter.until_done()
    job.check_current()


def _columns_of(job: Job) -> tuple[str, ...]:
    options = job.request.options
    shares = ["shares"] if options.shares else []
    neighbours = ["neighbours", "distances"] if options.neighbours else []
    return (*_COLUMNS, *shares, *neighbours)
