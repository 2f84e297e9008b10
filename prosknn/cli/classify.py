"""`prosknn classify`: label a file of queries, chunk by chunk."""

import sys
import time
from contextlib import nullcontext
from dataclasses import replace
from typing import Annotated

import typer

from prosknn.cli.file_options import ResultsPath, read_file, with_file_options
from prosknn.cli.options import (
    ROWS_PER_THREAD,
    Certify,
    Confidence,
    Device,
    ModelPath,
    QueriesPath,
    Risk,
    Seed,
    Threads,
)
from prosknn.cli.terminal import progress_bar, say
from prosknn.formats.cells import counted, printable
from prosknn.formats.options import ReadOptions

_MOST_RESULT_CELLS = 1 << 22  # in a chunk, when shares or neighbours widen the results


@with_file_options
def classify(
    model: ModelPath,
    queries: QueriesPath,
    out: ResultsPath = None,
    risk: Risk = None,
    confidence: Confidence = None,
    certify: Certify = True,
    shares: Annotated[bool, typer.Option("--shares", help="Add each class's share of the vote.")] = False,
    neighbours: Annotated[
        bool, typer.Option("--neighbours", help="Add the row numbers and distances of the neighbours that voted.")
    ] = False,
    seed: Seed = None,
    threads: Threads = None,
    device: Device = "auto",
    *,
    reading: ReadOptions,
) -> None:
    """Label every row of a file. The risk bounds how many labels may differ from exact k-NN."""
    started = time.perf_counter()
    from prosknn.classifier.model import Model
    from prosknn.formats.writing import check_output, open_results
    from prosknn.search.devices import check_device
    from prosknn.settings import Runtime, check_bound

    runtime = Runtime(device, threads)
    check_bound(risk or 0, confidence)
    check_output(out, model, queries, reading.labels)
    check_device(device)
    fitted = Model.load(model)
    table = read_file(queries, reading, model=fitted, out=out, threads=threads)
    total, scanned, right = len(table.X), 0, 0
    width = 1 + (len(fitted.classes) + 2 * fitted.settings.n_neighbors if shares or neighbours else 0)
    step = max(1, min(ROWS_PER_THREAD * runtime.threads, _MOST_RESULT_CELLS // width))
    to_stdout = out is None or str(out) == "-"
    with (
        open_results(out, classes=fitted.classes if shares else None, neighbours=neighbours) as results,
        nullcontext() if to_stdout and sys.stdout.isatty() else progress_bar() as progress,
    ):
        plan = fitted.plan(
            table.X, replace(runtime, progress=progress), risk=risk, confidence=confidence, certify=certify, seed=seed
        )
        for start in range(0, total, step):
            rows = slice(start, start + step)
            chunk_runtime = replace(runtime, progress=progress).for_chunk(start, total)
            result = fitted.label(table.X[rows], plan, chunk_runtime, first_row=start, detail=neighbours, shares=shares)
            results.write(table.row_ids(rows.start, rows.stop), result)
            scanned += int(result.rows_scanned.sum(dtype="int64"))
            if table.labels is not None:
                right += int((result.labels == table.labels[rows]).sum())

    written = "" if to_stdout else f" into {printable(out)}"
    share = scanned / total / fitted.n_rows
    say(
        f"Classified {counted(total, 'row')}{written} in {time.perf_counter() - started:.2f} s, "
        f"scanning {100 * share:.3g}% of the model's rows on average."
    )
    say(plan.certificate.promise())
    if plan.certificate.basis != "exact":
        say("That bounds disagreement with exact k-NN over the batch. It is not accuracy, nor per class or per row.")
    if table.labels is not None:
        say(f"Accuracy against the given labels: {right / total:.2%} ({right:,} of {total:,}).")


COMMANDS = (classify,)
