"""The commands that look after jobs. They need only the store."""

import json
from typing import Annotated

import typer

from prosknn.cli.file_options import MapPreview, MapProbability, ResultsPath
from prosknn.cli.terminal import progress_bar, say
from prosknn.cli.worker import StorePath
from prosknn.formats.cells import counted, printable

JobId = Annotated[str, typer.Argument(metavar="JOB", help="The id that `prosknn submit` printed.")]
Key = Annotated[str | None, typer.Option(help="The key that the job was submitted with.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
# Accepted so that a script can give every command the same two options.
UnusedBroker = Annotated[str | None, typer.Option(metavar="URL", help="Ignored: this command needs only the store.")]

_SECONDS_A_DAY = 24 * 3600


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


COMMANDS = (status, results, jobs, cancel, purge)
