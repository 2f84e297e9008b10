"""`prosknn calibrate`: fit a model's stored rule to real queries."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from prosknn.cli.changing import load_to_change
from prosknn.cli.file_options import read_file, with_file_options
from prosknn.cli.options import POOL_ROWS, Device, ModelPath, QueriesPath, Threads
from prosknn.cli.terminal import progress_bar, say
from prosknn.formats.cells import printable
from prosknn.formats.options import ReadOptions


@with_file_options
def calibrate(
    model: ModelPath,
    queries: QueriesPath,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="MODEL", help="Save the model here. Default: in place.")
    ] = None,
    threads: Threads = None,
    device: Device = "auto",
    *,
    reading: ReadOptions,
) -> None:
    """Calibrate a model on a random sample of real queries. Small batches like them can then skip certifying."""
    from prosknn.settings import Runtime

    runtime, target = Runtime(device, threads), out or model
    old, save = load_to_change(model, target, "Calibrate it again.")
    table = read_file(queries, reading, model=old, out=target, threads=threads, sample=POOL_ROWS, seed=old.seed)
    with progress_bar() as progress:
        new = old.calibrated(table.X, replace(runtime, progress=progress))
        save(new)
    say(f"Saved {printable(target)}. For batches like these queries, give --no-certify to classify or submit.")
    say(new.plan(table.X, runtime, certify=False).certificate.promise())


COMMANDS = (calibrate,)
