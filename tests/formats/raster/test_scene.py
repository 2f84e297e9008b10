"""Rasters as rows: bands, nodata, masks, scales, gaps, windows and the random sample."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine
from scipy.stats import chisquare

from prosknn.errors import InputError
from prosknn.formats.raster import grid
from prosknn.formats.reading import Expectation, ReadOptions, open_scene
from tests.formats.raster.samples import BANDS, as_rows, read_pixels, write_raster
from tests.formats.samples import refusal, save

TILED = {"tiled": True, "blockxsize": 16, "blockysize": 16}
NAMES = ("B2", "B3", "B4", "B8")


@pytest.fixture(autouse=True)
def many_windows(monkeypatch):
    monkeypatch.setattr(grid, "WINDOW_PIXELS", 300)


@pytest.mark.parametrize("layout", [TILED, {"blockysize": 3}, {"interleave": "band", "compress": "deflate", **TILED}])
def test_one_file_and_many_give_the_same_rows(tmp_path, layout):
    assert_array_equal(read_pixels(write_raster(tmp_path / "all.tif", **layout)), as_rows(BANDS))
    for number, band, dtype in zip((1, 2, 10, 11), BANDS, ("i2", "f4", "u2", "f8"), strict=True):
        write_raster(tmp_path / f"b{number}.TIF", band[None].astype(dtype), **(layout if number > 1 else {}))
    assert_array_equal(read_pixels(tmp_path / "b*"), as_rows(BANDS))


def test_bands_are_matched_to_a_tables_columns_by_name(tmp_path):
    model, wanted = Expectation((3,), ("b8", "B2", "B4")), as_rows(BANDS[[3, 0, 2]])
    assert_array_equal(read_pixels(write_raster(tmp_path / "all.tif", names=NAMES), model), wanted)
    files = [write_raster(tmp_path / f"LC08_SR_{name}.tif", b[None]) for name, b in zip(NAMES, BANDS, strict=True)]
    assert_array_equal(read_pixels(files, model), wanted)
    assert "lacks 1 column of the model's: 'B5'" in refusal(tmp_path / "all.tif", Expectation((2,), ("B2", "B5")))
    assert "4 bands make rows of 4 values, but the model's" in refusal(write_raster(tmp_path / "bare.tif"), model)
    assert_array_equal(read_pixels(tmp_path / "bare.tif", model, columns=("3,0,2",)), wanted)


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"crs": "EPSG:32618"}, "its CRS is EPSG:32618, not EPSG:32617"),
        ({"transform": Affine(20, 0, 500_000, 0, -20, 4_000_000)}, r"its pixel size is \(20, -20\), not \(10, -10\)"),
        (
            {"transform": Affine(10, 0, 500_005, 0, -10, 4_000_000)},
            r"its origin is \(500005, 4000000\), not \(500000, ",
        ),
        ({"bands": BANDS[:, :39]}, "it has 50 x 39 pixels, not 50 x 40"),
    ],
)
def test_grids_that_differ_are_refused_with_the_difference(tmp_path, change, difference):
    with pytest.raises(InputError, match=rf"b\.tif: it is not on the grid of .*a\.tif: {difference}"):
        read_pixels([write_raster(tmp_path / "a.tif"), write_raster(tmp_path / "b.tif", **change)])


@pytest.mark.parametrize("way", ["nodata", "nan", "lowest", "rounded", "mask", "alpha"])
def test_pixels_without_data_give_no_row(tmp_path, way):
    missing = np.random.default_rng(1).random(BANDS.shape[1:]) < 0.2
    bands, options = BANDS.astype("u2" if way == "alpha" else "f4")[:3], {}
    if way == "mask":
        options = {"mask": ~missing}
    elif way == "alpha":
        bands, options = np.vstack([bands, ~missing[None] * np.uint16(65535)]), {"photometric": "rgb", "alpha": "yes"}
    else:
        bands[1, missing] = value = {"nodata": -9, "nan": np.nan, "lowest": np.finfo("f4").min, "rounded": -0.1}[way]
        options = {"nodata": value} if way in ("nodata", "rounded") else {}
    wanted = np.where(missing.reshape(-1, 1), np.nan, as_rows(BANDS[:3]))
    assert_array_equal(read_pixels(write_raster(tmp_path / "a.tif", bands, **options, **TILED)), wanted)


def test_scale_and_offset_are_applied(tmp_path):
    scales, offsets = [1e-4, 2.75e-5, 1, 1], [0, -0.2, 5, 0]
    path = write_raster(tmp_path / "a.tif", scaling=(scales, offsets))
    assert_allclose(read_pixels(path), as_rows(BANDS) * scales + offsets, rtol=1e-15)


def test_clouds_are_filled_within_each_channel(tmp_path):
    dates = np.stack([BANDS[:2], BANDS[:2] * 0, BANDS[2:]])  # 3 dates of 2 bands; the second is all cloud
    dates[:, 1, 0, 0] = 0
    files = [write_raster(tmp_path / f"{day}.tif", date, ["red", "nir"], nodata=0) for day, date in enumerate(dates)]
    write_raster(files[2], dates[2, ::-1], ["nir", "red"], nodata=0)
    wanted = np.stack([as_rows(BANDS[:2]), as_rows(BANDS[:2] + BANDS[2:]) / 2, as_rows(BANDS[2:])], axis=2)
    wanted[0] = np.nan
    assert_array_equal(read_pixels(files, Expectation((2, 3)), missing="interpolate"), wanted)
    with pytest.raises(InputError, match=r"every pixel is nodata.*--missing interpolate"):
        read_pixels(files, Expectation((2, 3)))


def test_the_order_of_bands_and_dates_is_asked_for(tmp_path):
    path, model, rows = write_raster(tmp_path / "a.tif"), Expectation((2, 2)), as_rows(BANDS).reshape(-1, 2, 2)
    assert "--bands-per-date 2" in refusal(path, model)
    assert_array_equal(read_pixels(path, model, dates_per_band=2), rows)
    assert_array_equal(read_pixels(path, model, bands_per_date=2), rows.transpose(0, 2, 1))
    assert "groups of 3" in refusal(path, model, bands_per_date=3)


def test_alphaearth_is_dequantized_and_a_mismatch_is_refused(tmp_path):
    stored = np.resize(np.arange(-128, 128), (4, 40, 50)).astype(np.int8)
    path, unit = write_raster(tmp_path / "a.tif", stored), Expectation((4,), typical_norm=1.0)
    raw = np.where((as_rows(stored) == -128).any(1, keepdims=True), np.nan, as_rows(stored))
    assert_allclose(read_pixels(path, unit, dequantize="alphaearth"), np.sign(raw) * (raw / 127.5) ** 2, rtol=1e-7)
    assert_array_equal(read_pixels(path, unit, dequantize="none"), as_rows(stored))
    assert "--dequantize alphaearth" in refusal(path, unit)
    assert "Fit it again" in refusal(path, Expectation((4,), typical_norm=330), dequantize="alphaearth")
    assert "plain int8" in refusal(write_raster(tmp_path / "b.tif"), unit, dequantize="alphaearth")


def test_the_sample_is_uniform_over_all_valid_pixels(tmp_path):
    bands = BANDS.copy()
    bands[0, :20, 5:] = 0  # windows with few valid pixels must not weigh more
    counts = np.zeros(1100)
    with open_scene(write_raster(tmp_path / "a.tif", bands, nodata=0, **TILED), ReadOptions(), None) as scene:
        ids = np.concatenate([chunk.ids for chunk in scene.chunks(100)])
        for seed in range(40):
            table, rows, total = scene.sample(200, seed)
            assert (total, len(set(rows))) == (1100, 200)
            assert_array_equal(table.ids, ids[rows])
            assert_array_equal(table.X, as_rows(bands)[table.ids])
            counts[rows] += 1
        assert_array_equal(scene.sample(5000, 0).rows, range(1100))
    assert chisquare(counts.reshape(22, 50).sum(1)).pvalue > 0.01


def test_damaged_rasters_and_pointers_to_other_files_are_refused(tmp_path):
    whole = write_raster(tmp_path / "a.tif", compress="deflate", **TILED).read_bytes()
    pointer = '<VRTDataset rasterXSize="1" rasterYSize="1"><VRTRasterBand dataType="Byte" band="1"/></VRTDataset>'
    for content in (whole[:-500], whole[:60], whole[:3000] + bytes(3000) + whole[6000:], pointer):
        assert "damaged" in refusal(save(tmp_path, "b.tif", content), labelled=False)
    assert "command line" in refusal(save(tmp_path, "b.vrt", pointer), labelled=False)
    assert "--raster" in refusal(tmp_path / "a.tif")
