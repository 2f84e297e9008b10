"""`prosknn evaluate`: what each risk buys on a file of queries."""

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from prosknn.cli.file_options import inputs_of, read_file, with_file_options
from prosknn.cli.options import Confidence, Device, ModelPath, QueriesPath, Seed, Threads
from prosknn.cli.terminal import progress_bar, say
from prosknn.errors import InputError
from prosknn.formats.cells import printable
from prosknn.formats.files import describe_files
from prosknn.formats.options import ReadOptions

if TYPE_CHECKING:
    from prosknn.evaluation.tradeoff import Evaluation

_MOST_CLASSES, _LONGEST_CELL = 10, 40  # on the terminal


@with_file_options
def evaluate(
    model: ModelPath,
    queries: QueriesPath,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a report: one .html page.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")] = False,
    risk: Annotated[
        float | None, typer.Option(help="The risk to look at closely, class by class. Default: the model's.")
    ] = None,
    confidence: Confidence = None,
    sample: Annotated[int, typer.Option(min=1, help="Use at most this many queries, drawn at random.")] = 50_000,
    seed: Seed = None,
    threads: Threads = None,
    device: Device = "auto",
    *,
    reading: ReadOptions,
) -> None:
    """Show what each risk buys on your queries. That is agreement with exact k-NN, accuracy, work and time saved."""
    import numpy as np

    from prosknn.classifier.model import Model
    from prosknn.evaluation import tradeoff
    from prosknn.index.source import draw
    from prosknn.search.devices import check_device
    from prosknn.settings import Runtime, check_bound
    from prosknn.storage.atomic import atomic_file

    runtime = Runtime(device, threads)
    check_bound(risk or 0, confidence)
    if risk == 0:
        raise InputError("--risk 0 is exact k-NN, which every evaluation includes. Give a risk above 0, such as 0.01.")
    if report:
        _check_report(report, model, *inputs_of(queries, reading))
    check_device(device)
    fitted = Model.load(model)
    seed = fitted.settings.seed if seed is None else seed
    table = read_file(queries, reading, model=fitted, out=report, threads=threads, sample=sample, seed=seed)
    rows = draw(np.random.default_rng(seed), len(table.X), sample)
    X, labels = table.X[rows], None if table.labels is None else table.labels[rows]
    if len(rows) < len(table.X):
        say(f"Using {len(rows):,} of them, drawn at random; --sample changes that.")

    with progress_bar() as progress:
        runtime = replace(runtime, progress=progress)
        evaluation = tradeoff.evaluate(fitted, X, labels, runtime, risk=risk, confidence=confidence, seed=seed)
        if report:
            from prosknn.evaluation.example import follow_example
            from prosknn.evaluation.report import render

            example = follow_example(fitted, X, runtime, seed)
            row = int(rows[example.place])
            names = {
                "model_name": model.absolute().name,
                "queries_name": describe_files([path.absolute().name for path in queries]),
            }
            page = render(evaluation, example, **names, query_name=str(table.row_ids(row, row + 1)[0]))
            with atomic_file(report.resolve()) as file:
                file.write(page.encode(errors="replace"))

    if as_json:
        print(json.dumps(evaluation.as_json(), indent=2, default=str))
    else:
        _print_tables(evaluation)
    for warning in evaluation.warnings:
        say(f"warning: {warning}")
    if report:
        say(f"Wrote {printable(report)}.")


def _check_report(report: Path, *inputs: Path | None) -> None:
    """Refuse, before any work, a report that cannot be written or that would destroy an input."""
    name = printable(report)
    if report.is_dir() or report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{name}: the report is one web page. Give --report a file name such as report.html.")
    if not report.parent.is_dir():
        raise InputError(f"{name}: the folder {printable(report.parent)} does not exist. Create it first.")
    if any(source and report.resolve().is_relative_to(source.resolve()) for source in inputs):
        raise InputError(f"{name} is an input of this command, or inside one. Give --report another name.")


def _print_tables(evaluation: "Evaluation") -> None:
    from prosknn.evaluation import tables

    print(
        f"{evaluation.queries:,} queries. Exact k-NN took {evaluation.exact.seconds:.3g} s; savings are against that."
    )
    for rule, title in (("stored", "--no-certify"), ("certified", "classify and predict; its sample is counted")):
        _print_table(f"The {rule} rule ({title})", tables.level_table(evaluation, rule))
    if note := tables.declined(evaluation):
        print(note)
    focus, count = evaluation.focus, len(evaluation.classes)
    which = f"the worst {_MOST_CLASSES} of {count:,}" if count > _MOST_CLASSES else "worst first"
    title = f"Per exact k-NN label, under the {focus.rule} rule at risk {focus.risk:g}, {which}"
    _print_table(title, tables.class_table(evaluation, _MOST_CLASSES))


def _print_table(title: str, cells: list[list[str]]) -> None:
    rows = [[printable(cell)[:_LONGEST_CELL] for cell in row] for row in cells]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print(f"\n{title}")
    for first, *rest in rows:
        print(first.ljust(widths[0]), *map(str.rjust, rest, widths[1:]), sep="  ")


COMMANDS = (evaluate,)
