"""The commands that submit jobs and look after them."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from prosknn.cli.file_options import MapPreview, MapProbability, ResultsPath, inputs_of, read_file, with_file_options
from prosknn.cli.options import Certify, Confidence, ModelPath, QueriesPath, Risk, Seed
from prosknn.cli.terminal import progress_bar, say
from prosknn.cli.worker import BrokerUrl, StorePath
from prosknn.formats.cells import counted, printable
from prosknn.formats.options import ReadOptions

if TYPE_CHECKING:
    from prosknn.workers.steps.launching import Launcher
    from prosknn.workers.store.job import Job

JobId = Annotated[str, typer.Argument(metavar="JOB", help="The id that `prosknn submit` printed.")]
Key = Annotated[str | None, typer.Option(help="The key that the job was submitted with.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
LocalDevice = Annotated[str, typer.Option(help="With no broker: auto, cpu, cuda or cuda:N.")]
LocalThreads = Annotated[int | None, typer.Option(min=1, help="With no broker: CPU threads. Default: all cores.")]
# Accepted so that a script can give every command the same two options.
UnusedBroker = Annotated[str | None, typer.Option(metavar="URL", help="Ignored: this command needs only the store.")]

_SECONDS_A_DAY = 24 * 3600


@with_file_options
def submit(
    model: ModelPath,
    queries: QueriesPath,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FILE", help="Have the workers write the results here.")
    ] = None,
    risk: Risk = None,
    confidence: Confidence = None,
    certify: Certify = True,
    seed: Seed = None,
    chunk_size: Annotated[int | None, typer.Option(min=1, help="Rows per chunk. Default: by their cost.")] = None,
    shares: Annotated[bool, typer.Option("--shares", help="Keep each class's share of the vote.")] = False,
    neighbours: Annotated[bool, typer.Option("--neighbours", help="Keep the neighbours and their distances.")] = False,
    key: Annotated[str | None, typer.Option(help="Your name for this job, which makes submitting twice safe.")] = None,
    broker: BrokerUrl = None,
    store: StorePath = None,
    device: LocalDevice = "auto",
    threads: LocalThreads = None,
    *,
    reading: ReadOptions,
) -> None:
    """Queue a file for the workers and print the job's id. With no broker, run the job here."""
    from prosknn.settings import Runtime
    from prosknn.workers.steps.launching import Launcher
    from prosknn.workers.steps.places import name_for_workers, place_of
    from prosknn.workers.steps.submission import check_key, checked_options, record
    from prosknn.workers.store.root import Store

    check_key(key)
    options = checked_options(
        risk=risk,
        confidence=confidence,
        certify=certify,
        seed=seed,
        chunk_size=chunk_size,
        shares=shares,
        neighbours=neighbours,
    )
    job_store = Store(store)
    launcher = Launcher(broker, job_store, Runtime(device, threads))
    launcher.prepare(writes_out=out is not None)
    if out is not None:
        options = options.model_copy(
            update={"out": name_for_workers(job_store, out, model, *inputs_of(queries, reading))}
        )
    with ExitStack() as temporaries:
        source = launcher.models.source(place_of(model), temporaries)
        table = read_file(queries, reading, model=source.model, out=job_store.jobs, threads=threads)
        job = record(job_store, source, table, options, key, launcher.broker)
    print(job.id, flush=True)
    if job.has_ended():
        say("That key was submitted before.")
        _report(job)
    else:
        _start(launcher, job)


def status(
    job: Annotated[str | None, typer.Argument(metavar="JOB", help="The id that `prosknn submit` printed.")] = None,
    key: Key = None,
    as_json: AsJson = False,
    broker: UnusedBroker = None,
    store: StorePath = None,
) -> None:
    """Show a job's state, progress and certificate. For a failed job, show the cause."""
    from prosknn.workers.store.housekeeping import find
    from prosknn.workers.store.root import Store
    from prosknn.workers.store.status import as_plain, status_of

    found = status_of(find(Store(store), job, key))
    if as_json:
        print(json.dumps(as_plain(found)))
        return
    provenance = as_plain(found)["provenance"] or {}
    lines = {
        "job": found.job,
        "key": found.key,
        "state": found.state,
        "progress": f"{found.rows_done:,} of {counted(found.rows_total, 'row')}",
        "submitted": as_plain(found)["submitted"],
        **{name: provenance.get(name) for name in ("started", "ended", "model", "seed", "prosknn")},
        "certificate": found.certificate and found.certificate.promise().replace("\n", " "),
        "cause": found.error,
        "out": found.out,
    }
    for name, value in lines.items():
        if value is not None:
            print(f"{name:<12} {printable(value)}")


def results(
    job: JobId,
    out: ResultsPath = None,
    probability: MapProbability = None,
    preview: MapPreview = None,
    wait: Annotated[bool, typer.Option("--wait", help="Wait until the job ends.")] = False,
    timeout: Annotated[float | None, typer.Option(min=0, metavar="SECONDS", help="Wait, but no longer.")] = None,
    broker: UnusedBroker = None,
    store: StorePath = None,
) -> None:
    """Write a job's labels, in the order of its queries."""
    from prosknn.cli.file_options import unwinding_on_termination
    from prosknn.workers.store.results import Waiter, export
    from prosknn.workers.store.root import Store
    from prosknn.workers.store.status import certificate_of

    found = Store(store).existing_job(job)
    with unwinding_on_termination(), progress_bar() as progress:
        matched = export(
            found, out, Waiter(found, timeout if wait or timeout else 0, progress), None, (probability, preview)
        )
    rows = found.request.rows
    say(f"Labelled {counted(rows, 'row')}. {certificate_of(found).promise()}")
    if matched is not None and rows:
        say(f"Accuracy against the file's own labels: {matched / rows:.2%} ({matched:,} of {rows:,}).")


def jobs(
    key: Key = None,
    state: Annotated[list[str] | None, typer.Option(help="Only jobs in this state. May be repeated.")] = None,
    older_than: Annotated[
        float | None, typer.Option(min=0, metavar="DAYS", help="Only jobs submitted at least this long ago.")
    ] = None,
    newer_than: Annotated[
        float | None, typer.Option(min=0, metavar="DAYS", help="Only jobs submitted less than this long ago.")
    ] = None,
    as_json: AsJson = False,
    broker: UnusedBroker = None,
    store: StorePath = None,
) -> None:
    """List the store's jobs, oldest first."""
    from prosknn.workers.store.housekeeping import statuses
    from prosknn.workers.store.root import Store
    from prosknn.workers.store.status import as_plain

    job_store = Store(store)
    ages = _in_seconds(older_than), _in_seconds(newer_than)
    found = [as_plain(status) for status in statuses(job_store, key, state or (), *ages)]
    if as_json:
        print(json.dumps(found))
    elif not found:
        such = "such " if key or state or ages != (None, None) else ""
        say(f"There are no {such}jobs in {printable(job_store.root)}.")
    else:
        line = "{:<20}  {:<11}  {:>13}  {:>13}  {:<20}  {}"
        print(line.format("job", "state", "rows done", "rows total", "submitted", "key"))
        for job in found:
            counts, key = (f"{job['rows_done']:,}", f"{job['rows_total']:,}"), printable(job["key"] or "")
            print(line.format(job["job"], job["state"], *counts, job["submitted"], key).rstrip())


def cancel(job: JobId, broker: UnusedBroker = None, store: StorePath = None) -> None:
    """Stop a job after the chunks in hand. `retry` resumes it."""
    from prosknn.workers.store import housekeeping
    from prosknn.workers.store.root import Store

    housekeeping.cancel(Store(store).existing_job(job))
    say(f"Job {job} is cancelled.")


def retry(
    job: JobId,
    broker: BrokerUrl = None,
    store: StorePath = None,
    device: LocalDevice = "auto",
    threads: LocalThreads = None,
) -> None:
    """Finish a failed, cancelled or interrupted job. The chunks that are done are kept."""
    from prosknn.cli.file_options import unwinding_on_termination
    from prosknn.settings import Runtime
    from prosknn.workers.steps.launching import Launcher, prepare_retry
    from prosknn.workers.store.root import Store

    job_store = Store(store)
    found = job_store.existing_job(job)
    launcher = Launcher(broker, job_store, Runtime(device, threads))
    with unwinding_on_termination():
        launcher.prepare()
        if prepare_retry(job_store, found):
            _start(launcher, found)
        else:
            _report(found)


def purge(
    job_ids: Annotated[list[str] | None, typer.Argument(metavar="JOB", help="Jobs, not queued or running.")] = None,
    older_than: Annotated[
        float | None, typer.Option(min=0, metavar="DAYS", help="Purge every job that ended this long ago. 0 is all.")
    ] = None,
    broker: UnusedBroker = None,
    store: StorePath = None,
) -> None:
    """Delete jobs with their results. The store's copies of models that no job uses go too."""
    from prosknn.workers.store import housekeeping
    from prosknn.workers.store.root import Store

    purged = housekeeping.purge(Store(store), job_ids or (), _in_seconds(older_than))
    say(f"Purged {counted(len(purged), 'job')}.")


def _in_seconds(days: float | None) -> float | None:
    return None if days is None else days * _SECONDS_A_DAY


def _start(launcher: "Launcher", job: "Job") -> None:
    if launcher.broker is None:
        with _saying_how_to_resume(job), progress_bar() as progress:
            launcher.start(job, progress)
        _report(job)
        return
    if warning := launcher.start(job):
        say(warning)
        return
    say(f"Queued {counted(job.request.rows, 'row')}, in the store {printable(job.folder.parents[1])}.")
    if launcher.lacks_workers():
        say("No worker is connected: the job waits for `prosknn worker`.")


@contextmanager
def _saying_how_to_resume(job: "Job") -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        say(f"Interrupted. `prosknn retry {job.id}` resumes the job.")
        raise


def _report(job: "Job") -> None:
    from prosknn.workers.errors import JobError
    from prosknn.workers.store.results import why_not_done

    if job.ending() != "done":
        raise JobError(why_not_done(job))
    if out := job.request.options.out:
        say(f"The job is done, and its labels are in {printable(out)}.")
    else:
        say(f"The job is done. `prosknn results {job.id} --out FILE` writes its labels.")


COMMANDS = (submit, status, results, jobs, cancel, retry, purge)
