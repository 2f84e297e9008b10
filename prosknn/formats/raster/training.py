"""Labelled rows from a scene: the pixel under each point, and the pixels whose centres lie in each polygon."""

from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from rasterio import Affine
from rasterio.features import rasterize
from rasterio.windows import Window

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import BLOCK_VALUES, TableBuilder
from prosknn.formats.cells import counted, listed
from prosknn.formats.files import Paths, describe_files
from prosknn.formats.options import ReadOptions, ShapeOptions
from prosknn.formats.raster.scene import Scene
from prosknn.formats.raster.shapes import read_shapes
from prosknn.formats.source import errors_naming
from prosknn.formats.table import Expectation, Table
from prosknn.settings import Progress


def read_training(
    paths: Paths,
    scene: Scene,
    options: ReadOptions,
    where: ShapeOptions,
    expect: Expectation | None,
    scratch: Path | None,
    progress: Progress | None,
) -> Table:
    """Points come first, in the file's order, and then the pixels of polygons."""
    shapes = read_shapes(paths, options, where, scene.grid, expect.remembered.get("shapes", {}) if expect else {})
    assert shapes.table.labels is not None
    classes, codes = np.unique(shapes.table.labels, return_inverse=True)
    # Multi-part shapes and collections are taken apart, and each part keeps its feature's label.
    parts, owners = shapely.get_parts(shapes.geometries, return_index=True)
    parts, owners = parts[~shapely.is_empty(parts)], owners[~shapely.is_empty(parts)]
    is_point = shapely.get_type_id(parts) == shapely.GeometryType.POINT
    plain = expect and replace(expect, preparation={})  # the scene has prepared its rows already
    with errors_naming(describe_files(paths)), closing(TableBuilder(ReadOptions(), plain, True, scratch)) as builder:
        extraction = _Extraction(scene, classes, builder, progress)
        notes = list(shapes.table.notes)
        if is_point.any():
            notes.append(extraction.add_points(parts[is_point], codes[owners[is_point]]))
        if not is_point.all():
            notes.append(extraction.add_polygons(parts[~is_point], codes[owners[~is_point]]))
        if shapeless := len(codes) - len(np.unique(owners)):
            notes.append(f"{counted(shapeless, 'feature')} without a geometry")
        if not builder.rows:
            counts = "; ".join(notes[len(shapes.table.notes) :])
            raise InputError(
                f"none of its shapes lies on valid pixels of {scene.name}: {counts}. "
                "Check that they cover the same place, and their CRS (--crs)."
            )
        if lost := classes[~extraction.has_rows].tolist():
            notes.append(f"no row is left of the labels {listed(lost)}")
        table = builder.table()
    pixels = scene.pixels
    return replace(
        table,
        feature_names=None if pixels.resample else scene.bands.names,
        notes=(*notes, *scene.notes, *table.notes),
        preparation=pixels.preparation.saved(),
        remembered={
            "shapes": shapes.table.remembered,
            "bands": scene.bands.remembered,
            "dequantize": "alphaearth" if pixels.dequantize else None,
        },
    )


class _Extraction:
    def __init__(self, scene: Scene, classes: np.ndarray, builder: TableBuilder, progress: Progress | None) -> None:
        self._scene, self._classes, self._builder, self._progress = scene, classes, builder, progress
        self.has_rows = np.zeros(len(classes), bool)

    def add_points(self, points: np.ndarray, codes: np.ndarray) -> str:
        scene, grid = self._scene, self._scene.grid
        columns, rows = np.floor(shapely.get_coordinates(points)).clip(-1, 2**40).astype(np.int64).T
        inside = np.flatnonzero((columns >= 0) & (columns < grid.width) & (rows >= 0) & (rows < grid.height))
        by_window: dict[tuple[int, int], list[int]] = {}
        for point, row, column in zip(inside.tolist(), rows[inside].tolist(), columns[inside].tolist(), strict=True):
            by_window.setdefault((row - row % grid.window_height, column - column % grid.window_width), []).append(
                point
            )
        X = np.empty((len(points), *scene.pixels.row_shape), scene.pixels.dtype)
        is_usable = np.zeros(len(points), bool)
        windows = [window for window in grid.windows() if (window.row_off, window.col_off) in by_window]
        for block in scene.blocks(windows, self._progress):
            window = block.window
            here = np.array(by_window[window.row_off, window.col_off])
            offsets = (rows[here] - window.row_off) * window.width + columns[here] - window.col_off
            valid = block.valid[offsets]
            X[here[valid]], is_usable[here[valid]] = scene.pixels.rows(block, offsets[valid]), True
        self._add(X[is_usable], codes[is_usable])
        usable = int(is_usable.sum())
        return (
            f"of {counted(len(points), 'point')}, {usable:,} usable, {len(points) - len(inside):,} outside the raster "
            f"and {len(inside) - usable:,} on nodata"
        )

    def add_polygons(self, polygons: np.ndarray, codes: np.ndarray) -> str:
        """A pixel counts once, and not at all if polygons of different classes cover it."""
        scene, grid, tree = self._scene, self._scene.grid, shapely.STRtree(polygons)
        pixels: Counter[str] = Counter()
        is_hit = np.zeros(len(polygons), bool)
        step = max(1, BLOCK_VALUES // int(np.prod(scene.pixels.row_shape)))
        for block in scene.blocks((w for w in grid.windows() if len(tree.query(_box(w)))), self._progress):
            here = tree.query(_box(block.window))
            here = here[np.argsort(codes[here], kind="stable")]
            highest, lowest = (_burn(polygons, order, block.window) for order in (here, here[::-1]))
            covered = np.flatnonzero(highest >= 0)
            is_hit[highest[covered]] = is_hit[lowest[covered]] = True
            valid = covered[block.valid[covered]]
            usable = valid[codes[highest[valid]] == codes[lowest[valid]]]
            pixels.update(usable=len(usable), nodata=len(covered) - len(valid), disputed=len(valid) - len(usable))
            for start in range(0, len(usable), step):
                offsets = usable[start : start + step]
                self._add(scene.pixels.rows(block, offsets), codes[highest[offsets]])
        outside = len(polygons) - len(tree.query(shapely.box(0, 0, grid.width, grid.height)))
        small = len(polygons) - outside - int(is_hit.sum())
        return (
            f"of {counted(len(polygons), 'polygon')}, {outside:,} outside the raster"
            + (f" and {small:,} around no pixel's centre" if small else "")
            + f"; {counted(pixels['usable'], 'pixel')} usable, {pixels['nodata']:,} on nodata"
            + (f", {pixels['disputed']:,} left out for lying in two classes" if pixels["disputed"] else "")
        )

    def _add(self, X: np.ndarray, codes: np.ndarray) -> None:
        self._builder.add(X)
        self._builder.labels.append(self._classes[codes].tolist())
        self.has_rows[codes] = True


def _box(window: Window) -> shapely.Polygon:
    return shapely.box(window.col_off, window.row_off, window.col_off + window.width, window.row_off + window.height)


def _burn(polygons: np.ndarray, order: np.ndarray, window: Window) -> np.ndarray:
    """For each pixel of the window, the last polygon in `order` that holds its centre, or -1."""
    corner = Affine.translation(window.col_off, window.row_off)
    shapes = zip(polygons[order], order.tolist(), strict=True)
    return rasterize(shapes, (window.height, window.width), fill=-1, transform=corner, dtype="int32").ravel()
