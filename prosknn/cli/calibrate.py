"""`prosknn calibrate`: fit a model's stored rule to real queries."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from prosknn.cli.file_options import read_file, with_file_options
from prosknn.cli.options import Device, ModelPath, QueriesPath, Threads
from prosknn.cli.terminal import progress_bar, say
from prosknn.errors import ModelError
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
    from prosknn.classifier.model import Model
    from prosknn.settings import Runtime
    from prosknn.storage import directory

    runtime, target, version = Runtime(device, threads), out or model, directory.fingerprint(model)
    directory.check_target(target)
    old = Model.load(model, verify=True)  # damage must not be saved under fresh checksums
    table = read_file(queries, reading, model=old, out=target, threads=threads)
    with progress_bar() as progress:
        new = old.calibrated(table.X, replace(runtime, progress=progress))
        if target.exists() and target.samefile(model) and directory.fingerprint(model) != version:
            raise ModelError(f"{printable(model)} was changed by another command meanwhile. Calibrate it again.")
        new.save(target)
    say(f"Saved {printable(target)}. For batches like these queries, give --no-certify to classify or submit.")
    say(new.plan(table.X, runtime, certify=False).certificate.promise())


COMMANDS = (calibrate,)
