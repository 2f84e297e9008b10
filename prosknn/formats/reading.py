"""The one way in for every command that reads files."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import TableBuilder
from prosknn.formats.cells import printable
from prosknn.formats.files import Paths, describe_files, is_raster, list_files
from prosknn.formats.options import ReadOptions
from prosknn.formats.readers import fill_table
from prosknn.formats.source import errors_naming, import_optional
from prosknn.formats.table import Expectation, Table
from prosknn.settings import Progress

if TYPE_CHECKING:
    from prosknn.formats.raster.scene import Scene

__all__ = ["Expectation", "ReadOptions", "Table", "is_scene", "open_scene", "read_table"]


def read_table(
    paths: Paths,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
    *,
    expect: Expectation | None = None,
    labelled: bool | None = None,
    scratch: Path | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    allow_vrt: bool = False,
) -> Table:
    """Read files, folders or glob patterns as one table. Raises `InputError`, with one line: the file and the cause.

    `expect` describes the model that the rows are for. `labelled` says that the rows must have labels; by default they
    must unless there is a model. Big files are spooled to unnamed files in the folder `scratch`. Rasters give a row
    for each valid pixel. A .vrt can point at any file or address, so it is opened only with `allow_vrt`.
    """
    labelled = expect is None if labelled is None else labelled
    if is_scene(paths):
        if labelled:
            raise InputError(
                f"{describe_files(paths)}: a raster holds no labels. Give a file of labelled points or polygons, "
                "and the raster after --raster."
            )
        with open_scene(paths, options, expect, threads=threads, allow_vrt=allow_vrt) as scene:
            return scene.spooled(scratch, progress)
    with errors_naming(describe_files(paths)):
        if options.dequantize == "alphaearth" or options.bands_per_date or options.dates_per_band:
            raise InputError("--dequantize, --bands-per-date and --dates-per-band are for rasters, not for tables.")
        builder = TableBuilder(options, expect, labelled, scratch)
    with closing(builder):
        return fill_table(paths, builder, progress, threads)


def is_scene(paths: Paths) -> bool:
    """Whether the files are rasters. They cannot be mixed with tables."""
    first, *others = list_files(paths)
    if odd := next((path for path in others if is_raster(path) != is_raster(first)), None):
        raise InputError(f"{printable(odd)}: of this file and {printable(first)}, only one is a raster.")
    return is_raster(first)


@contextmanager
def open_scene(
    paths: Paths,
    options: ReadOptions,
    expect: Expectation | None,
    *,
    as_series: bool = False,
    threads: int | None = None,
    allow_vrt: bool = False,
) -> Iterator["Scene"]:
    """Open rasters on one grid, to read them by window. `as_series` says that files of several bands are dates."""
    files = list_files(paths)
    with errors_naming(describe_files(paths)):
        import_optional("rasterio", "geo")
        if not allow_vrt and any(path.suffix.lower() == ".vrt" for path in files):
            raise InputError("a .vrt is read only from the command line. Name the rasters that it points at.")
    from prosknn.formats.raster.scene import Scene

    with Scene.open(files, options, expect, as_series, threads) as scene:
        yield scene
