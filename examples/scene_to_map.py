"""Turn a satellite scene and some labelled points or polygons into map.tif and map.png. It needs the extra `geo`.

With no arguments it first makes up a scene here: twelve monthly rasters of NDVI, and fields.geojson.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import rasterio
from rasterio.features import shapes
from rasterio.warp import transform_geom
from scipy.spatial import KDTree

SIZE, FIELDS, SURVEYED, NODATA = 512, 600, 90, -1
CRS, TRANSFORM = "EPSG:32631", rasterio.Affine(10, 0, 400_000, 0, -10, 5_300_000)
# NDVI in winter, its rise, and the month and length of the peak.
COVERS = {
    "forest": (0.5, 0.35, 7, 3),
    "grass": (0.45, 0.25, 5.5, 3),
    "maize": (0.15, 0.7, 8, 1.5),
    "sunflower": (0.15, 0.6, 7, 1.3),
    "wheat": (0.25, 0.6, 5, 1.5),
}


def make_up_scene() -> tuple[Path, list[Path]]:
    rng, pixels = np.random.default_rng(0), np.moveaxis(np.indices((SIZE, SIZE)), 0, -1)
    field = KDTree(rng.uniform(0, SIZE, (FIELDS, 2))).query(pixels, p=np.inf)[1].astype(np.int32)
    cover = rng.choice(list(COVERS), FIELDS)
    seasons = np.array([COVERS[name] for name in cover]) * rng.normal(1, 0.03, (FIELDS, 4))
    base, rise, peak, length = np.moveaxis(seasons[field], -1, 0)
    grid = {"width": SIZE, "height": SIZE, "crs": CRS, "transform": TRANSFORM}
    rasters = [Path(f"ndvi-{month:02}.tif") for month in range(1, 13)]
    for month, path in enumerate(rasters, 1):
        ndvi = base + rise * np.exp(-0.5 * ((month - peak) / length) ** 2) + rng.normal(0, 0.06, field.shape)
        ndvi[np.linalg.norm(pixels - rng.uniform(0, SIZE, 2), axis=-1) < 40] = NODATA  # a cloud
        with rasterio.open(path, "w", count=1, dtype="float32", nodata=NODATA, **grid) as raster:
            raster.write(ndvi.astype(np.float32), 1)
    features = [
        {
            "type": "Feature",
            "geometry": transform_geom(CRS, "EPSG:4326", outline),
            "properties": {"label": cover[int(at)]},
        }
        for outline, at in shapes(field, field < SURVEYED, transform=TRANSFORM)
    ]
    survey = Path("fields.geojson")
    survey.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return survey, rasters


def prosknn(*arguments: object) -> None:
    if status := subprocess.run([sys.executable, "-m", "prosknn", *map(str, arguments)]).returncode:
        sys.exit(status)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", type=Path, nargs="?", help="labelled points or polygons")
    parser.add_argument("rasters", type=Path, nargs="*", help="the scene's bands or dates, on one grid")
    options = parser.parse_args()
    if options.shapes and not options.rasters:
        parser.error("name the rasters after the shapes")
    labelled, rasters = (options.shapes, options.rasters) if options.shapes else make_up_scene()
    gaps = () if options.shapes else ("--missing", "interpolate")  # right for dates, but not for different bands
    prosknn("fit", labelled, "--raster", *rasters, *gaps, "--out", "land.model")
    prosknn("classify", "land.model", *rasters, "--risk", 0.01, "--out", "map.tif", "--preview", "map.png")


if __name__ == "__main__":
    main()
