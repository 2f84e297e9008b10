"""The options for reading files, which every command that reads them shares."""

import functools
import inspect
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from prosknn.cli.terminal import progress_bar, say
from prosknn.formats.cells import counted, describe_shape
from prosknn.formats.files import Paths, as_list, describe_files, list_files
from prosknn.formats.options import ReadOptions

if TYPE_CHECKING:
    from prosknn.formats.table import Table

_COLUMN = "a name, first, last, an index from 0, or none. Default: inferred."


def _option(kind: Any, flag: str, metavar: str | None, text: str) -> Any:
    return Annotated[kind | None, typer.Option(flag, metavar=metavar, help=text, show_default=False)]


_OPTIONS = {
    "labels": _option(Path, "--labels", "FILE", "A file of labels, one per row: .npy, text or CSV."),
    "label_column": _option(str, "--label-column", "COLUMN", f"The column of labels: {_COLUMN}"),
    "id_column": _option(str, "--id-column", "COLUMN", f"The column of ids: {_COLUMN}"),
    "ignore_columns": _option(list[str], "--ignore-column", "COLUMN", "A column to leave out. May be repeated."),
    "columns": _option(
        list[str], "--columns", "PATTERN", "The features: names, a pattern such as 'A*', or a range such as B2:B8."
    ),
    "header": _option(
        bool, "--header/--no-header", None, "Whether the first row names the columns. Default: inferred."
    ),
    "decimal": _option(str, "--decimal", "MARK", "The decimal mark of a text file, '.' or ','. Default: inferred."),
    "encoding": _option(str, "--encoding", "NAME", "The encoding of a text file. Default: inferred."),
    "missing": _option(str, "--missing", "HOW", "Gaps: refuse, or interpolate to fill them. A model remembers it."),
    "resample": _option(int, "--resample", "N", "Stretch every series to N values. A model remembers it."),
    "length": _option(int, "--length", "N", "Values per row of a raw float32 file."),
    "dequantize": _option(str, "--dequantize", "HOW", "For int8 rasters: alphaearth or none. A model remembers it."),
    "bands_per_date": _option(int, "--bands-per-date", "N", "Rasters as channels: each N bands in turn are one date."),
    "dates_per_band": _option(
        int, "--dates-per-band", "N", "Rasters as channels: each N bands in turn are one series."
    ),
}

MapProbability = Annotated[
    Path | None,
    typer.Option("--probability", metavar="FILE", help="With a map: also write the probability, as a .tif."),
]
MapPreview = Annotated[
    Path | None, typer.Option("--preview", metavar="FILE", help="With a map: also draw it with a legend, as a .png.")
]
ResultsPath = Annotated[
    Path | None,
    typer.Option(
        "--out",
        "-o",
        metavar="FILE",
        help="A .csv, .tsv, .jsonl or .parquet file, or for a scene's labels a .tif map. Default: CSV on stdout.",
    ),
]


def with_file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the file options in place of its parameter `reading`, which receives them as `ReadOptions`."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {name: arguments.pop(name, None) for name in _OPTIONS}
        given |= {name: tuple(given[name] or ()) for name in ("ignore_columns", "columns")}
        with unwinding_on_termination():
            command(**arguments, reading=ReadOptions(**given))

    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "reading"]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _OPTIONS.items()
    ]
    wrapper.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    return wrapper


def read_file(
    paths: Paths,
    reading: ReadOptions,
    *,
    model: Any = None,
    labelled: bool | None = None,
    out: Path | None = None,
    threads: int | None = None,
    sample: int | None = None,
    seed: int | None = None,
) -> "Table":
    """Read files for `model`, with a progress bar, and print what was inferred. Big files are spooled beside `out`.

    A caller that needs only `sample` random rows says so, and then no more of a scene is kept.
    """
    from prosknn.formats.reading import Expectation, is_scene, open_scene, read_table

    # Arrow's own allocator reserves a gigabyte at once, which counts against a limit on private memory.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    expect, rows = None if model is None else Expectation.of(model), None
    with progress_bar() as progress:
        if sample and is_scene(paths):
            with open_scene(paths, reading, expect, threads=threads, allow_vrt=True) as scene:
                table, _, rows = scene.sample(sample, seed, progress)
        else:
            how: dict[str, Any] = {"scratch": scratch_beside(out), "progress": progress, "threads": threads}
            table = read_table(paths, reading, expect=expect, labelled=labelled, allow_vrt=True, **how)
    say_what_was_read(paths, table, model, rows)
    if rows and rows > len(table.X):
        say(f"Using {len(table.X):,} of them, drawn at random.")
    return table


def say_what_was_read(paths: Paths, table: "Table", model: Any, rows: int | None = None) -> None:
    from prosknn.formats.scales import scale_warning
    from prosknn.formats.table import Expectation

    size = f"{counted(rows or len(table.X), 'row')} of {describe_shape(table.X.shape[1:])}"
    say(f"Read {describe_files(paths)}: {'; '.join((size, *table.notes))}.")
    ignores_scale = model is None or model.settings.znorm or model.settings.metric == "cosine"
    if not ignores_scale and (warning := scale_warning(table, Expectation.of(model))):
        say(f"warning: {warning}")


def inputs_of(paths: Paths, reading: ReadOptions) -> list[Path | None]:
    """All that an output must not replace or lie in."""
    return [*as_list(paths), *list_files(paths), reading.labels]


def scratch_beside(out: Path | None) -> Path:
    """The folder for big temporary files: TMPDIR if set, else the output's, which is known to be meant for data."""
    from prosknn.formats.spool import default_scratch

    if os.environ.get("TMPDIR") or out is None or str(out) == "-" or out.absolute().is_relative_to("/dev"):
        return default_scratch()
    return out.absolute().parent if os.access(out.absolute().parent, os.W_OK) else default_scratch()


@contextmanager
def unwinding_on_termination() -> Iterator[None]:
    """Let SIGTERM and SIGHUP unwind the stack as Ctrl-C does, so that drafts are removed."""

    def leave(number: int, _frame: object) -> None:
        raise SystemExit(128 + number)

    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [number for number in known if in_main_thread and signal.getsignal(number) == signal.SIG_DFL]  # not nohup's
    for number in taken:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
