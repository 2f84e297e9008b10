"""Labels back on the grid, with what a GIS needs to show them."""

from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_array_equal

from prosknn.estimators.certificate import Certificate
from prosknn.formats.raster.grid import Grid
from prosknn.formats.writing import MapSpec, open_results
from tests.formats.raster.samples import NORTH_UP, UTM

CERTIFICATE = Certificate(0.05, 0.95, "batch", 300, 4)


def write(path, classes, codes, window=(300, 100), **extras):
    """Codes below 0 are nodata."""
    grid = Grid(*codes.shape[::-1], NORTH_UP[:6], UTM, *window)
    with open_results(path, map=MapSpec(grid._asdict(), classes, CERTIFICATE, **extras), metadata={"job": "j"}) as out:
        ids = np.concatenate([grid.pixel_numbers(w, np.flatnonzero(codes[w.toslices()] >= 0)) for w in grid.windows()])
        for part in np.array_split(ids, 7):
            out.write(part, SimpleNamespace(labels=classes[codes.ravel()[part]], probability=codes.ravel()[part] / 4))


@pytest.mark.parametrize("window", [(700, 1), (256, 256), (100, 300), (512, 1024)])
def test_every_pixel_lands_in_its_place_whatever_the_windows(tmp_path, window):
    codes = np.random.default_rng(0).integers(-1, 3, (900, 700))
    codes[250:520] = codes[800:] = -1
    write(tmp_path / "a.tif", np.array([0, 1, 2]), codes, window, probability=tmp_path / "p.tif")
    with rasterio.open(tmp_path / "a.tif") as labels, rasterio.open(tmp_path / "p.tif") as probability:
        assert_array_equal(labels.read(1), np.where(codes < 0, labels.nodata, codes))
        assert_array_equal(probability.read(1), np.where(codes < 0, np.nan, codes / 4))
        assert (labels.transform, labels.crs, labels.block_shapes) == (NORTH_UP, UTM, [(256, 256)])
        assert labels.compression.name == "deflate"
        wanted = {"PROSKNN_CERTIFICATE": CERTIFICATE.promise(), "PROSKNN_RISK": "0.05", "PROSKNN_JOB": "j"}
        assert wanted.items() <= labels.tags().items()


@pytest.mark.parametrize(
    ("classes", "values", "dtype"),
    [
        ([0, 10, 95], [0, 10, 95], "uint8"),
        ([1, 2, 255], [1, 2, 255], "uint8"),
        ([0, 2, 255], [0, 2, 255], "uint16"),
        ([1.0, 2.0, 311.0], [1, 2, 311], "uint16"),
        ([-1, 0, 1], [-1, 0, 1], "int32"),
        ([0, 1, 2**40], [0, 1, 2**40], "int64"),
        (["007", "1", "oak"], [1, 2, 3], "uint8"),
    ],
)
def test_integer_classes_keep_their_values(tmp_path, classes, values, dtype):
    write(tmp_path / "a.tif", np.array(classes), np.array([[0, 1, 2, -1]]))
    with rasterio.open(tmp_path / "a.tif") as dataset:
        assert dataset.read(1, masked=True).tolist() == [[*values, None]]
        assert dataset.dtypes == (dtype,)


def test_gdal_finds_the_names_and_colours(tmp_path):
    names = ["$a^$ <b>&", "_hidden", "Maïs 小麦"]
    (tmp_path / "a.tif.ovr").write_text("an earlier map's overviews")
    write(tmp_path / "a.tif", np.array(names), np.array([[0, 1, 2, -1]]), preview=tmp_path / "a.png")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.png", "a.tif", "a.tif.aux.xml"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "seen.vrt", driver="VRT")  # what GDAL read, written out
    seen = ElementTree.parse(tmp_path / "seen.vrt")
    assert [category.text for category in seen.iter("Category")] == [None, *names]
    assert [row[1].text for row in seen.iter("Row")] == names
    with rasterio.open(tmp_path / "a.tif") as dataset:
        assert len({dataset.colormap(1)[value] for value in range(4)}) == 4
