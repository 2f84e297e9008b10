"""The job service from Python."""

import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from datetime import timedelta
from typing import Any, Self

from pydantic import ValidationError

from prosknn.errors import InputError
from prosknn.settings import Runtime
from prosknn.workers.queue.messages import Reading, describe
from prosknn.workers.steps.launching import Launcher, prepare_retry
from prosknn.workers.steps.places import Place, name_for_workers, place_of
from prosknn.workers.store import housekeeping
from prosknn.workers.store.files import draft_folder
from prosknn.workers.store.job import Job
from prosknn.workers.store.results import JobResults, Waiter, collect, export
from prosknn.workers.store.root import Store
from prosknn.workers.store.status import JobStatus, status_of


class Client:
    """Submits jobs and fetches their results. Threads and processes may share one.

    It keeps its connection and its last models open between jobs, until `close`, the end of a `with` block, or its
    own end.

    Parameters
    ----------
    broker : str, optional
        RabbitMQ's URL. Default: `PROSKNN_BROKER`. With neither, or with "", `submit` and `retry` run the job here.
    store : path, optional
        The folder that clients and workers share. Default: `PROSKNN_STORE`, or else `~/.local/share/prosknn/store`.
    device, n_jobs
        As for `ProgressiveKNNClassifier`. They apply only to jobs that run here.

    Examples
    --------
    >>> from prosknn import Client, ProgressiveKNNClassifier
    >>> clf = ProgressiveKNNClassifier(1).fit([[0], [5]], ["low", "high"])
    >>> with Client(broker="", store="jobs") as client:
    ...     job = client.submit(clf, [[1], [4]], key="monday")
    ...     labels, state = client.results(job).labels, client.status(key="monday").state
    ...     purged = client.purge(*(status.job for status in client.jobs(state="done")))
    >>> labels.tolist(), state, purged == [job]
    (['low', 'high'], 'done', True)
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
        self._launcher: Launcher | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_launcher": None}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the connection and the models. The client opens them again if it is used again."""
        launcher, self._launcher = self._launcher, None
        if launcher is not None:
            launcher.close()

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
        out: str | os.PathLike[str] | None = None,
    ) -> str:
        """Check and record a job, and start it. Any path may be an `s3://` or `gs://` address.

        Parameters
        ----------
        model : str, path or ProgressiveKNNClassifier
            A saved model, or a fitted classifier.
        queries : array-like, str or path
            The rows, or their file.
        risk, confidence, random_state : optional
            By default the model's.
        certify : bool, default=True
            As for `ProgressiveKNNClassifier.classify`.
        chunk_size : int, optional
            The rows of one task. By default a few seconds' work.
        shares, neighbours : bool, default=False
            Also keep each class's share of the vote, or the rows that voted.
        key : str, optional
            Your name for the job. Submitting the same job again under it returns the first one's id.
        read : dict, optional
            The file options, such as `{"id_column": "name"}`.
        out : str or path, optional
            The job is done once its results are written to this file.

        Returns
        -------
        job : str
            Its id.
        """
        from prosknn.workers.steps import submission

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
        launcher = self._prepared(writes_out=out is not None)
        if out is not None:
            options = options.model_copy(update={"out": name_for_workers(self._store, out, model, queries)})
        with ExitStack() as temporaries:
            source = launcher.models.source(self._place_of(model, temporaries), temporaries)
            if isinstance(queries, str | os.PathLike):
                place = place_of(queries)
                table = submission.read_queries_file(self._store, place, _reading(read), source.model, temporaries)
            elif read:
                raise InputError("`read` holds options for a file, but the queries are not a path.")
            else:
                table = submission.table_of(queries, source.model)
            job = submission.record(self._store, source, table, options, key, launcher.broker)
        if not job.has_ended():
            _start(launcher, job)
        return job.id

    def status(self, job: str | None = None, *, key: str | None = None) -> JobStatus:
        """Look a job up.

        Parameters
        ----------
        job, key : str
            One of them: its id, or the key that it was submitted under.

        Returns
        -------
        status : JobStatus
        """
        return status_of(housekeeping.find(self._store, job, key))

    def results(
        self, job: str, *, out: str | os.PathLike[str] | None = None, wait: bool = True, timeout: float | None = None
    ) -> JobResults | None:
        """The job's answers, in the order of its queries.

        Parameters
        ----------
        job : str
            Its id.
        out : str or path, optional
            Stream the answers to this file instead of returning them.
        wait : bool, default=True
            Whether to wait for a job that is not done.
        timeout : float, optional
            The longest wait, in seconds.

        Returns
        -------
        results : JobResults or None

        Raises
        ------
        JobError
            If the job failed, was stopped, or is not done in time.
        """
        found = self._store.existing_job(job)
        waiter = Waiter(found, timeout if wait else 0)
        if out is None:
            return collect(found, waiter)
        export(found, os.fspath(out), waiter)
        return None

    def jobs(
        self,
        *,
        key: str | None = None,
        state: str | Iterable[str] = (),
        older_than: timedelta | None = None,
        newer_than: timedelta | None = None,
    ) -> list[JobStatus]:
        """List the store's jobs.

        Parameters
        ----------
        key : str, optional
            Only the job with this key.
        state : str or list of str, optional
            Only those in these states.
        older_than, newer_than : timedelta, optional
            Only those submitted at least, or at most, so long ago.

        Returns
        -------
        statuses : list of JobStatus
            Oldest first.
        """
        states = [state] if isinstance(state, str) else state or ()
        ages = _seconds("older_than", older_than), _seconds("newer_than", newer_than)
        return housekeeping.statuses(self._store, key, states, *ages)

    def cancel(self, job: str) -> None:
        """Stop the job after the chunks in hand. `retry` resumes it.

        Parameters
        ----------
        job : str
            Its id.
        """
        housekeeping.cancel(self._store.existing_job(job))

    def retry(self, job: str) -> None:
        """Finish a failed, cancelled or interrupted job, keeping the chunks that are done.

        Parameters
        ----------
        job : str
            Its id.
        """
        found = self._store.existing_job(job)
        launcher = self._prepared()
        if prepare_retry(self._store, found):
            _start(launcher, found)

    def purge(self, *jobs: str, older_than: timedelta | None = None) -> list[str]:
        """Delete jobs, and the models that no job uses.

        Parameters
        ----------
        *jobs : str
            Their ids.
        older_than : timedelta, optional
            Or all that ended at least so long ago.

        Returns
        -------
        ids : list of str
            Of the jobs deleted.
        """
        return housekeeping.purge(self._store, jobs, _seconds("older_than", older_than))

    def _prepared(self, writes_out: bool = False) -> Launcher:
        launcher = self._launcher
        if launcher is None or launcher.process != os.getpid():
            launcher = self._launcher = Launcher(self._broker, self._store, self._runtime)
        launcher.prepare(writes_out)
        return launcher

    def _place_of(self, model: Any, temporaries: ExitStack) -> Place:
        if isinstance(model, str | os.PathLike):
            return place_of(model)
        if not callable(getattr(model, "save", None)):
            raise InputError(f"the model must be a path or a fitted classifier, got {type(model).__name__}.")
        path = temporaries.enter_context(draft_folder(self._store.models)) / "model"
        model.save(path)
        return path


def _start(launcher: Launcher, job: Job) -> None:
    if warning := launcher.start(job):
        warnings.warn(warning, RuntimeWarning, stacklevel=3)


def _seconds(name: str, age: timedelta | None) -> float | None:
    if age is not None and not isinstance(age, timedelta):
        raise InputError(f"{name} must be a timedelta, such as timedelta(days=7), got {age!r}.")
    return None if age is None else age.total_seconds()


def _reading(read: Mapping[str, Any] | None) -> Reading:
    try:
        return Reading.model_validate(dict(read or {}), strict=False)
    except ValidationError as error:
        raise InputError(f"`read` is not valid: {describe(error)}.") from None
