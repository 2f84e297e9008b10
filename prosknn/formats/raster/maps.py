"""Write labels back onto a scene's grid, as a tiled and compressed GeoTIFF that appears whole or not at all."""

import errno
import os
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import rasterio
from rasterio.windows import Window

from prosknn.formats.cells import printable
from prosknn.formats.options import MapSpec
from prosknn.formats.raster.grid import Grid, small_cache
from prosknn.formats.raster.legend import Legend
from prosknn.storage.atomic import atomic_file
from prosknn.version import __version__

_TILE = 256
_PREVIEW_PIXELS = 1024  # along the longer side


class MapWriter:
    def __init__(self, labels: "_Raster", probability: "_Raster | None", classes: np.ndarray, legend: Legend) -> None:
        self._labels, self._probability, self._classes, self._legend = labels, probability, classes, legend

    def write(self, ids: Any, result: Any) -> None:
        """Add a `Classification` of the pixels with these numbers. They come in the order of the scene's windows."""
        self._labels.put(ids, self._legend.values[np.searchsorted(self._classes, result.labels)][None])
        if self._probability:
            shares = result.shares.T if self._probability.count > 1 else ()
            self._probability.put(ids, np.array([result.probability, *shares], np.float32))


@contextmanager
def open_map(path: Path, spec: MapSpec, shares: bool, metadata: Mapping[str, str]) -> Iterator[MapWriter]:
    """Every file is complete on disk before any is renamed into place. With `shares`, they join the probability."""
    grid, legend, promise = Grid(**spec.grid), Legend.of(spec.classes), spec.certificate.promise()
    tags = {"version": __version__, **metadata, **asdict(spec.certificate), "certificate": promise}
    tags = {f"PROSKNN_{name.upper()}": printable(value) for name, value in tags.items()}
    with ExitStack() as drafts:

        def draft(target: Path) -> BinaryIO:
            files.append(drafts.enter_context(atomic_file(target.resolve() if target.is_symlink() else target)))
            return files[-1]

        files: list[BinaryIO] = []
        drafts.enter_context(small_cache())
        with ExitStack() as rasters:
            labels = rasters.enter_context(
                _Raster(draft(path), path, grid, legend.values.dtype, legend.nodata, ["class"])
            )
            labels.dataset.update_tags(**tags)
            labels.dataset.update_tags(1, **{f"CLASS_{v}": n for v, n in zip(legend.values, legend.names, strict=True)})
            if legend.colour_table:
                labels.dataset.write_colormap(1, legend.colour_table)
            probability = None
            if target := spec.probability:
                names = ["probability", *(f"share_{name}" for name in legend.names if shares)]
                probability = rasters.enter_context(_Raster(draft(target), target, grid, np.float32, np.nan, names))
                probability.dataset.update_tags(**tags)
            yield MapWriter(labels, probability, spec.classes, legend)
        if spec.preview:
            legend.draw(draft(spec.preview), _small_copy(files[0].name, grid), promise)
        draft(path.with_name(path.name + ".aux.xml")).write(legend.sidecar())
        for file in files:
            file.flush()
            os.fsync(file.fileno())
    # GIS programs keep overviews and statistics beside a raster, and would go on showing the earlier one's.
    path.with_name(path.name + ".ovr").unlink(missing_ok=True)
    for suffix in (".ovr", ".aux.xml") if spec.probability else ():
        Path(f"{spec.probability}{suffix}").unlink(missing_ok=True)


class _Raster:
    """A GeoTIFF that is written one row of tiles at a time, each as soon as the scene's windows have passed it."""

    def __init__(self, draft: BinaryIO, target: Path, grid: Grid, dtype: Any, nodata: float, names: list[str]) -> None:
        self._draft, self._target, self._grid, self._dtype, self._nodata = draft, target, grid, dtype, nodata
        self.count = len(names)
        self._open_rows: dict[int, np.ndarray] = {}
        self._written = self._checksum = 0
        layout = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": "band", "bigtiff": "if_safer"}
        place = {"width": grid.width, "height": grid.height, "crs": grid.crs, "transform": grid.affine}
        with self._naming_the_cause():
            self.dataset = _open(
                draft.name, "w", count=self.count, dtype=dtype, nodata=nodata, compress="deflate", **layout, **place
            )
        self.dataset.descriptions = names

    def __enter__(self) -> "_Raster":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure:
            self.dataset.close()
            return
        with self._naming_the_cause():
            with self.dataset:
                self._write_above(self._grid.height + _TILE)
            # GDAL writes most tiles as it closes the file, and reports no failure there. So read them back.
            checksum = 0
            with _open(self._draft.name) as written:
                for top in range(0, self._grid.height, _TILE):
                    checksum = zlib.crc32(written.read(window=self._window(top)), checksum)
            if checksum != self._checksum:
                raise rasterio.errors.RasterioError("it does not read back as written")

    def put(self, numbers: np.ndarray, values: np.ndarray) -> None:
        grid, size = self._grid, _TILE * self._grid.width
        if not len(numbers):
            return
        for top in range(int(numbers.min()) // size * _TILE, int(numbers.max()) // grid.width + 1, _TILE):
            offsets = numbers - top * grid.width
            inside = (offsets >= 0) & (offsets < size)
            if top not in self._open_rows:
                self._open_rows[top] = self._empty(top)
            for band, band_values in zip(self._open_rows[top], values, strict=True):
                band.ravel()[offsets[inside]] = band_values[inside]
        with self._naming_the_cause():
            self._write_above(int(numbers[-1]) // grid.width // grid.window_height * grid.window_height)

    def _write_above(self, row: int) -> None:
        while self._written + _TILE <= row and self._written < self._grid.height:
            top = self._written
            values = self._open_rows.pop(top) if top in self._open_rows else self._empty(top)
            self.dataset.write(values, window=self._window(top))
            self._written, self._checksum = top + _TILE, zlib.crc32(values.data, self._checksum)

    def _window(self, top: int) -> Window:
        return Window(0, top, self._grid.width, min(_TILE, self._grid.height - top))

    def _empty(self, top: int) -> np.ndarray:
        return np.full((self.count, self._window(top).height, self._grid.width), self._nodata, self._dtype)

    @contextmanager
    def _naming_the_cause(self) -> Iterator[None]:
        """GDAL does not say why a write failed. One more write to the same file lets the system say so."""
        try:
            yield
        except rasterio.errors.RasterioError as failure:
            cause = OSError(errno.EIO, f"the raster could not be written ({printable(failure)[:120]})")
            try:
                with Path(self._draft.name).open("ab") as file:
                    file.write(bytes(1 << 20))
            except OSError as error:
                cause = error
            raise OSError(cause.errno, cause.strerror, str(self._target)) from None


def _open(name: str, mode: str = "r", **profile: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        return rasterio.open(Path(name).absolute(), mode, driver="GTiff", **profile)


def _small_copy(name: str, grid: Grid) -> np.ndarray:
    """The map at the size of a preview, with north up."""
    shrink = max(1, max(grid.width, grid.height) / _PREVIEW_PIXELS)
    with _open(name) as dataset:
        pixels = dataset.read(1, out_shape=(max(1, round(grid.height / shrink)), max(1, round(grid.width / shrink))))
    return pixels[::-1] if grid.affine.e > 0 and not grid.affine.is_identity else pixels
