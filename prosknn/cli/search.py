"""`prosknn search`: the nearest rows of each query in a file, or of one query as its search goes on."""

import sys
import time
from contextlib import nullcontext
from dataclasses import replace
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from prosknn.cli.file_options import ResultsPath, inputs_of, read_file, with_file_options
from prosknn.cli.options import ROWS_PER_THREAD, Certify, Device, ModelOrIndexPath, QueriesPath, Seed, Threads
from prosknn.cli.terminal import progress_bar, say
from prosknn.errors import InputError
from prosknn.formats.cells import counted, printable
from prosknn.formats.files import describe_files
from prosknn.formats.options import ReadOptions

if TYPE_CHECKING:
    from prosknn.classifier.model import Model
    from prosknn.neighbours.criteria.criterion import Criterion

_MOST_RESULT_ROWS = 1 << 20  # in a chunk
_LONGEST_PAUSE = 60


class Stop(StrEnum):
    probability = "probability"
    time = "time"
    error = "error"


@with_file_options
def search(
    model: ModelOrIndexPath,
    queries: QueriesPath,
    out: ResultsPath = None,
    k: Annotated[int | None, typer.Option("-k", min=1, help="Neighbours per query. Default: the model's.")] = None,
    risk: Annotated[
        float | None,
        typer.Option(
            help="Stop early, letting this share of answers be inexact. Default: exact search, "
            "or 0.05 with --epsilon or --stop."
        ),
    ] = None,
    epsilon: Annotated[
        float | None, typer.Option(help="Stop early, and accept neighbours that are this much too far: 0.01 is 1%.")
    ] = None,
    stop: Annotated[
        Stop | None, typer.Option(help="The stopping criterion. Default: error with --epsilon, else probability.")
    ] = None,
    confidence: Annotated[float, typer.Option(help="Probability that the bound holds; the intervals' level.")] = 0.95,
    certify: Certify = True,
    watch: Annotated[bool, typer.Option("--watch", help="Follow one query, with its estimates, live.")] = False,
    row: Annotated[int | None, typer.Option(min=0, help="The query to watch, counting from 0. Default: 0.")] = None,
    pause: Annotated[float, typer.Option(help="Seconds that --watch shows each step on a terminal.")] = 0.4,
    quantum: Annotated[float, typer.Option(help="The longest wait, in seconds, between the steps of --watch.")] = 0.5,
    seed: Seed = None,
    threads: Threads = None,
    device: Device = "auto",
    *,
    reading: ReadOptions,
) -> None:
    """Find the nearest rows of every query in a file. The search is exact, or stops early under a bound."""
    started = time.perf_counter()
    from prosknn.classifier.model import Model, open_saved
    from prosknn.formats.writing import check_output, open_table
    from prosknn.neighbours.pacing import check_quantum
    from prosknn.search.devices import check_device
    from prosknn.search.exact import check_k
    from prosknn.settings import Runtime

    runtime, criterion = Runtime(device, threads), _criterion(stop, risk, epsilon, confidence)
    if row is not None and not watch:
        raise InputError("--row chooses the query to watch. Add --watch, or leave --row out.")
    if not 0 <= pause <= _LONGEST_PAUSE:
        raise InputError(f"--pause must be 0 to {_LONGEST_PAUSE} seconds, got {pause:g}.")
    check_quantum(quantum)
    check_output(out, model, *inputs_of(queries, reading))
    check_device(device)
    saved = open_saved(model)
    labelled, searcher = (saved, saved.searcher) if isinstance(saved, Model) else (None, saved)
    if seed is not None:
        searcher = replace(searcher, settings=replace(searcher.settings, seed=seed))
    k = k or [searcher.settings.n_neighbors, *searcher.trainings][-1]
    check_k(k, searcher.n_rows)
    table = read_file(queries, reading, model=saved, out=out, threads=threads)
    total = len(table.X)

    if watch:
        from prosknn.cli.watch import calibrate_to_watch, watch_query

        row = row or 0
        if row >= total:
            rows = f"{describe_files(queries)} has {counted(total, 'row')}"
            raise InputError(f"--row is {row}, but {rows}, counting from 0.")
        ids, query = table.row_ids(row, row + 1), table.X[row : row + 1]
        calibrate_to_watch(searcher, table.X if certify else None, row, k, criterion, runtime)
        found = watch_query(searcher, labelled, query, ids[0], k, criterion, confidence, pause, quantum, runtime)
        with open_table(out) as results:
            results.write(_columns(ids, found, labelled))
        return

    scanned, step = 0, max(1, min(ROWS_PER_THREAD * runtime.threads, _MOST_RESULT_ROWS // k))
    to_stdout = out is None or str(out) == "-"
    with open_table(out) as results, nullcontext() if to_stdout and sys.stdout.isatty() else progress_bar() as progress:
        runtime = replace(runtime, progress=progress)
        plan = searcher.plan(table.X, k, criterion, runtime, certify=certify)
        for start in range(0, total, step):
            chunk = table.X[start : start + step]
            found = searcher.search(chunk, k, plan, runtime.for_chunk(start, total), first_row=start)
            results.write(_columns(table.row_ids(start, start + step), found, labelled))
            scanned += int(found.rows_scanned.sum())

    written = "" if to_stdout else f" into {printable(out)}"
    say(
        f"Found {counted(k, 'neighbour')} for each of {counted(total, 'row')}{written} in "
        f"{time.perf_counter() - started:.2f} s, scanning {100 * scanned / total / searcher.n_rows:.3g}% of the "
        "model's rows on average."
    )
    say(plan.certificate.promise())


def _criterion(stop: Stop | None, risk: float | None, epsilon: float | None, confidence: float) -> "Criterion | None":
    from prosknn.neighbours.criteria.error_bound import ErrorBound
    from prosknn.neighbours.criteria.exact_probability import ExactProbability
    from prosknn.neighbours.criteria.time_bound import TimeBound
    from prosknn.settings import check_bound

    check_bound(risk or 0, confidence)
    if stop is None and risk is None and epsilon is None:
        return None
    if epsilon is not None and stop not in (None, Stop.error):
        raise InputError(f"--epsilon belongs to --stop error, not to --stop {stop}. Leave one of them out.")
    given = {name: value for name, value in {"risk": risk, "epsilon": epsilon}.items() if value is not None}
    kinds: dict[Stop, Any] = {Stop.error: ErrorBound, Stop.time: TimeBound, Stop.probability: ExactProbability}
    kind = kinds[stop or (Stop.probability if epsilon is None else Stop.error)]
    return kind(**given, confidence=confidence)


def _columns(ids: Any, found: Any, model: "Model | None") -> dict[str, Any]:
    """One row per neighbour."""
    import numpy as np

    count, k = found.indices.shape
    rows = found.indices.ravel()
    columns = {"id": np.repeat(np.asarray(ids), k), "rank": np.tile(np.arange(1, k + 1), count), "neighbour": rows}
    columns["distance"] = found.distances.ravel()
    if model:
        columns["label"] = model.classes[model.labels[rows]]
    per_query = {
        "probability": found.probability.round(6),
        "exact": found.exact,
        "leaves_visited": found.leaves_visited,
    }
    columns |= {name: np.repeat(values, k) for name, values in per_query.items()}
    if model and model.row_ids is not None:
        columns["neighbour_id"] = model.row_ids[rows]
    return columns


COMMANDS = (search,)
