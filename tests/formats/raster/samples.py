"""One small scene, and ways to save it and shapes on it."""

import numpy as np
import pyogrio
import rasterio
import shapely

from prosknn.formats.reading import ReadOptions, read_table

UTM = "EPSG:32617"
NORTH_UP = rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)
BANDS = np.random.default_rng(0).integers(1, 5000, (4, 40, 50)).astype(np.int16)


def write_raster(path, bands=BANDS, names=None, mask=None, scaling=None, **profile):
    count, height, width = bands.shape
    profile = {"crs": UTM, "transform": NORTH_UP} | profile
    with rasterio.open(path, "w", "GTiff", width, height, count, dtype=bands.dtype, **profile) as dataset:
        dataset.write(bands)
        if names:
            dataset.descriptions = names
        if scaling:
            dataset.scales, dataset.offsets = scaling
        if mask is not None:
            dataset.write_mask(mask)
    return path


def write_shapes(path, geometries, crs=UTM, layer=None, **fields):
    wkb, kind = shapely.to_wkb(np.array(geometries, object)), geometries[0].geom_type
    kind = kind if path.suffix == ".shp" else "Unknown"
    pyogrio.raw.write(
        path, wkb, list(map(np.array, fields.values())), list(fields), crs=crs, geometry_type=kind, layer=layer
    )
    return path


def read_pixels(paths, expect=None, **options):
    """A scene as (height * width, ...) in the order of its pixels, with NaN where it gives no row."""
    table = read_table(paths, ReadOptions(**options), expect=expect, labelled=False)
    pixels = np.full((table.grid["height"] * table.grid["width"], *table.X.shape[1:]), np.nan)
    pixels[table.ids] = table.X
    return pixels


def as_rows(bands):
    return bands.reshape(len(bands), -1).T.astype(float)
