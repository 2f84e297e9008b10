"""Map a generated AlphaEarth-like scene with the real command under a memory limit, against a plain script. Linux only.

    python -m benchmarks.scene [--side 4096] [--rows 10000] [--interleave band] [--keep FOLDER]

The script reads by window, dequantizes and calls scikit-learn on all cores. It is timed on a few windows, without its
start-up or any writing, and scaled to the scene. prosknn is timed whole. The full size needs 1.2 GB of disk.
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio
from rasterio.windows import Window
from sklearn.neighbors import KNeighborsClassifier

from benchmarks.harness import machine, print_table
from benchmarks.scale import run

BANDS, CLASSES, KINDS, LATENT = 64, 10, 60, 12
TILE, PARCEL, NODATA, K = 256, 16, -128, 5
SCRIPT_WINDOWS = 4

Land = Callable[[np.random.Generator, int, int], tuple[np.ndarray, np.ndarray]]


def landscape() -> Land:
    """Unit vectors near a few dimensions, as embeddings are. Classes are unions of overlapping kinds of parcel."""
    world = np.random.default_rng(0)
    centres, axes = world.normal(size=(KINDS, LATENT)), world.normal(size=(LATENT, BANDS)).astype(np.float32)

    def draw(rng: np.random.Generator, parcels: int, pixels: int) -> tuple[np.ndarray, np.ndarray]:
        kinds = rng.integers(KINDS, size=parcels)
        latent = (centres[kinds] + 0.6 * rng.normal(size=(parcels, LATENT))).astype(np.float32)[:, None]
        vectors = (latent + 0.4 * rng.standard_normal((parcels, pixels, LATENT), np.float32)) @ axes
        vectors += 2 * rng.random(vectors.shape, np.float32) - 1
        return vectors / np.linalg.norm(vectors, axis=2, keepdims=True), kinds % CLASSES

    return draw


def write_scene(path: Path, side: int, land: Land, interleave: str) -> None:
    """Bottom-up, tiled and compressed with Zstandard. One parcel in a hundred is nodata."""
    rng, across = np.random.default_rng(2), TILE // PARCEL
    layout = {"tiled": True, "compress": "zstd", "zstd_level": 1, "interleave": interleave, "nodata": NODATA}
    place = {"crs": "EPSG:32613", "transform": rasterio.Affine(10, 0, 418_080, 0, 10, 4_423_680)}
    with rasterio.open(path, "w", "GTiff", side, side, BANDS, dtype="int8", **layout, **place) as dataset:
        for _, window in dataset.block_windows():
            vectors = land(rng, across**2, PARCEL**2)[0]
            stored = np.rint(np.copysign(np.sqrt(np.abs(vectors)), vectors) * 127.5).clip(-127, 127).astype(np.int8)
            stored[rng.random(len(stored)) < 0.01] = NODATA
            tile = stored.reshape(across, across, PARCEL, PARCEL, BANDS).transpose(4, 0, 2, 1, 3)
            dataset.write(tile.reshape(BANDS, TILE, TILE), window=window)


def plain_script(scene: Path, X: np.ndarray, y: np.ndarray, windows: list[Window]) -> tuple[np.ndarray, float]:
    """The labels of these windows, with -1 for nodata, and the seconds for each."""
    peer, labels = KNeighborsClassifier(K, n_jobs=-1).fit(X, y), np.full((len(windows), TILE * TILE), -1)
    peer.predict(X[:1000])
    started = time.perf_counter()
    with rasterio.open(scene, num_threads="all_cpus") as dataset:
        for window, found in zip(windows, labels, strict=True):
            stored = dataset.read(window=window).reshape(BANDS, -1).T
            valid = (stored != NODATA).all(axis=1)
            values = stored[valid].astype(np.float32, order="C")
            found[valid] = peer.predict(values * np.abs(values) / np.float32(127.5**2))
    return labels, (time.perf_counter() - started) / len(windows)


def measure(folder: Path, side: int, rows: int, interleave: str, limit: int) -> None:
    land = landscape()
    X, y = land(np.random.default_rng(1), rows, 1)
    np.savez(folder / "train.npz", X=X[:, 0], y=y)
    run("fit train.npz --seed 0 -o model", folder, resource.RLIM_INFINITY)
    table = []
    for size in (TILE, side // 2, side):  # the first compiles the kernels
        scene = folder / f"{interleave}-{size}.tif"
        if not scene.exists():
            write_scene(folder / "draft.tif", size, land, interleave)
            (folder / "draft.tif").rename(scene)
        ours = run(f"classify model {scene.name} --dequantize alphaearth -o map.tif", folder, limit)
        if size == TILE:
            continue
        corners = np.linspace(0, size // TILE - 1, SCRIPT_WINDOWS).astype(int) * TILE
        windows = [Window(corner, corner, TILE, TILE) for corner in corners]
        exact, seconds = plain_script(scene, X[:, 0], y, windows)
        with rasterio.open(folder / "map.tif") as result:
            found = np.array([result.read(1, window=w, masked=True).astype(int).filled(-1).ravel() for w in windows])
        script, differing = seconds * (size // TILE) ** 2, (found != exact).sum() / (exact >= 0).sum()
        times = [f"{ours.seconds:.1f}", f"{script:.0f}", f"{script / ours.seconds:.1f}"]
        table.append([f"{size:,} x {size:,}", *times, f"{differing:.1%}", ours.resident >> 10, ours.reserved >> 10])
    memory = ["Peak private memory, MiB", "Peak counted by the limit, MiB"]
    print_table(["Scene", "prosknn, s", "Script, s", "Ratio", "Labels that differ", *memory], table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--side", type=int, default=4096, help=f"a multiple of {2 * TILE}")
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--interleave", choices=["band", "pixel"], default="band")
    parser.add_argument("--limit", type=float, default=1, help="RLIMIT_DATA, in GiB")
    parser.add_argument("--keep", type=Path, help="work in this folder, and reuse the scenes there")
    arguments = parser.parse_args()
    print(f"{machine()}; {BANDS} int8 bands, k = {K}, risk 0.05, RLIMIT_DATA {arguments.limit:g} GiB\n", flush=True)
    with tempfile.TemporaryDirectory(dir=".") as temporary:
        folder = arguments.keep or Path(temporary)
        folder.mkdir(exist_ok=True)
        measure(folder, arguments.side, arguments.rows, arguments.interleave, int(arguments.limit * 2**30))


if __name__ == "__main__":
    main()
