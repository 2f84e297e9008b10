"""`prosknn submit` and `retry`: the commands that set a job going."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from prosknn.cli.file_options import inputs_of, read_file, with_file_options
from prosknn.cli.jobs import JobId
from prosknn.cli.options import Certify, Confidence, ModelPath, QueriesPath, Risk, Seed
from prosknn.cli.terminal import progress_bar, say
from prosknn.cli.worker import BrokerUrl, StorePath
from prosknn.formats.cells import counted, printable
from prosknn.formats.options import ReadOptions

if TYPE_CHECKING:
    from prosknn.workers.steps.launching import Launcher
    from prosknn.workers.store.job import Job

LocalDevice = Annotated[str, typer.Option(help="With no broker: auto, cpu, cuda or cuda:N.")]
LocalThreads = Annotated[int | None, typer.Option(min=1, help="With no broker: CPU threads. Default: all cores.")]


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


COMMANDS = (submit, retry)
