"""The labelled rows of `fit` and `add`: from tables, or from the pixels under points and polygons."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from prosknn.cli.file_options import read_file, say_what_was_read, scratch_beside
from prosknn.cli.terminal import progress_bar, say
from prosknn.errors import InputError
from prosknn.formats.files import describe_files, is_raster, list_files
from prosknn.formats.options import ReadOptions, ShapeOptions

if TYPE_CHECKING:
    from prosknn.formats.table import Table

Rasters = Annotated[
    list[Path] | None,
    typer.Option("--raster", metavar="FILE...", help="Take the values from these rasters, under labelled shapes."),
]
Crs = Annotated[
    str | None, typer.Option("--crs", metavar="CRS", help="With --raster: the shapes' CRS. Default: their file's.")
]
Layer = Annotated[str | None, typer.Option(metavar="NAME", help="With --raster: the layer of a GeoPackage.")]


def read_labelled(
    paths: list[Path],
    rasters: list[Path] | None,
    reading: ReadOptions,
    where: ShapeOptions,
    settings: Any,
    *,
    model: Any = None,
    out: Path,
    threads: int | None,
) -> "Table":
    from prosknn.formats.scales import swamping_warning

    if rasters:
        table = _under_shapes(paths, rasters, reading, where, settings.metric == "dtw", model, out, threads)
    elif any(where):
        raise InputError("--crs and --layer describe the shapes that label a raster. Add --raster FILE.")
    else:
        table = read_file(paths, reading, model=model, labelled=True, out=out, threads=threads)
    is_centred = not settings.znorm and settings.metric != "cosine"
    if model is None and settings.metric != "dtw" and (warning := swamping_warning(table, is_centred)):
        say(f"warning: {warning}")
    return table


def _under_shapes(
    paths: list[Path],
    rasters: list[Path],
    reading: ReadOptions,
    where: ShapeOptions,
    is_dtw: bool,
    model: Any,
    out: Path,
    threads: int | None,
) -> "Table":
    from prosknn.formats.reading import Expectation, open_scene
    from prosknn.formats.source import errors_naming, import_optional

    # An option takes one value, so of `--raster *.tif` all files but the first arrive among the arguments.
    others = [path for path in paths if is_raster(list_files(path)[0])]
    if others and len(rasters) > 1:
        raise InputError("The order of the rasters is unclear. Give --raster once before all of them, or before each.")
    if not (shapes := [path for path in paths if path not in others]):
        raise InputError("Give a file of labelled points or polygons as well as the rasters.")
    expect = None if model is None else Expectation.of(model)
    as_series = is_dtw or reading.missing == "interpolate"  # neither makes sense across different bands
    with (
        open_scene([*rasters, *others], reading, expect, as_series=as_series, threads=threads, allow_vrt=True) as scene,
        progress_bar() as progress,
    ):
        with errors_naming(describe_files(shapes)):
            for module in ("pyogrio", "shapely"):
                import_optional(module, "geo")
        from prosknn.formats.raster.training import read_training

        table = read_training(shapes, scene, reading, where, expect, scratch_beside(out), progress)
    say_what_was_read(shapes, table, model)
    return table
