"""The job service from Python."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from prosknn.errors import InputError
from prosknn.settings import Runtime
from prosknn.workers.queue.messages import Reading, describe
from prosknn.workers.steps.launching import Launcher, prepare_retry
from prosknn.workers.store import housekeeping
from prosknn.workers.store.records import draft_folder
from prosknn.workers.store.results import JobResults, Waiter, collect, export
from prosknn.workers.store.root import Store
from prosknn.workers.store.status import JobStatus, status_of


class Client:
    """Submits jobs and fetches their results. It holds no connection, so threads and processes may share one.

    Parameters
    ----------
    broker : str, optional
        RabbitMQ's URL. Default: `PROSKNN_BROKER`. With neither, or with "", `submit` and `retry` run the job here.
    store : path, optional
        The folder that clients and workers share. Default: `PROSKNN_STORE`, or else `~/.local/share/prosknn/store`.
    device, n_jobs
        As for `ProgressiveKNNClassifier`. They apply only to jobs that run here.
    """

    def __init__(
        self,
        broker: str | None = None,
        store: str | os.PathLike[str] | None = None,
        *,
        device: str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self._broker = os.environ.get("PROSKNN_BROKER", "") if broker is None else broker
        self._store, self._runtime = Store(store), Runtime(device, n_jobs)

    def submit(
        self,
        model: Any,
        queries: Any,
        *,
        risk: float | None = None,
        confidence: float | None = None,
        certify: bool = True,
        random_state: int | None = None,
        chunk_size: int | None = None,
        shares: bool = False,
        neighbours: bool = False,
        key: str | None = None,
        read: Mapping[str, Any] | None = None,
    ) -> str:
        """Check and record a job, start it, and return its id.

        `model` is a saved model's path or a fitted classifier. `queries` is an array, a DataFrame or a file's path;
        `read` holds the file's options, such as `{"id_column": "name"}`. Submitting the same job again under the
        same `key` returns the first one's id.
        """
        from prosknn.workers.steps import submission
        from prosknn.workers.store.models import SourceModel

        submission.check_key(key)
        options = submission.checked_options(
            risk=risk,
            confidence=confidence,
            certify=certify,
            seed=random_state,
            chunk_size=chunk_size,
            shares=shares,
            neighbours=neighbours,
        )
        with Launcher(self._broker, self._store, self._runtime) as launcher:
            self._store.create()
            with ExitStack() as temporaries:
                source = SourceModel.open(self._path_of(model, temporaries))
                if isinstance(queries, str | os.PathLike):
                    table = submission.read_queries_file(self._store, Path(queries), _reading(read), source.model)
                elif read:
                    raise InputError("`read` holds options for a file, but the queries are not a path.")
                else:
                    table = submission.table_of(queries, source.model)
                job = submission.record(self._store, source, table, options, key, for_workers=bool(launcher.broker))
            if not job.has_ended():
                launcher.start(job)
        return job.id

    def status(self, job: str) -> JobStatus:
        return status_of(self._store.existing_job(job))

    def results(
        self, job: str, *, out: str | os.PathLike[str] | None = None, wait: bool = True, timeout: float | None = None
    ) -> JobResults | None:
        """The job's answers in the order of its queries. With `out`, they are streamed to that file instead.

        Raises if the job failed or was stopped, or is not done within `timeout` seconds (at once without `wait`).
        """
        found = self._store.existing_job(job)
        waiter = Waiter(found, timeout if wait else 0)
        if out is None:
            return collect(found, waiter)
        export(found, Path(out), waiter)
        return None

    def jobs(self) -> list[JobStatus]:
        """Every job in the store, oldest first."""
        return housekeeping.statuses(self._store)

    def cancel(self, job: str) -> None:
        """Stop the job after the chunks in hand. `retry` resumes it."""
        housekeeping.cancel(self._store.existing_job(job))

    def retry(self, job: str) -> None:
        """Finish a failed, cancelled or interrupted job, keeping the chunks that are done."""
        found = self._store.existing_job(job)
        with Launcher(self._broker, self._store, self._runtime) as launcher:
            if prepare_retry(self._store, found):
                launcher.start(found)

    def purge(self, *jobs: str, older_than: timedelta | None = None) -> list[str]:
        """Delete these jobs, or all that ended at least `older_than` ago, and unused models. Returns the jobs' ids."""
        if older_than is not None and not isinstance(older_than, timedelta):
            raise InputError(f"older_than must be a timedelta, such as timedelta(days=7), got {older_than!r}.")
        return housekeeping.purge(self._store, jobs, None if older_than is None else older_than.total_seconds())

    def _path_of(self, model: Any, temporaries: ExitStack) -> Path:
        if isinstance(model, str | os.PathLike):
            return Path(model)
        if not callable(getattr(model, "save", None)):
            raise InputError(f"the model must be a path or a fitted classifier, got {type(model).__name__}.")
        path = temporaries.enter_context(draft_folder(self._store.models)) / "model"
        model.save(path)
        return path


def _reading(read: Mapping[str, Any] | None) -> Reading:
    try:
        return Reading.model_validate(dict(read or {}), strict=False)
    except ValidationError as error:
        raise InputError(f"`read` is not valid: {describe(error)}.") from None
