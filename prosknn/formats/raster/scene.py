"""A scene: rasters on one grid, whose valid pixels are rows. Only a window or two is in memory at any time."""

import math
import warnings
import zlib
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import rasterio
from rasterio.io import DatasetReader
from rasterio.windows import Window

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import check_size
from prosknn.formats.cells import printable
from prosknn.formats.files import RASTER_DRIVERS, describe_files
from prosknn.formats.options import ReadOptions
from prosknn.formats.raster.bands import choose_bands
from prosknn.formats.raster.grid import Grid, small_cache
from prosknn.formats.raster.pixels import Block, PixelReader
from prosknn.formats.source import as_input_errors, errors_naming
from prosknn.formats.spool import Spool
from prosknn.formats.table import Expectation, Table
from prosknn.settings import Progress, Runtime

_CHUNK_VALUES = 1 << 23


class Sample(NamedTuple):
    """Valid pixels drawn uniformly from the whole scene."""

    table: Table
    rows: np.ndarray  # ascending: their places among the valid pixels, in the order that `Scene.chunks` gives them
    total: int  # valid pixels


class Scene:
    @classmethod
    @contextmanager
    def open(
        cls, files: list[Path], options: ReadOptions, expect: Expectation | None, as_series: bool, threads: int | None
    ) -> Iterator[Self]:
        with ExitStack() as stack:
            stack.enter_context(small_cache())
            datasets = [stack.enter_context(_open(path, threads or Runtime().threads)) for path in files]
            # Entered last, so that its read has ended before the files close.
            yield cls(datasets, options, expect, as_series, stack.enter_context(ThreadPoolExecutor(1)))

    def __init__(
        self,
        datasets: list[DatasetReader],
        options: ReadOptions,
        expect: Expectation | None,
        as_series: bool,
        pool: ThreadPoolExecutor,
    ) -> None:
        self.name, self.grid, self._pool = describe_files([d.name for d in datasets]), Grid.of(datasets), pool
        with errors_naming(self.name):
            if options.labels is not None:
                raise InputError("--labels is for tables. Labels for a raster come from points or polygons.")
            self.bands = choose_bands(datasets, options, expect, as_series)
            self.pixels = PixelReader(datasets, self.bands, options, expect)
        self.notes = [*self.bands.notes, *self.pixels.notes()]

    def blocks(self, windows: Iterable[Window], progress: Progress | None = None) -> Iterator[Block]:
        """Each window is read while the one before it is in use."""
        windows = list(windows)
        ahead = self._pool.submit(self.pixels.read, windows[0]) if windows else None
        for done in range(len(windows)):
            assert ahead is not None
            block = ahead.result()
            ahead = self._pool.submit(self.pixels.read, windows[done + 1]) if done + 1 < len(windows) else None
            if progress:
                progress("Reading", done + 1, len(windows))
            yield block

    def chunks(self, most_rows: int, progress: Progress | None = None) -> Iterator[Table]:
        """The valid pixels, window by window, with their pixel numbers as ids."""
        step = max(1, min(most_rows, _CHUNK_VALUES // math.prod(self.pixels.row_shape)))
        for block in self.blocks(self.grid.windows(), progress):
            valid = np.flatnonzero(block.valid)
            for offsets in np.array_split(valid, -(-len(valid) // step)) if len(valid) else ():
                yield Table(self.pixels.rows(block, offsets), ids=self.grid.pixel_numbers(block.window, offsets))

    def sample(self, size: int, seed: int | None, progress: Progress | None = None) -> Sample:
        """One pass, which gives each valid pixel a random key and keeps the `size` lowest. It also finds any damage."""
        size = min(size, self.grid.width * self.grid.height)
        X = np.empty((size, *self.pixels.row_shape), self.pixels.dtype)
        keys, (rows, ids), total = np.full(size, np.inf), np.empty((2, size), np.int64), 0
        for index, block in enumerate(self.blocks(self.grid.windows(), progress)):
            valid = np.flatnonzero(block.valid)
            # The pixels join the seed, so that an unlucky draw does not repeat on every scene of this size.
            rng = np.random.default_rng(None if seed is None else [seed, index, zlib.crc32(block.stored[0])])
            drawn = rng.random(len(valid))
            entering = np.flatnonzero(drawn < keys.max())
            is_kept = np.zeros(size + len(entering), bool)
            is_kept[np.argpartition(np.concatenate([keys, drawn[entering]]), size - 1)[:size]] = True
            slots, entering = np.flatnonzero(~is_kept[:size]), entering[is_kept[size:]]
            keys[slots], rows[slots] = drawn[entering], total + entering
            X[slots] = self.pixels.rows(block, valid[entering])
            ids[slots] = self.grid.pixel_numbers(block.window, valid[entering])
            total += len(valid)
        order = np.flatnonzero(keys < np.inf)
        order = order[np.argsort(rows[order])]
        return Sample(self._described(Table(X[order], ids=ids[order]), total), rows[order], total)

    def spooled(self, scratch: Path | None, progress: Progress | None) -> Table:
        """All valid pixels, in a temporary file. That is for a job, which must keep its own copy of its queries."""
        with closing(Spool(scratch)) as values, closing(Spool(scratch)) as ids:
            for chunk in self.chunks(_CHUNK_VALUES, progress):
                values.append(chunk.X)
                ids.append(chunk.row_ids(0, len(chunk.X)))
            numbers = ids.array(np.int64)
            X = values.array(self.pixels.dtype, (len(numbers), *self.pixels.row_shape))
        return self._described(Table(X, ids=numbers), len(X))

    def _described(self, table: Table, valid: int) -> Table:
        grid = self.grid
        with errors_naming(self.name):
            check_size(valid, 1)
            if not valid:
                advice = "" if self.pixels.interpolate else " If some dates are cloudy, pass --missing interpolate."
                raise InputError(f"every pixel is nodata in one band or more.{advice}")
        size = f"{grid.width:,} x {grid.height:,} pixels, of which {grid.width * grid.height - valid:,} are nodata"
        return replace(table, feature_names=self.bands.names, notes=(size, *self.notes), grid=grid._asdict())


def _open(path: Path, threads: int) -> DatasetReader:
    """The extension decides the driver, so that no file can pass for a format that points at other files."""
    with errors_naming(printable(path)):
        with path.open("rb") as file:
            if not file.read(1):
                raise InputError("the file is empty.")
        if (driver := RASTER_DRIVERS.get(path.suffix.lower())) is None:
            raise InputError(f"a raster must be one of {', '.join(RASTER_DRIVERS)}. Convert it with gdal_translate.")
        with (
            as_input_errors("it is truncated, damaged or not a raster", rasterio.errors.RasterioError, ValueError),
            warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        ):
            # With ./ before it, a name such as s3:x.tif is not taken for an address.
            name = str(path) if path.is_absolute() or ":" not in str(path) else f"./{path}"
            dataset = rasterio.open(name, driver=driver, **({"num_threads": threads} if driver == "GTiff" else {}))
        if not dataset.count or "complex" in dataset.dtypes[0] or dataset.transform.is_degenerate:
            dataset.close()
            raise InputError("it has no bands of real numbers on a grid.")
        if dataset.transform.is_identity and (dataset.gcps[0] or dataset.rpcs):
            dataset.close()
            raise InputError("it is placed by control points, not on a grid. Warp it first, for example with gdalwarp.")
        return dataset
