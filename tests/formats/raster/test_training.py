"""Labelled rows from the pixels under points and polygons."""

import numpy as np
import pytest
import rasterio.warp
import shapely
from numpy.testing import assert_array_equal

from prosknn.errors import InputError
from prosknn.formats.options import ShapeOptions
from prosknn.formats.raster import grid
from prosknn.formats.raster.training import read_training
from prosknn.formats.reading import ReadOptions, open_scene
from tests.formats.raster.samples import BANDS, NORTH_UP, UTM, as_rows, write_raster, write_shapes
from tests.formats.samples import rows_of, save, text

COLUMNS, ROWS = np.array([49, 0, 20, 3, 50, -1, 20]), np.array([39, 0, 33, 3, 5, 5, 33])  # (3, 3) is nodata
EAST, NORTH = 500_009 + 10.0 * COLUMNS, 3_999_999 - 10.0 * ROWS
LON, LAT = rasterio.warp.transform(UTM, "EPSG:4326", EAST, NORTH)
LABELS = ["Maïs", "oak", "oak", "ash", "oak", "oak", "Maïs"]


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "WINDOW_PIXELS", 300)
    bands = BANDS.copy()
    bands[2, 3, 3] = 0
    raster = write_raster(tmp_path / "scene.tif", bands, nodata=0, tiled=True, blockxsize=16, blockysize=16)

    def run(path, crs=None, layer=None, **options):
        with open_scene(raster, ReadOptions(), None) as scene:
            return read_training(path, scene, ReadOptions(**options), ShapeOptions(crs, layer), None, None, None)

    return run


def test_points_of_every_format_are_reprojected_and_counted(tmp_path, train):
    degrees, metres = shapely.points(LON, LAT), shapely.points(EAST, NORTH)
    files = {
        write_shapes(tmp_path / "a.geojson", degrees, "EPSG:4326", label=LABELS): None,
        write_shapes(tmp_path / "a.gpkg", degrees, "EPSG:4326", label=LABELS): None,
        write_shapes(tmp_path / "a.shp", metres, label=LABELS, b1=EAST): None,
        save(tmp_path, "a.csv", text([["Lat", "Lon", "height", "label"], *rows_of(LAT, LON, EAST, LABELS)])): None,
        save(tmp_path, "b.csv", text([["x", "y", "label"], *rows_of(EAST, NORTH, LABELS)])): UTM,
    }
    for path, crs in files.items():
        table = train(path, crs)
        assert_array_equal(table.X, BANDS[:, ROWS[[0, 1, 2, 6]], COLUMNS[[0, 1, 2, 6]]].T, path.name)
        assert table.labels.tolist() == ["Maïs", "oak", "oak", "Maïs"]
        assert "of 7 points, 4 usable, 2 outside the raster and 1 on nodata" in table.notes
        assert "no row is left of the labels 'ash'" in table.notes


def test_polygons_give_the_pixels_whose_centres_they_hold(tmp_path, train):
    ring = shapely.Point(20, 20).buffer(14.2).difference(shapely.Point(20, 20).buffer(5.1))
    shapes = [ring, shapely.box(0, 0, 12, 12), shapely.box(8, 8, 14, 30), shapely.box(60, 0, 70, 9)]
    shapes += [shapely.box(45.6, 1.6, 45.9, 1.9), None]
    placed = [shape and shapely.affinity.affine_transform(shape, NORTH_UP.to_shapely()) for shape in shapes]
    table = train(write_shapes(tmp_path / "a.gpkg", placed, code=[10, 20, 10, 20, 20, 10]), label_column="code")
    y, x = np.indices(BANDS.shape[1:]).reshape(2, -1) + 0.5
    ten, twenty = (shapely.contains_xy(shape, x, y) for shape in (shapes[0] | shapes[2], shapes[1]))
    usable = (ten != twenty) & ~((x == 3.5) & (y == 3.5))
    wanted = rows_of(as_rows(BANDS)[usable], np.where(ten, 10, 20)[usable])
    assert sorted(rows_of(table.X, table.labels)) == sorted(wanted)
    notes = "; ".join(table.notes)
    assert f"1 outside the raster and 1 around no pixel's centre; {usable.sum()} pixels usable, 1 on nodata" in notes
    assert f"{(ten & twenty).sum()} left out for lying in two classes; 1 feature without a geometry" in notes


def test_a_point_beyond_the_projections_domain_is_outside(tmp_path, train):
    path = save(tmp_path, "a.csv", text([["lon", "lat", "label"], [LON[0], LAT[0], "a"], [9, 0, "b"]]))
    assert "of 2 points, 1 usable, 1 outside the raster and 0 on nodata" in train(path).notes


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([["x", "y", "label"], [EAST[0], NORTH[0], "a"]], "CRS is not stated. Name it with --crs"),
        ([["lon", "lat", "label"], [EAST[0], NORTH[0], "a"]], "beyond the range of longitude"),
        ([["lon", "lat", "label"], [LAT[0], LON[0], "a"]], "none of its shapes lies on valid pixels"),
        ([["lon", "lat", "label"], [LON[0], "", "a"], [1, 2, "a"]], "is a gap. Give the point its coordinates"),
        ([["p", "q", "label"], [1, 2, "a"]], "named longitude"),
        ([["lon", "lat", "label"], [LON[0], LAT[0], "a"], [LON[0], LAT[0], ""]], "row 2 has no label"),
    ],
)
def test_points_that_cannot_be_placed_are_refused(tmp_path, train, rows, cause):
    with pytest.raises(InputError, match=rf"a\.csv: .*{cause}"):
        train(save(tmp_path, "a.csv", text(rows)))


def test_layers_and_attributes_are_asked_for_and_damage_is_refused(tmp_path, train):
    points = shapely.points(EAST, NORTH)
    write_shapes(path := tmp_path / "a.gpkg", points, layer="old", label=["x"] * 7)
    write_shapes(path, points, layer="new", crop=LABELS, farm=["p", "q"] * 3 + ["p"])
    with pytest.raises(InputError, match=r"'old', 'new'\. Choose one with --layer"):
        train(path)
    with pytest.raises(InputError, match="it could be 'crop', 'farm'"):
        train(path, layer="new")
    assert train(path, layer="new", label_column="crop").labels[0] == "Maïs"
    for name, part in (("b.geojson", "b.geojson"), ("b.shp", "b.shp"), ("c.shp", "c.dbf")):
        write_shapes(tmp_path / name, points, label=LABELS)
        save(tmp_path, part, (tmp_path / part).read_bytes()[:-100])
        with pytest.raises(InputError, match="truncated"):
            train(tmp_path / name)
