"""Labelled points and polygons, from GeoJSON, GeoPackage, shapefiles or a table of coordinates."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyogrio
import rasterio.warp
import shapely
from rasterio._err import CPLE_BaseError  # what a failed reprojection raises; rasterio has no public name for it
from rasterio.crs import CRS

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import NoRows, TableBuilder
from prosknn.formats.assembly.columns import Column, plain_name
from prosknn.formats.assembly.roles import assign_roles
from prosknn.formats.cells import listed, quoted
from prosknn.formats.files import Paths, describe_files, list_files, suffix_of
from prosknn.formats.options import ReadOptions, ShapeOptions
from prosknn.formats.raster.grid import Grid, describe_crs
from prosknn.formats.readers import fill_table
from prosknn.formats.source import Source, as_input_errors, errors_naming
from prosknn.formats.table import Table
from prosknn.limits import MAX_COLUMNS

_VECTOR_SUFFIXES = (".shp", ".gpkg", ".geojson", ".json", ".fgb", ".zip")
_DEGREE_NAMES = (("longitude", "lon", "long", "lng"), ("latitude", "lat"))
_OTHER_NAMES = (("x", "easting"), ("y", "northing"))
_DAMAGE = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, shapely.errors.ShapelyError, ValueError)
_SAMPLE_ROWS = 100


class Shapes(NamedTuple):
    geometries: np.ndarray  # in the grid's columns and rows; None where a feature has none
    table: Table  # their labels, and how they were read


def read_shapes(
    paths: Paths, options: ReadOptions, where: ShapeOptions, grid: Grid, recalled: dict[str, Any]
) -> Shapes:
    """`options` that choose or prepare values are the raster's, and do not apply here."""
    own = {name: getattr(options, name) for name in ("label_column", "id_column", "header", "decimal", "encoding")}
    with closing(TableBuilder(ReadOptions(**own), None, True, None)) as builder:
        builder.recalled = recalled
        reader = _ShapeReader(where, grid)
        if all(suffix_of(path) in _VECTOR_SUFFIXES for path in list_files(paths)):
            table = fill_table(paths, builder, None, None, reader.read_vector_file)
        else:
            builder.find_features = reader.find_coordinates
            builder.preparation.gap_advice = "Give the point its coordinates, or remove the row."
            table = fill_table(paths, builder, None, None)
            with errors_naming(describe_files(paths)):
                if table.X.shape[1:] != (2,) or not reader.found_coordinates:
                    raise InputError("it needs a header with columns named longitude and latitude, or x and y.")
                reader.add(shapely.points(np.asarray(table.X, np.float64)), reader.table_crs)
    notes = [note for note in table.notes if not note.startswith(("left out", "values from", "ids from"))]
    return Shapes(np.concatenate(reader.geometries), replace(table, notes=tuple(dict.fromkeys(notes + reader.notes))))


class _ShapeReader:
    def __init__(self, where: ShapeOptions, grid: Grid) -> None:
        self._where, self._grid = where, grid
        self.geometries: list[np.ndarray] = []
        self.notes: list[str] = []
        self.found_coordinates = False
        self.table_crs: str | None = None

    def find_coordinates(self, columns: list[Column]) -> list[Column]:
        for names, crs in ((_DEGREE_NAMES, "EPSG:4326"), (_OTHER_NAMES, None)):
            x, y = ([column for column in columns if plain_name(column.name) in axis] for axis in names)
            if len(x) == len(y) == 1:
                self.found_coordinates, self.table_crs = True, crs
                self.notes.append(f"places from {x[0]} and {y[0]}")
                return x + y
        raise InputError("it needs a header with one column named longitude and one named latitude, or x and y.")

    def read_vector_file(self, source: Source, builder: TableBuilder) -> None:
        path, layer = str(Path(source.file.name).absolute()), self._where.layer
        # GDAL takes the lost end of a shapefile for features without a geometry. The header has its size in words.
        if source.suffix == ".shp" and 2 * int.from_bytes(source.file.read(28)[24:], "big") > source.whole_size():
            raise InputError("it is truncated: its header claims more bytes than it has.")
        with as_input_errors("it is truncated, damaged or not a file of shapes", *_DAMAGE):
            layers = [name for name, kind in pyogrio.list_layers(path) if kind]
            if layer not in layers and (layer is not None or len(layers) != 1):
                raise InputError(f"its layers of shapes are {listed(layers) or 'none'}. Choose one with --layer.")
            about, _, wkb, fields = pyogrio.raw.read(
                path,
                layer=layer or layers[0],
                encoding=builder.options.encoding,
                force_2d=True,
                datetime_as_string=True,
            )
            geometries = shapely.from_wkb(wkb)
        if not len(geometries):
            raise NoRows("it holds no shapes.")
        if not len(fields):
            raise InputError("its shapes have no attributes. If it is a shapefile, its .dbf is missing or truncated.")
        columns = [
            Column.of(position, name, list(map(str, values[:_SAMPLE_ROWS].tolist())))
            for position, (name, values) in enumerate(zip(about["fields"], fields, strict=True))
        ]
        label = assign_roles([*columns, Column(len(columns), "", (), list_length=MAX_COLUMNS)], builder).label
        builder.add(np.zeros((len(geometries), 1)))  # the builder counts rows, and the values come from the raster
        if label:
            labels = fields[label.position].tolist()
            builder.labels.append([v if v is None or isinstance(v, int | float) else str(v).strip() for v in labels])
        self.add(geometries, about["crs"])

    def add(self, geometries: np.ndarray, own_crs: str | None) -> None:
        """Keep the shapes in the grid's columns and rows. Those that cannot be projected there lie outside it."""
        text, target = self._where.crs or own_crs, CRS.from_wkt(self._grid.crs) if self._grid.crs else None
        try:
            crs = CRS.from_user_input(text) if text else None
        except ValueError:
            raise InputError(f"the CRS {quoted(text)} is unknown. Give --crs a code such as EPSG:32617.") from None
        if target and not crs:
            raise InputError(f"its CRS is not stated. Name it with --crs; the raster's is {describe_crs(target)}.")
        points = shapely.get_coordinates(geometries)
        if not target and crs:
            self.notes.append("the raster has no CRS, so coordinates are taken as they are")
        elif crs and crs != target:
            if crs.is_geographic and (np.abs(points) > (360, 90)).any():
                raise InputError(
                    "its coordinates are beyond the range of longitude and latitude. "
                    "Check that they are not swapped, or name their CRS with --crs."
                )
            points = _reprojected(points, crs, target)
            self.notes.append(f"reprojected from {describe_crs(crs)}")
        inverse, (x, y) = ~self._grid.affine, np.where(np.isfinite(points), points, np.nan).T
        points = np.column_stack([x * inverse.a + y * inverse.b + inverse.c, x * inverse.d + y * inverse.e + inverse.f])
        points[np.isnan(points)] = -1
        self.geometries.append(shapely.set_coordinates(geometries, points))


def _reprojected(points: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    try:
        return np.column_stack(rasterio.warp.transform(source, target, *points.T))
    except CPLE_BaseError:  # one point beyond the projection's domain fails them all
        if len(points) <= 1:
            return np.full_like(points, np.nan)
        return np.concatenate([_reprojected(half, source, target) for half in np.array_split(points, 2)])
