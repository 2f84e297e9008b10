"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ROWS_PER_THREAD = 1 << 15  # in a chunk: enough for each leaf to be scanned for many queries at once
POOL_ROWS = 100_000  # the random pixels that are kept of a scene, from which calibration draws its sample

ModelPath = Annotated[Path, typer.Argument(metavar="MODEL", help="A model saved by `prosknn fit`.")]
ModelOrIndexPath = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A model saved by `prosknn fit`, or a saved index.")
]
QueriesPath = Annotated[
    list[Path],
    typer.Argument(metavar="QUERIES...", help="Files, folders or patterns: tables of queries, or a scene's rasters."),
]
Risk = Annotated[
    float | None,
    typer.Option(help="Share of labels that may differ from exact k-NN; 0 is exact. Default: the model's."),
]
Confidence = Annotated[float | None, typer.Option(help="Probability that the bound holds. Default: the model's.")]
Certify = Annotated[
    bool, typer.Option(help="Calibrate on a sample of this batch, so that the bound holds whatever its distribution.")
]
Device = Annotated[str, typer.Option(help="Where leaves are scanned: auto, cpu, cuda or cuda:N.")]
Threads = Annotated[int | None, typer.Option(min=1, help="CPU threads. Default: all cores.")]
Seed = Annotated[int | None, typer.Option(min=0, help="Seed of the random draws, for a repeatable run.")]
