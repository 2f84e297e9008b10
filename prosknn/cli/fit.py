"""`prosknn fit` and `prosknn add`: make a model from a file of labelled rows, and grow it."""

import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from prosknn.cli.file_options import read_file, scratch_beside, with_file_options
from prosknn.cli.options import Device, ModelPath, Seed, Threads
from prosknn.cli.terminal import progress_bar, say
from prosknn.errors import InputError, ModelError
from prosknn.formats.cells import counted, describe_shape, printable, quoted
from prosknn.formats.options import ReadOptions

if TYPE_CHECKING:
    from prosknn.classifier.model import Model


@with_file_options
def fit(
    train: Annotated[Path, typer.Argument(metavar="TRAIN", help="A file of labelled series or embeddings.")],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="MODEL", help="The folder to save the model as.")],
    k: Annotated[int, typer.Option("-k", metavar="N", help="Neighbours that vote.")] = 5,
    risk: Annotated[float, typer.Option(help="Share of labels that may differ from exact k-NN; 0 is exact.")] = 0.05,
    confidence: Annotated[float, typer.Option(help="Probability that the bound holds.")] = 0.95,
    metric: Annotated[str, typer.Option(help="euclidean, cosine or dtw.")] = "euclidean",
    window: Annotated[
        str, typer.Option(metavar="BAND", help="DTW band: a radius in steps (10), or a share of the length (0.1).")
    ] = "0.1",
    znorm: Annotated[bool, typer.Option("--znorm", help="Z-normalise each series (each channel).")] = False,
    weights: Annotated[str, typer.Option(help="Votes: uniform, or distance to weigh near rows more.")] = "uniform",
    index: Annotated[str, typer.Option(help="auto, kmeans, dstree or isax.")] = "auto",
    leaf_size: Annotated[int | None, typer.Option(help="Most rows in a leaf. Default: by the number of rows.")] = None,
    seed: Seed = None,
    threads: Threads = None,
    device: Device = "auto",
    *,
    reading: ReadOptions,
) -> None:
    """Build a model from labelled rows. Index them, and calibrate when to stop searching."""
    started = time.perf_counter()
    from prosknn.classifier.model import Model
    from prosknn.settings import Runtime, Settings
    from prosknn.storage import directory

    settings = Settings(
        n_neighbors=k,
        risk=risk,
        confidence=confidence,
        metric=metric,
        window=_band(window),
        znorm=znorm,
        weights=weights,
        index=index,
        leaf_size=leaf_size,
        seed=seed,
    )
    runtime = Runtime(device, threads)
    directory.check_target(out)
    table = read_file(train, reading, out=out, threads=threads)
    with progress_bar() as progress:
        model = Model.fit(
            table.X,
            table.labels,
            settings,
            replace(runtime, progress=progress),
            feature_names=table.feature_names,
            preparation=table.preparation,
            scratch=scratch_beside(out),
        )
        del table  # frees its spool's disk space
        if progress:
            progress("Saving", 0, 1)
        model.save(out)
    say(f"Saved {printable(out)} in {time.perf_counter() - started:.1f} s: {_contents(model)}.")


@with_file_options
def add(
    model: ModelPath,
    rows: Annotated[Path, typer.Argument(metavar="ROWS", help="A file of more labelled rows; classes may be new.")],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="MODEL", help="Save the grown model here. Default: in place.")
    ] = None,
    threads: Threads = None,
    device: Device = "auto",
    *,
    reading: ReadOptions,
) -> None:
    """Add labelled rows to a model and recalibrate it. The old model stays whole until the new one is."""
    started = time.perf_counter()
    from prosknn.classifier.model import Model
    from prosknn.settings import Runtime
    from prosknn.storage import directory

    runtime, target = Runtime(device, threads), out or model
    version = directory.fingerprint(model)
    directory.check_target(target)
    old = Model.load(model, verify=True)  # damage must not be saved under fresh checksums
    table = read_file(rows, reading, model=old, labelled=True, out=target, threads=threads)
    labels = table.labels
    assert labels is not None
    if labels.dtype == object:  # text among numbers
        word = next(label for label in labels if isinstance(label, str))
        say(f"The label {quoted(word)} is text, so the model's classes become text.")
        old, labels = _with_text_classes(old), labels.astype(str)
    with progress_bar() as progress:
        new = old.grown(table.X, labels, replace(runtime, progress=progress), scratch=scratch_beside(target))
        if target.exists() and target.samefile(model) and directory.fingerprint(model) != version:
            raise ModelError(f"{printable(model)} was changed by another command meanwhile. Add the rows again.")
        if progress:
            progress("Saving", 0, 1)
        new.save(target)
    new_classes = len(new.classes) - len(old.classes)
    added = counted(new.n_rows - old.n_rows, "row") + (f" and {counted(new_classes, 'new class')}" * bool(new_classes))
    say(f"Added {added}.")
    say(f"Saved {printable(target)} in {time.perf_counter() - started:.1f} s: {_contents(new)}.")


def _band(text: str) -> float:
    """A whole number is steps and a decimal is a share, so 1 and 1.0 differ."""
    try:
        return int(text) if text.strip().lstrip("+-").isdecimal() else float(text)
    except ValueError:
        raise InputError(f"--window must be steps, such as 10, or a share, such as 0.1, not {quoted(text)}.") from None


def _with_text_classes(model: "Model") -> "Model":
    import numpy as np

    classes, places = np.unique([str(label) for label in model.classes.tolist()], return_inverse=True)
    return replace(model, classes=classes, labels=places.astype(np.int32)[model.labels], rule=None)


def _contents(model: "Model") -> str:
    rows = f"{counted(model.n_rows, 'row')} of {describe_shape(model.row_shape)}"
    return f"{rows}, {counted(len(model.classes), 'class')}, k = {model.settings.n_neighbors}"


COMMANDS = (fit, add)
