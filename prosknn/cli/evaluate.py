"""`prosknn evaluate`: what each risk buys on a file of queries, exact accuracy, and leave-one-out."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from prosknn.cli.file_options import inputs_of, read_file, with_file_options
from prosknn.cli.options import Confidence, Device, ModelPath, Seed, Threads
from prosknn.cli.terminal import print_table, progress_bar, say
from prosknn.errors import InputError
from prosknn.formats.cells import printable, quoted
from prosknn.formats.files import describe_files
from prosknn.formats.options import ReadOptions

if TYPE_CHECKING:
    from prosknn.classifier.model import Model
    from prosknn.evaluation.accuracy import Accuracy
    from prosknn.evaluation.tradeoff import Evaluation

_MOST_QUERIES = 50_000
_MOST_CLASSES = 10  # on the terminal


@with_file_options
def evaluate(
    model: ModelPath,
    queries: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[QUERIES]...", help="Files, folders or patterns. With none: leave-one-out."),
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a report: one .html page.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")] = False,
    risk: Annotated[
        float | None, typer.Option(help="The risk to look at closely, class by class. Default: the model's.")
    ] = None,
    confidence: Confidence = None,
    k: Annotated[
        list[str] | None,
        typer.Option("-k", metavar="N,...", help="Give exact top-1, top-5 and balanced accuracy for these k."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="FILE", help="Leave-one-out: write the most contradicted rows here."),
    ] = None,
    top: Annotated[
        int | None, typer.Option(min=1, help="Leave-one-out: list at most this many. Default: 3% of the rows.")
    ] = None,
    sample: Annotated[
        int | None,
        typer.Option(min=1, help="Use at most this many, drawn at random. Default: 50,000 queries, or every row."),
    ] = None,
    seed: Seed = None,
    threads: Threads = None,
    device: Device = "auto",
    *,
    reading: ReadOptions,
) -> None:
    """Show what each risk buys, or check a model's labels.

    With queries: agreement with exact k-NN, accuracy, work and time saved at each risk, or with -k, exact accuracy.
    With none: leave-one-out accuracy per class, and the rows that their neighbours most firmly contradict.
    """
    from prosknn.classifier.model import Model
    from prosknn.formats.outputs import check_output
    from prosknn.search.devices import check_device
    from prosknn.settings import Runtime, check_bound

    runtime, ks = Runtime(device, threads), _neighbour_counts(k or [])
    check_bound(risk or 0, confidence)
    if risk == 0:
        raise InputError("--risk 0 is exact k-NN, which every evaluation includes. Give a risk above 0, such as 0.01.")
    if queries and (out or top):
        raise InputError("--out and --top list the model's own rows. Leave out the queries, or those options.")
    if not queries and (report or risk or confidence or reading != ReadOptions()):
        raise InputError("--report, --risk, --confidence and the file options need a file of queries. Name one.")
    if as_json and str(out) == "-":
        raise InputError("--json and --out - both write to stdout. Give --out a file.")
    if report and queries:
        _check_report(report, model, *inputs_of(queries, reading))
    check_output(out, model)
    check_device(device)
    fitted = Model.load(model)
    seed = fitted.settings.seed if seed is None else seed
    if not queries:
        from prosknn.cli.leave_one_out import check_own_rows

        return check_own_rows(fitted, ks or [fitted.settings.n_neighbors], sample, top, out, as_json, seed, runtime)

    import numpy as np

    from prosknn.evaluation import accuracy, tradeoff
    from prosknn.index.source import draw

    sample = sample or _MOST_QUERIES
    table = read_file(queries, reading, model=fitted, out=report, threads=threads, sample=sample, seed=seed)
    rows = draw(np.random.default_rng(seed), len(table.X), sample)
    X, labels = table.X[rows], None if table.labels is None else table.labels[rows]
    if ks and labels is None:
        raise InputError("-k measures accuracy, but the queries have no labels. Give --label-column or --labels.")
    if len(rows) < len(table.X):
        say(f"Using {len(rows):,} of them, drawn at random; --sample changes that.")

    accuracies, evaluation = [], None
    with progress_bar() as progress:
        runtime = replace(runtime, progress=progress)
        if ks and labels is not None:
            accuracies = accuracy.accuracy_on(fitted, X, labels, ks, runtime)
        if not ks or risk or confidence or report:
            evaluation = tradeoff.evaluate(fitted, X, labels, runtime, risk=risk, confidence=confidence, seed=seed)
        if report and evaluation:
            from prosknn.evaluation.example import follow_example
            from prosknn.evaluation.report import write_report

            example = follow_example(fitted, X, runtime, seed)
            row = int(rows[example.place])
            names = {
                "model": model.absolute().name,
                "queries": describe_files([path.absolute().name for path in queries]),
                "query": str(table.row_ids(row, row + 1)[0]),
            }
            write_report(report.resolve(), evaluation, accuracies, example, names)

    (_print_json if as_json else _print_tables)(fitted, len(X), evaluation, accuracies)
    for warning in evaluation.warnings if evaluation else ():
        say(f"warning: {warning}")
    if report:
        say(f"Wrote {printable(report)}.")


def _neighbour_counts(options: list[str]) -> list[int]:
    texts = [text.strip() for option in options for text in option.split(",")]
    if odd := [text for text in texts if not re.fullmatch("0*[1-9][0-9]{0,9}", text)]:
        raise InputError(f"-k takes whole numbers of 1 or more, as in -k 10,20,100, not {quoted(odd[0])}.")
    return list(dict.fromkeys(map(int, texts)))


def _check_report(report: Path, *inputs: Path | None) -> None:
    """Refuse, before any work, a report that cannot be written or that would destroy an input."""
    name = printable(report)
    if report.is_dir() or report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{name}: the report is one web page. Give --report a file name such as report.html.")
    if not report.parent.is_dir():
        raise InputError(f"{name}: the folder {printable(report.parent)} does not exist. Create it first.")
    if any(source and report.resolve().is_relative_to(source.resolve()) for source in inputs):
        raise InputError(f"{name} is an input of this command, or inside one. Give --report another name.")


def _print_json(model: "Model", queries: int, evaluation: "Evaluation | None", accuracies: "list[Accuracy]") -> None:
    summary = evaluation.as_json() if evaluation else {"model": model.describe(), "queries": queries}
    if accuracies:
        summary["accuracy"] = [row._asdict() for row in accuracies]
    print(json.dumps(summary, indent=2, default=str))


def _print_tables(model: "Model", queries: int, evaluation: "Evaluation | None", accuracies: "list[Accuracy]") -> None:
    from prosknn.evaluation.tables import accuracy_table

    if evaluation:
        _print_tradeoff(evaluation)
    if accuracies:
        title = f"Exact k-NN with {model.settings.weights} weights, on {queries:,} queries"
        print_table(title, accuracy_table(accuracies))


def _print_tradeoff(evaluation: "Evaluation") -> None:
    from prosknn.evaluation import tables

    print(
        f"{evaluation.queries:,} queries. Exact k-NN took {evaluation.exact.seconds:.3g} s; savings are against that."
    )
    for rule, title in (("stored", "--no-certify"), ("certified", "classify and predict; its sample is counted")):
        print_table(f"The {rule} rule ({title})", tables.level_table(evaluation, rule))
    if note := tables.declined(evaluation):
        print(note)
    focus, count = evaluation.focus, len(evaluation.classes)
    which = f"the worst {_MOST_CLASSES} of {count:,}" if count > _MOST_CLASSES else "worst first"
    title = f"Per exact k-NN label, under the {focus.rule} rule at risk {focus.risk:g}, {which}"
    print_table(title, tables.class_table(evaluation, _MOST_CLASSES))


COMMANDS = (evaluate,)
