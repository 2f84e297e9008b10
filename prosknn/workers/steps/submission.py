"""Checking a job and recording it in the store. What would fail a worker later fails here instead."""

import secrets
from datetime import UTC, datetime
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from prosknn.classifier.model import Model
from prosknn.errors import InputError
from prosknn.formats.cells import quoted
from prosknn.formats.reading import Expectation, ReadOptions, Table, read_table
from prosknn.index.source import as_rows
from prosknn.limits import MAX_ROWS
from prosknn.settings import check_bound, check_count
from prosknn.storage.atomic import sync_folder
from prosknn.workers.errors import StoreError, cause_of
from prosknn.workers.queue.messages import MAX_KEY_CHARACTERS, Reading, Submission, describe
from prosknn.workers.store.inputs import holds, write_inputs
from prosknn.workers.store.job import Job
from prosknn.workers.store.models import SourceModel, copy_model
from prosknn.workers.store.records import Options, Request, draft_folder, rename_if_first
from prosknn.workers.store.root import Store, job_id_for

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


def read_queries_file(store: Store, path: Path, reading: Reading, model: Model) -> Table:
    options = ReadOptions(**{**reading.model_dump(), "ignore_columns": tuple(reading.ignore_columns)})
    return read_table(path, options, expect=Expectation.of(model), scratch=store.jobs)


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
    *,
    for_workers: bool,
    message: Submission | None = None,
) -> Job:
    """Record a job, or find the one that has this key. From here on it cannot be lost."""
    source.model.check_queries(table.X)
    job = store.job(job_id_for(key))
    seeds = (options.seed, source.model.settings.seed, secrets.randbelow(_SEEDS))
    request = Request(
        submitted=datetime.now(UTC),
        key=key,
        options=options,
        seed=next(seed for seed in seeds if seed is not None),
        rows=len(table.X),
        model=source.name,
        model_source=source.path.absolute().as_uri(),
        message=None if message is None else message.model_dump(exclude_defaults=True),
    )
    try:
        if not job.exists() and _write(store, job, request, source, table, for_workers):
            return job
    except OSError as error:
        raise StoreError(f"cannot record the job in the store {store.root}: {cause_of(error)}.") from None
    _check_same(job, request, table)
    return job


def _write(store: Store, job: Job, request: Request, source: SourceModel, table: Table, for_workers: bool) -> bool:
    """False if another process has just recorded a job with the same key."""
    with draft_folder(store.jobs) as draft:
        Job.initialise(draft, request)  # first, so that `purge` sees the model as in use
        copy_model(store, source.path, source.name)
        write_inputs(draft, table, source.model.classes)
        sync_folder(draft)
        # Before the job exists, so that there is no moment at which nobody looks after it.
        if for_workers:
            job.mark_open()
        else:
            (draft / job.heartbeat.name).touch()
        return rename_if_first(draft, job.folder)


def record_message(store: Store, message: Submission) -> Job:
    """Record the job of an intake message. A repeat is recognised without its files, which may be gone by now."""
    check_key(message.key)
    job = store.job(job_id_for(message.key))
    if job.exists() and job.request.message == message.model_dump(exclude_defaults=True):
        return job
    options = checked_options(**message.model_dump(include=set(Options.model_fields)))
    model, queries = store.inside(message.model), store.inside(message.queries)
    for path in model.glob("*"):
        store.inside(str(Path(message.model, path.name)))
    if not queries.is_file():
        raise InputError(f"there is no file {message.queries!r} in the store.")
    source = SourceModel.open(model)
    table = read_queries_file(store, queries, message.read, source.model)
    return record(store, source, table, options, message.key, for_workers=True, message=message)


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
