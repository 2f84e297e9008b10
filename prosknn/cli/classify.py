"""`prosknn classify`: label files of queries, or map a scene, chunk by chunk."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from prosknn.cli.file_options import (
    MapPreview,
    MapProbability,
    ResultsPath,
    inputs_of,
    read_file,
    say_what_was_read,
    with_file_options,
)
from prosknn.cli.options import (
    POOL_ROWS,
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
from prosknn.errors import InputError
from prosknn.formats.cells import counted, printable
from prosknn.formats.options import MapSpec, ReadOptions

if TYPE_CHECKING:
    from prosknn.classifier.model import Model
    from prosknn.formats.table import Table

_MOST_RESULT_CELLS = 1 << 22  # in a chunk, when shares or neighbours widen the results
_FEWEST_POOL_ROWS, _POOL_VALUES = 10_000, 1 << 24  # long rows get a smaller pool


class _Queries(NamedTuple):
    pool: "Table"  # what the plan is made on: all of a table, or some of a scene
    subset: Any  # for a scene, the pool's row numbers and the number of all rows
    total: int
    chunks: Callable[[int], Iterator["Table"]]  # all rows in order, at most so many at a time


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
        bool, typer.Option("--neighbours", help="Add the row numbers, distances and ids of the neighbours that voted.")
    ] = False,
    probability: MapProbability = None,
    preview: MapPreview = None,
    seed: Seed = None,
    threads: Threads = None,
    device: Device = "auto",
    *,
    reading: ReadOptions,
) -> None:
    """Label every row of a file, or map a scene. The risk bounds how many labels may differ from exact k-NN."""
    started = time.perf_counter()
    from prosknn.classifier.model import Model
    from prosknn.formats.reading import is_scene
    from prosknn.formats.writing import check_map_extras, check_output, is_map, open_results
    from prosknn.search.devices import check_device
    from prosknn.settings import Runtime, check_bound

    runtime = Runtime(device, threads)
    check_bound(risk or 0, confidence)
    inputs = inputs_of(queries, reading)
    check_output(out, model, *inputs, is_scene=is_scene(queries))
    check_map_extras(out, probability, preview, model, *inputs)
    if is_map(out) and (neighbours or (shares and not probability)):
        raise InputError("A map holds only labels. --shares needs --probability FILE, and --neighbours needs a table.")
    check_device(device)
    fitted = Model.load(model)
    done = scanned = right = 0
    width = 1 + (len(fitted.classes) + 2 * fitted.settings.n_neighbors if shares or neighbours else 0)
    step = max(1, min(ROWS_PER_THREAD * runtime.threads, _MOST_RESULT_CELLS // width))
    to_stdout = out is None or str(out) == "-"
    with (
        _open_queries(queries, reading, fitted, out, threads, seed) as batch,
        nullcontext() if to_stdout and sys.stdout.isatty() else progress_bar() as progress,
    ):
        pool, total, runtime = batch.pool, batch.total, replace(runtime, progress=progress)
        bound: dict[str, Any] = {"risk": risk, "confidence": confidence, "certify": certify, "seed": seed}
        plan = fitted.plan(pool.X, runtime, subset=batch.subset, **bound)
        spec = MapSpec(pool.grid, fitted.classes, plan.certificate, probability, preview) if pool.grid else None
        with open_results(out, classes=fitted.classes if shares else None, neighbours=neighbours, map=spec) as results:
            for chunk in batch.chunks(step):
                part = runtime.for_chunk(done, total)
                result = fitted.label(chunk.X, plan, part, first_row=done, detail=neighbours, shares=shares)
                results.write(chunk.ids, result)
                done += len(chunk.X)
                scanned += int(result.rows_scanned.sum(dtype="int64"))
                if chunk.labels is not None:
                    right += int((result.labels == chunk.labels).sum())

    written = "" if to_stdout else f" into {printable(out)}"
    what, share = counted(total, "pixel" if pool.grid else "row"), scanned / total / fitted.n_rows
    say(
        f"Classified {what}{written} in {time.perf_counter() - started:.2f} s, "
        f"scanning {100 * share:.3g}% of the model's rows on average."
    )
    say(plan.certificate.promise())
    if plan.certificate.basis != "exact" and not plan.certificate.estimate:
        say("That bounds disagreement with exact k-NN over the batch. It is not accuracy, nor per class or per row.")
    if pool.labels is not None:
        say(f"Accuracy against the given labels: {right / total:.2%} ({right:,} of {total:,}).")


@contextmanager
def _open_queries(
    paths: list[Path], reading: ReadOptions, model: "Model", out: Path | None, threads: int | None, seed: int | None
) -> Iterator[_Queries]:
    from prosknn.formats.reading import Expectation, is_scene, open_scene

    if not is_scene(paths):
        table = read_file(paths, reading, model=model, out=out, threads=threads)
        yield _Queries(table, None, len(table.X), table.chunks)
        return
    size = max(_FEWEST_POOL_ROWS, min(POOL_ROWS, _POOL_VALUES // math.prod(model.row_shape)))
    with open_scene(paths, reading, Expectation.of(model), threads=threads, allow_vrt=True) as scene:
        with progress_bar() as progress:
            pool, rows, total = scene.sample(size, model.seed if seed is None else seed, progress)
        say_what_was_read(paths, pool, model, total)
        yield _Queries(pool, (rows, total), total, scene.chunks)


COMMANDS = (classify,)
