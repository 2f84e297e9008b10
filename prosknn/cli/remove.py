"""`prosknn remove`: drop wrong or withdrawn rows from a model."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from prosknn.cli.changing import load_to_change, say_saved
from prosknn.cli.file_options import scratch_beside, unwinding_on_termination
from prosknn.cli.options import Device, ModelPath, Threads
from prosknn.cli.terminal import progress_bar, say
from prosknn.formats.cells import counted, listed, printable


def remove(
    model: ModelPath,
    ids: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="The rows: one id a line, or a table with a column id or row_number, as `evaluate --out` writes.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="MODEL", help="Save the model here. Default: in place.")
    ] = None,
    id_column: Annotated[str | None, typer.Option(metavar="NAME", help="The table's column of ids.")] = None,
    all_matches: Annotated[
        bool, typer.Option("--all-matches", help="Where several rows have a listed id, remove them all.")
    ] = False,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="Of a text file. Default: inferred.")] = None,
    threads: Threads = None,
    device: Device = "auto",
) -> None:
    """Remove rows from a model and recalibrate it. The old model stays whole until the new one is."""
    started = time.perf_counter()
    from prosknn.formats.row_list import read_row_list
    from prosknn.settings import Runtime

    runtime, target = Runtime(device, threads), out or model
    old, save = load_to_change(model, target, "Remove the rows again.")
    rows = read_row_list(ids, old, id_column, encoding, all_matches)
    if not len(rows) and out is None:
        say(f"{printable(ids)} lists no rows, so {printable(model)} is as it was.")
        return
    with unwinding_on_termination(), progress_bar() as progress:
        new = old.without(rows, replace(runtime, progress=progress), scratch=scratch_beside(target))
        if progress:
            progress("Saving", 0, 1)
        save(new)
    say(f"Removed {counted(old.n_rows - new.n_rows, 'row')}.")
    if emptied := old.classes[(old.class_sizes > 0) & (new.class_sizes == 0)].tolist():
        say(f"warning: no row is left of {listed(emptied)}, so no query will get such a label.")
    say_saved(new, target, started, old if len(rows) else None)


COMMANDS = (remove,)
