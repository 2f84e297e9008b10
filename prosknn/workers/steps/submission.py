"""Checking a job and recording it in the store. What would fail a worker later fails here instead."""

import secrets
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from prosknn.classifier.model import Model
from prosknn.errors import InputError
from prosknn.formats.cells import printable, quoted
from prosknn.formats.reading import Expectation, ReadOptions, Table, read_table
from prosknn.formats.writing import is_map
from prosknn.index.source import as_rows
from prosknn.limits import MAX_ROWS
from prosknn.settings import Progress, check_bound, check_count
from prosknn.storage.atomic import sync
from prosknn.storage.remote import fetched
from prosknn.workers.errors import BrokerError, StoreError, cause_of
from prosknn.workers.queue.messages import MAX_KEY_CHARACTERS, Reading, describe
from prosknn.workers.steps.places import Place
from prosknn.workers.store import usage
from prosknn.workers.store.files import draft_folder, rename_if_first
from prosknn.workers.store.inputs import holds, write_inputs, write_sample
from prosknn.workers.store.job import Job
from prosknn.workers.store.models import SourceModel, copy_model
from prosknn.workers.store.records import Options, Request
from prosknn.workers.store.root import Store, job_id_for

if TYPE_CHECKING:
    from prosknn.workers.queue.broker import Broker

HEAD_START_BYTES = 32 << 20  # fewer are copied before a worker could begin
_SEEDS = 2**63


def checked_options(**given: Any) -> Options:
    given = {name: value.item() if isinstance(value, np.generic) else value for name, value in given.items()}
    check_bound(0 if given.get("risk") is None else given["risk"], given.get("confidence"))
    if given.get("chunk_size") is not None:
        check_count("the chunk size", given["chunk_size"], MAX_ROWS)
    if (seed := given.get("seed")) is not None and not (isinstance(seed, Integral) and 0 <= int(seed) < _SEEDS):
        raise InputError(f"the seed must be a whole number from 0 to 2**63 - 1, got {seed!r}.")
    try:
        return Options(**given)
    except ValidationError as error:
        raise InputError(f"an option is not valid: {describe(error)}.") from None


def check_key(key: object) -> None:
    if key is not None and not (isinstance(key, str) and 0 < len(key) <= MAX_KEY_CHARACTERS and key.isprintable()):
        raise InputError(f"a key must be 1 to {MAX_KEY_CHARACTERS} printable characters, got {quoted(key)}.")


def read_queries_file(
    store: Store, place: Place, reading: Reading, model: Model, temporaries: ExitStack, progress: Progress | None = None
) -> Table:
    """The table may be mapped from a download, which lasts as long as `temporaries`."""
    path = temporaries.enter_context(fetched(str(place), store.jobs, progress))
    given: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value for name, value in reading.model_dump().items()
    }
    return read_table(path, ReadOptions(**given), expect=Expectation.of(model), scratch=store.jobs, progress=progress)


def table_of(queries: Any, model: Model) -> Table:
    """An array as it is. A DataFrame's columns are matched to the model's by name, where both have names."""
    columns, names = list(getattr(queries, "columns", ())), model.feature_names
    if names is not None and columns and all(isinstance(column, str) for column in columns):
        if missing := sorted(set(names) - set(columns)):
            raise InputError(f"the queries lack {len(missing)} of the model's columns, such as {quoted(missing[0])}.")
        queries = queries[list(names)]
    return Table(as_rows(queries, model.row_shape))


def record(
    store: Store,
    source: SourceModel,
    table: Table,
    options: Options,
    key: str | None,
    broker: "Broker | None",
    message: dict[str, Any] | None = None,
) -> Job:
    """Record a job for the workers of `broker`, or find the one that has this key. From here on it cannot be lost."""
    if options.out is not None and is_map(Path(options.out)) and table.grid is None:
        raise InputError(f"{printable(options.out)}: only rasters give a map. Write a .csv, .tsv, .jsonl or .parquet.")
    job = store.job(job_id_for(key))
    try:
        request = Request(
            submitted=datetime.fromtimestamp(store.now(), UTC),
            nonce=secrets.token_hex(8),
            key=key,
            options=options,
            seed=source.model.seed if options.seed is None else options.seed,
            rows=len(table.X),
            model=source.name,
            model_source=source.uri,
            message=message,
        )
        if not job.exists() and _write(store, job, request, source, table, broker):
            return job
    except OSError as error:
        raise StoreError(f"cannot record the job in the store {store.root}: {cause_of(error)}.") from None
    _check_same(job, request, table)
    return store.job(job.id)


def _write(
    store: Store, job: Job, request: Request, source: SourceModel, table: Table, broker: "Broker | None"
) -> bool:
    """False if another process has just recorded a job with the same key."""
    use, first = usage.use_of(store, job.id, request), False
    try:
        usage.record_use(use)
        copy_model(store, source.files, source.name)
        with draft_folder(store.jobs) as draft:
            Job.initialise(draft, request)
            if broker is not None and table.X.nbytes >= HEAD_START_BYTES and store.format() != 1:
                job.has_head_start = _give_head_start(broker, job, draft, request, source.model, table)
            source.model.check_queries(table.X)
            write_inputs(draft, table, source.model.classes)
            # Before the job exists, so that there is no moment at which nobody looks after it.
            marker = draft / job.heartbeat.name if broker is None else job.open_marker
            marker.touch()
            written = [path for path in draft.glob("*.*") if not path.name.startswith(".")]  # not a worker's drafts
            for path in (*written, draft, marker.parent, use.parent, store.uses):
                sync(path)
            first = rename_if_first(draft, job.folder)
    finally:
        if not first and not _is_recorded(store, job.id, request):
            usage.release(store, use)
    return first


def _give_head_start(broker: "Broker", job: Job, draft: Path, request: Request, model: Model, table: Table) -> bool:
    """Write the rows that certify the batch first, and have a worker search them while the rest is copied."""
    from prosknn.workers.queue.dispatch import enqueue_draft

    options = request.options
    rows = model.draw(table.X, risk=options.risk, confidence=options.confidence, seed=request.seed)
    if not (options.certify and len(rows)):
        return False
    write_sample(draft, rows, table.X[rows])
    with suppress(BrokerError):
        enqueue_draft(broker, job, draft)
        return True
    return False


def _is_recorded(store: Store, job_id: str, request: Request) -> bool:
    with suppress(StoreError):
        return store.job(job_id).request.nonce == request.nonce
    return False


def _check_same(job: Job, request: Request, table: Table) -> None:
    if job.request.model != request.model:
        difference = "another model"
    elif job.request.options != request.options:
        difference = "other options"
    elif not holds(job.folder, table):
        difference = "other queries"
    else:
        return
    raise InputError(
        f"the key {quoted(request.key)} belongs to job {job.id}, which has {difference}. "
        "Use a new key, or purge that job."
    )
