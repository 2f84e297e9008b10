"""`prosknn fit` and `prosknn add`: make a model from files of labelled rows, and grow it."""

import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from prosknn.cli.changing import load_to_change, say_saved
from prosknn.cli.file_options import scratch_beside, with_file_options
from prosknn.cli.options import Device, ModelPath, Seed, Threads
from prosknn.cli.terminal import progress_bar, say
from prosknn.cli.training import Crs, Layer, Rasters, read_labelled
from prosknn.errors import InputError
from prosknn.formats.cells import counted, quoted
from prosknn.formats.options import ReadOptions, ShapeOptions

if TYPE_CHECKING:
    from prosknn.classifier.model import Model


@with_file_options
def fit(
    train: Annotated[
        list[Path],
        typer.Argument(metavar="TRAIN...", help="Files, folders or patterns: labelled rows, or shapes with --raster."),
    ],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="MODEL", help="The folder to save the model as.")],
    k: Annotated[int, typer.Option("-k", metavar="N", help="Neighbours that vote.")] = 5,
    risk: Annotated[float, typer.Option(help="Share of labels that may differ from exact k-NN; 0 is exact.")] = 0.05,
    confidence: Annotated[float, typer.Option(help="Probability that the bound holds.")] = 0.95,
    metric: Annotated[str, typer.Option(help="euclidean, cosine or dtw.")] = "euclidean",
    window: Annotated[
        str, typer.Option(metavar="BAND", help="DTW band: a radius in steps (10), or a share of the length (0.1).")
    ] = "0.1",
    znorm: Annotated[bool, typer.Option("--znorm", help="Z-normalise each series (each channel).")] = False,
    weights: Annotated[
        str, typer.Option(help="Votes: uniform; distance, 1 / distance; or softmax, exp(-distance / temperature).")
    ] = "uniform",
    temperature: Annotated[float | None, typer.Option(help="Of softmax weights. Default: 0.07.")] = None,
    protect: Annotated[
        list[str] | None,
        typer.Option(metavar="CLASS", help="Never miss this class; repeat for more. 'rare' selects the small ones."),
    ] = None,
    index: Annotated[str, typer.Option(help="auto, kmeans, dstree or isax.")] = "auto",
    leaf_size: Annotated[int | None, typer.Option(help="Most rows in a leaf. Default: by the number of rows.")] = None,
    raster: Rasters = None,
    crs: Crs = None,
    layer: Layer = None,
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

    if temperature is not None and weights != "softmax":
        raise InputError("--temperature belongs to softmax weights. Add --weights softmax, or leave it out.")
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
        protect="rare" if protect == ["rare"] else protect or None,
        temperature=Settings.temperature if temperature is None else temperature,
    )
    runtime = Runtime(device, threads)
    directory.check_target(out)
    table = read_labelled(train, raster, reading, ShapeOptions(crs, layer), settings, out=out, threads=threads)
    with progress_bar() as progress:
        model = Model.fit(
            table.X,
            table.labels,
            settings,
            replace(runtime, progress=progress),
            feature_names=table.feature_names,
            preparation=table.preparation,
            metadata={"reading": table.remembered},
            scratch=scratch_beside(out),
            ids=table.ids,
        )
        del table  # frees its spool's disk space
        if progress:
            progress("Saving", 0, 1)
        model.save(out)
    say_saved(model, out, started)


@with_file_options
def add(
    model: ModelPath,
    rows: Annotated[list[Path], typer.Argument(metavar="ROWS...", help="More labelled rows; classes may be new.")],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="MODEL", help="Save the grown model here. Default: in place.")
    ] = None,
    raster: Rasters = None,
    crs: Crs = None,
    layer: Layer = None,
    threads: Threads = None,
    device: Device = "auto",
    *,
    reading: ReadOptions,
) -> None:
    """Add labelled rows to a model and recalibrate it. The old model stays whole until the new one is."""
    started = time.perf_counter()
    from prosknn.settings import Runtime

    runtime, target = Runtime(device, threads), out or model
    old, save = load_to_change(model, target, "Add the rows again.")
    table = read_labelled(
        rows, raster, reading, ShapeOptions(crs, layer), old.settings, model=old, out=target, threads=threads
    )
    labels, before = table.labels, old
    assert labels is not None
    if labels.dtype == object:  # text among numbers
        word = next(label for label in labels if isinstance(label, str))
        say(f"The label {quoted(word)} is text, so the model's classes become text.")
        old, labels = _with_text_classes(old), labels.astype(str)
    with progress_bar() as progress:
        runtime = replace(runtime, progress=progress)
        new = old.grown(table.X, labels, runtime, ids=table.ids, scratch=scratch_beside(target))
        if progress:
            progress("Saving", 0, 1)
        save(new)
    new_classes = len(new.classes) - len(old.classes)
    added = counted(new.n_rows - old.n_rows, "row") + (f" and {counted(new_classes, 'new class')}" * bool(new_classes))
    say(f"Added {added}.")
    say_saved(new, target, started, before)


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


COMMANDS = (fit, add)
