"""`prosknn worker`, and the options that say where the broker and the store are."""

from pathlib import Path
from typing import Annotated

import typer

from prosknn.cli.options import Device, Threads
from prosknn.errors import InputError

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
) -> None:
    """Work on queued jobs until SIGTERM or Ctrl-C. Run any number, one per GPU or per group of cores."""
    if not broker:
        raise InputError("a worker needs --broker or PROSKNN_BROKER. With neither, `prosknn submit` runs jobs itself.")
    from prosknn.workers.queue.address import Address
    from prosknn.workers.store.root import Store
    from prosknn.workers.worker.app import WorkerOptions, run_worker

    options = WorkerOptions(Address.parse(broker), Store(store).root, device, threads)
    raise typer.Exit(run_worker(options, metrics_host, metrics_port))


COMMANDS = (worker,)
