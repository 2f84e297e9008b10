"""`prosknn worker` and `adopt`, and the options that say where the broker and the store are."""

from pathlib import Path
from typing import Annotated

import typer

from prosknn.cli.options import Device, Threads
from prosknn.cli.terminal import say
from prosknn.errors import InputError
from prosknn.formats.cells import printable

BrokerUrl = Annotated[
    str | None,
    typer.Option(metavar="URL", envvar="PROSKNN_BROKER", help="RabbitMQ, as amqp://USER:PASSWORD@HOST:PORT/VHOST."),
]
StorePath = Annotated[
    Path | None,
    typer.Option(
        metavar="FOLDER",
        envvar="PROSKNN_STORE",
        help="The folder that clients and workers share. Default: prosknn/store in $XDG_DATA_HOME or ~/.local/share.",
    ),
]


def worker(
    broker: BrokerUrl = None,
    store: StorePath = None,
    device: Device = "auto",
    threads: Threads = None,
    metrics_port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="Serve Prometheus metrics on this port.")
    ] = None,
    metrics_host: Annotated[str, typer.Option(help="The address that metrics are served on.")] = "127.0.0.1",
    allow: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PREFIX",
            envvar="PROSKNN_ALLOW",
            help="A folder, or an s3:// or gs:// prefix, that jobs may name besides the store. May be repeated.",
        ),
    ] = None,
    stall_timeout: Annotated[
        float, typer.Option(min=1, metavar="SECONDS", help="Kill and redeliver a step that is idle for this long.")
    ] = 60,
) -> None:
    """Work on queued jobs until SIGTERM or Ctrl-C. Run any number, one per GPU or per group of cores."""
    if not broker:
        raise InputError("a worker needs --broker or PROSKNN_BROKER. With neither, `prosknn submit` runs jobs itself.")
    from prosknn.workers.queue.address import Address
    from prosknn.workers.steps.places import parse_prefixes
    from prosknn.workers.store.root import Store
    from prosknn.workers.worker.app import run_worker
    from prosknn.workers.worker.options import WorkerOptions

    allowed = parse_prefixes(allow or ())
    options = WorkerOptions(Address.parse(broker), Store(store).root, device, threads, allowed, stall_timeout)
    raise typer.Exit(run_worker(options, metrics_host, metrics_port))


def adopt(broker: BrokerUrl = None, store: StorePath = None) -> None:
    """Have the broker serve this store in place of another. The other one's workers stop."""
    if not broker:
        raise InputError("`prosknn adopt` needs --broker or PROSKNN_BROKER.")
    from prosknn.workers.queue import claim
    from prosknn.workers.steps.launching import broker_at
    from prosknn.workers.store.root import Store

    job_store = Store(store)
    with broker_at(broker) as connected:
        connected.call(lambda channel: claim.adopt(channel, job_store))
    say(f"The broker at {connected.address} serves the store {printable(job_store.root)}.")


COMMANDS = (worker, adopt)
