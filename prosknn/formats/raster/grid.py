"""The grid that a scene's files share, and the windows in which it is read."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import rasterio
from rasterio import Affine
from rasterio.io import DatasetReader
from rasterio.windows import Window

from prosknn.errors import InputError
from prosknn.formats.cells import printable

WINDOW_BYTES, WINDOW_PIXELS = 32 << 20, 1 << 18  # a window is as many of the files' own blocks as fit in these
_MOST_WINDOW_BYTES = 96 << 20  # a larger block is read in parts, at the price of unpacking it more than once
_TOLERANCE = 1e-3  # in pixels: tools round a grid's corner differently


class Grid(NamedTuple):
    """Plain values, so that a job can keep them as JSON. Pixel number `row * width + column` is a pixel's id."""

    width: int
    height: int
    transform: Sequence[float]  # from (column, row) to the CRS's coordinates
    crs: str | None  # WKT
    window_width: int
    window_height: int

    @classmethod
    def of(cls, datasets: Sequence[DatasetReader]) -> Self:
        first = datasets[0]
        for other in datasets[1:]:
            if difference := _difference(other, first):
                raise InputError(
                    f"{printable(other.name)}: it is not on the grid of {printable(first.name)}: {difference}. "
                    "Bring the files onto one grid first, for example with `rio warp --like`."
                )
        crs = first.crs.to_wkt() if first.crs else None
        return cls(first.width, first.height, list(first.transform[:6]), crs, *_window_size(datasets))

    @property
    def affine(self) -> Affine:
        return Affine(*self.transform)

    def windows(self) -> Iterator[Window]:
        """Row by row, each from the left."""
        for top in range(0, self.height, self.window_height):
            for left in range(0, self.width, self.window_width):
                width, height = min(self.window_width, self.width - left), min(self.window_height, self.height - top)
                yield Window(left, top, width, height)

    def pixel_numbers(self, window: Window, offsets: np.ndarray) -> np.ndarray:
        """The numbers of the pixels at these offsets in the flattened window."""
        rows, columns = np.divmod(offsets, window.width)
        return (rows + window.row_off) * self.width + (columns + window.col_off)


def describe_crs(crs: Any) -> str:
    return printable(crs.to_string())[:60] if crs else "none"


def _difference(dataset: DatasetReader, first: DatasetReader) -> str | None:
    if dataset.crs != first.crs:
        return f"its CRS is {describe_crs(dataset.crs)}, not {describe_crs(first.crs)}"
    this, that = dataset.transform, first.transform
    slack = _TOLERANCE * min(first.res)
    steps = [(grid.a, grid.b, grid.d, grid.e) for grid in (this, that)]
    if math.dist(*steps) * max(first.shape) > slack:
        return f"its pixel size is ({this.a:.12g}, {this.e:.12g}), not ({that.a:.12g}, {that.e:.12g})"
    if dataset.shape != first.shape:
        return f"it has {dataset.width:,} x {dataset.height:,} pixels, not {first.width:,} x {first.height:,}"
    if math.dist((this.c, this.f), (that.c, that.f)) > slack:
        return f"its origin is ({this.c:.12g}, {this.f:.12g}), not ({that.c:.12g}, {that.f:.12g})"
    return None


def _window_size(datasets: Sequence[DatasetReader]) -> tuple[int, int]:
    pixel_bytes = sum(np.dtype(dtype).itemsize for dataset in datasets for dtype in dataset.dtypes)
    height, width = np.minimum(np.max([d.block_shapes[0] for d in datasets], axis=0), datasets[0].shape).tolist()
    height = min(height, max(1, min(_MOST_WINDOW_BYTES // pixel_bytes, 16 * WINDOW_PIXELS) // width))
    pixels = min(WINDOW_PIXELS, WINDOW_BYTES // pixel_bytes)
    width = min(datasets[0].width, width * max(1, pixels // (height * width)))
    return width, height * max(1, pixels // (height * width))


def small_cache() -> rasterio.Env:
    """Each window is read or written once, and GDAL's default is a twentieth of the machine's memory."""
    return rasterio.Env(GDAL_CACHEMAX=64 << 20)
