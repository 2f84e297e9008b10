"""From scenes and shapes to maps, driven as a user drives it, against a plain rasterio and scikit-learn script."""

import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import rasterio.features
import rasterio.warp
import shapely
from numpy.testing import assert_array_equal
from sklearn.neighbors import KNeighborsClassifier

from prosknn.classifier.model import Model
from prosknn.cli import classify
from prosknn.evaluation.generators import cbf
from prosknn.formats.raster import grid
from tests import naive
from tests.cli.disk import files_limited_to, snapshot
from tests.formats.raster.samples import BANDS, as_rows, write_raster, write_shapes


def stack(files, **how):
    parts = []
    for file in files:
        with rasterio.open(file) as dataset:
            parts.append(dataset.read(masked=True, **how).astype(float).filled(np.nan))
    return np.concatenate(parts)


def assert_is_the_plain_map(path, bands, X, y, k=5):
    """Equal wherever the k-th neighbour is not tied with the next. Nodata is where any band has none."""
    classes, found, Q = np.unique(y), stack([path])[0].ravel(), as_rows(bands)
    valid = ~np.isnan(Q).any(1)
    assert_array_equal(np.isnan(found), ~valid)
    Q, back = np.unique(Q[valid], axis=0, return_inverse=True)
    peer = KNeighborsClassifier(k).fit(X, y)
    distances = peer.kneighbors(Q, k + 1)[0]
    untied = (distances[:, k] > distances[:, k - 1] * (1 + 1e-6))[back]
    labels = found[valid].astype(int) if classes.dtype.kind == "i" else classes[found[valid].astype(int) - 1]
    assert untied.mean() > 0.8
    assert_array_equal(labels[untied], peer.predict(Q)[back][untied])


def under_points(files, x, y, crs):
    with rasterio.open(files[0]) as dataset:
        rows, columns = rasterio.transform.rowcol(dataset.transform, *rasterio.warp.transform(crs, dataset.crs, x, y))
        inside = (rows >= 0) & (rows < dataset.height) & (columns >= 0) & (columns < dataset.width)
    X = np.full((len(x), len(files)), np.nan)
    X[inside] = stack(files)[:, rows[inside], columns[inside]].T
    return X, ~np.isnan(X).any(1)


@pytest.mark.parametrize("shapes", ["points", "polygons"])
def test_landsat_maps_equal_the_plain_scripts(prosknn, real_data, shapes):
    files = sorted((real_data / "satellite/nc_landsat").glob("lsat*.tif"))
    path = real_data / f"satellite/nc_landsat/landsat96_{shapes}.shp"
    said = prosknn("fit", path, "--raster", *files, "--label-column", "label", "--out", "model").err
    prosknn("classify", "model", *files, "--risk", 0, "--out", "map.tif")
    about, _, wkb, (labels,) = pyogrio.raw.read(path, columns=["label"])
    if shapes == "points":
        assert "562 usable, 115 outside the raster and 323 on nodata" in said
        X, usable = under_points(files, *shapely.get_coordinates(shapely.from_wkb(wkb)).T, about["crs"])
    else:
        with rasterio.open(files[0]) as dataset:
            numbered = zip(shapely.from_wkb(wkb), range(len(wkb)), strict=True)
            burnt = rasterio.features.rasterize(numbered, dataset.shape, -1, transform=dataset.transform).ravel()
        X, labels = as_rows(stack(files)), labels[burnt]
        usable = (burnt >= 0) & ~np.isnan(X).any(1)
    assert_is_the_plain_map("map.tif", stack(files), X[usable], labels[usable])


def test_a_modis_series_is_mapped_from_longitudes_and_latitudes(prosknn, real_data):
    folder = real_data / "satellite/sinop_modis"
    files, points = sorted(folder.glob("*.jp2")), pd.read_csv(folder / "samples_sinop_crop.csv")
    prosknn("fit", folder / "samples_sinop_crop.csv", "--raster", folder / "*.jp2", "-k", 1, "--out", "model")
    prosknn("classify", "model", *files, "--risk", 0, "--out", "map.tif")
    X, _ = under_points(files, points.longitude.tolist(), points.latitude.tolist(), "EPSG:4326")
    assert_is_the_plain_map("map.tif", stack(files), X, points.label.to_numpy(), k=1)


def test_earth_engine_exports_map_alphaearth_tiles(prosknn, real_data):
    exports = sorted((real_data / "satellite/aef_dynamicworld_4regions").glob("*.csv"))
    said = prosknn("fit", *exports, "--label-column", "dw_label", "--out", "model").err
    assert "warning: 'longitude', 'latitude'" in said
    said = prosknn("fit", *exports, "--columns", "A*", "--label-column", "dw_label", "--out", "model").err
    assert "2,880 rows of 64 values" in said
    assert "warning" not in said
    frame = pd.concat(map(pd.read_csv, exports))
    X, y = frame.filter(regex="^A").to_numpy(), frame.dw_label.to_numpy()

    tile = real_data / "satellite/aef_int8_clip/model_transformation.tif"
    assert "--dequantize alphaearth" in prosknn("classify", "model", tile, "--out", "map.tif", fails=True).code
    prosknn("classify", "model", tile, "--dequantize", "alphaearth", "--risk", 0, "--out", "map.tif")
    assert_is_the_plain_map("map.tif", np.sign(stack([tile])) * (stack([tile]) / 127.5) ** 2, X, y)
    with rasterio.open(tile) as scene, rasterio.open("map.tif") as result:
        assert (result.transform, result.crs) == (scene.transform, scene.crs)

    for file in (real_data / "satellite/aef_wisconsin_float").glob("*.tif"):  # a corner: the whole takes too long
        write_raster(f"{file.stem}.tiff", stack([file], window=((0, 60), (0, 100))))
    advice = "--ignore-column 63 --ignore-column 64"
    assert advice in prosknn("classify", "model", "*.tiff", "--out", "map.tif", fails=True).code
    prosknn("classify", "model", "*.tiff", *advice.split(), "--risk", 0, "--out", "map.tif")
    assert_is_the_plain_map("map.tif", np.delete(stack(sorted(Path().glob("*.tiff"))), [63, 64], 0), X, y)


@pytest.fixture
def points(tmp_path):
    """Labelled points on the first row of the sample grid."""
    places = shapely.points(500_005 + 10 * np.arange(50), np.full(50, 3_999_995))
    return write_shapes(tmp_path / "points.gpkg", places, kind=np.arange(50) % 3 * 10)


def test_files_of_several_bands_are_dates_under_dtw(prosknn, points):
    dates = np.random.default_rng(0).normal(size=(6, 2, 2, 50))
    files = [write_raster(f"{day}.tif", date) for day, date in enumerate(dates)]
    fit = ("fit", points, "--raster", *files, "--label-column", "kind", "--out", "model")
    assert "2 channels of 6 values" in prosknn(*fit, "--metric", "dtw", "--window", 2).err
    prosknn("classify", "model", write_raster("all.tif", np.concatenate(dates)), "--risk", 0, "--out", "map.tif")
    rows = dates.transpose(2, 3, 1, 0).reshape(100, 2, 6)
    exact = naive.predict(rows[:50], np.arange(50) % 3 * 10, rows, 5, metric="dtw", radius=2)
    assert_array_equal(stack(["map.tif"]).ravel(), exact)


def test_a_model_remembers_its_bands_and_dequantizing_and_grows_from_shapes(prosknn, points):
    scene = write_raster("a.tif", (BANDS % 200 - 100).astype(np.int8))
    options = ("--label-column", "kind", "--columns", "3,0,1", "--dequantize", "alphaearth", "-k", 1)
    prosknn("fit", points, "--raster", scene, *options, "--out", "model")
    assert "Added 50 rows." in prosknn("add", "model", points, "--raster", scene).err
    prosknn("classify", "model", scene, "--out", "map.tif", "--probability", "p.tif", "--shares")
    assert_array_equal(stack(["map.tif"])[0, 0], np.arange(50) % 3 * 10)
    assert_array_equal(stack(["p.tif"])[1:].argmax(0) * 10, stack(["map.tif"])[0])
    table = pd.DataFrame(prosknn("classify", "model", scene).rows)[["id", "label"]].astype(int)
    assert_array_equal(stack(["map.tif"]).ravel()[table.id], table.label)


def test_a_scene_larger_than_its_pool_keeps_the_promise(prosknn, monkeypatch):
    rows, labels = cbf(44_000, 3.0, seed=0)
    np.savez("train.npz", X=rows[:20_000], y=labels[:20_000])
    pixels = rows[20_000:][np.argsort(labels[20_000:], kind="stable")]  # so no window is like the whole
    write_raster("scene.tif", np.ascontiguousarray(pixels.T).reshape(128, 120, 200))
    prosknn("fit", "train.npz", "--out", "model", "--seed", 0)
    monkeypatch.setattr(classify, "POOL_ROWS", 10_000)
    monkeypatch.setattr(grid, "WINDOW_PIXELS", 5000)
    prosknn("classify", "model", "scene.tif", "--risk", 0, "--out", "exact.tif")
    prosknn("classify", "model", "scene.tif", "--out", "map.tif", "--probability", "p.tif")
    with rasterio.open("map.tif") as result:
        assert result.tags()["PROSKNN_BASIS"] == "batch"
    differs = stack(["map.tif"]) != stack(["exact.tif"])
    assert 0 < differs.mean() <= 0.05
    assert not differs[stack(["p.tif"]) == 1].any()  # which covers the sampled pixels, in their right places
    assert "Using 300 of them" in prosknn("evaluate", "model", "scene.tif", "--sample", 300).err


COMMAND = "classify model scene.tif --out map.tif --probability p.tif --preview map.png"


@pytest.fixture
def mapped(prosknn, points):
    noise = np.random.default_rng(0).integers(1, 5000, (4, 300, 100)).astype(np.int16)
    prosknn("fit", points, "--raster", write_raster("scene.tif", noise), "--label-column", "kind", "--out", "model")
    for name in ("map.tif", "map.tif.aux.xml", "p.tif", "map.png"):
        Path(name).write_text("earlier")


@pytest.mark.parametrize("size", [100, 3000, 7000, 15_000])
def test_a_full_disk_leaves_the_earlier_map_whole(prosknn, mapped, tmp_path, size):
    before = snapshot(tmp_path)
    with files_limited_to(size):
        assert "File too large" in prosknn(*COMMAND.split(), fails=True).code
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_earlier_map_whole(prosknn, mapped, tmp_path, monkeypatch, number):
    def interrupted(*arguments, first_row, **options):
        if first_row > 27_000:  # a row of tiles has been written by now
            assert any(path.name.endswith(".tmp") for path in tmp_path.iterdir())
            signal.raise_signal(number)
        return label(*arguments, first_row=first_row, **options)

    before, label = snapshot(tmp_path), Model.label
    monkeypatch.setattr(grid, "WINDOW_PIXELS", 1000)
    monkeypatch.setattr(Model, "label", interrupted)
    assert prosknn(*COMMAND.split(), fails=True).code == 128 + number
    assert snapshot(tmp_path) == before


def test_bad_input_gives_one_line_and_leaves_the_earlier_map_whole(prosknn, mapped, tmp_path):
    Path("cut.tif").write_bytes(Path("scene.tif").read_bytes()[:-1000])
    np.save("rows.npy", as_rows(BANDS))
    before = snapshot(tmp_path)
    for command, cause in {
        COMMAND.replace("scene", "cut"): "cut.tif: it is truncated or damaged",
        "classify model *.tif --out map.tif": "an input of this command",
        "classify model scene.tif --out new.tif --probability scene.tif": "an input of this command",
        "classify model rows.npy --out map.tif": "Only rasters give a map",
        "classify model scene.tif --preview map.png": "goes with a map",
        "classify model scene.tif --out map.tif --neighbours": "needs a table",
        "fit points.gpkg --out model": "--raster",
        "fit points.gpkg --raster scene.tif p.tif --raster cut.tif --out model": "order of the rasters",
    }.items():
        message = prosknn(*command.split(), fails=True).code
        assert cause in message
        assert "\n" not in message
    assert snapshot(tmp_path) == before
