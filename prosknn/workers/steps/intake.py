"""Turning an intake message into a job."""

from contextlib import ExitStack
from pathlib import Path

from prosknn.errors import InputError
from prosknn.formats.files import list_files
from prosknn.settings import Progress
from prosknn.workers.queue.broker import Broker
from prosknn.workers.queue.messages import Submission
from prosknn.workers.steps.places import Places
from prosknn.workers.steps.submission import check_key, checked_options, read_queries_file, record
from prosknn.workers.store.job import Job
from prosknn.workers.store.models import Models
from prosknn.workers.store.records import Options
from prosknn.workers.store.root import Store, job_id_for


def record_message(
    store: Store,
    models: Models,
    places: Places,
    message: Submission,
    broker: Broker | None,
    progress: Progress | None = None,
) -> Job:
    """A repeated message is recognised without its files, which may be gone by now."""
    check_key(message.key)
    job, content = store.job(job_id_for(message.key)), message.model_dump(exclude_defaults=True)
    if job.exists() and job.request.message == content:
        return job
    options = checked_options(**message.model_dump(include=set(Options.model_fields)))
    model, queries = places.resolve(message.model), places.resolve(message.queries)
    files: list[Path] = []
    if isinstance(model, Path):
        places.check_inside(message.model, model.glob("*"))
    if isinstance(queries, Path):
        places.check_inside(message.queries, files := list_files(queries))
        if not all(file.is_file() for file in files):
            raise InputError(f"there is no file {message.queries!r} in the store.")
    if message.out is not None:
        places.resolve_out(message.out, model, queries, *files)
    with ExitStack() as temporaries:
        source = models.source(model, temporaries)
        table = read_queries_file(store, queries, message.read, source.model, temporaries, progress)
        return record(store, source, table, options, message.key, broker, content)
