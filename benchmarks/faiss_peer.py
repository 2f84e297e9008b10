"""faiss's indexes of one collection: Flat, and IVF or HNSW with or without PCA and a second ranking."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peer_settings import Layout, Setting

try:
    import faiss
except ModuleNotFoundError:
    raise SystemExit("The race needs faiss: run `make peers`.") from None

_PCA_ROWS = 30_000
_ROWS_PER_CENTRE = 64

# By default faiss leaves BLAS aside for blocks of a thousand narrow queries, and takes up to three times as long.
faiss.cvar.distance_compute_blas_threshold = 20

Search = Callable[[np.ndarray, int], np.ndarray]  # the row numbers for these queries, on this many threads


def version() -> str:
    """With the instruction sets in use, which `FAISS_SIMD_LEVEL` can lower."""
    return f"faiss {faiss.__version__} ({faiss.get_compile_options().strip()})"


class Faiss:
    def __init__(self, X: np.ndarray, k: int) -> None:
        self._X, self._k = X, k
        # Layouts share these, which take most of the time to build.
        self._whole: dict[str, Any] = {}
        self._projections: dict[int, Any] = {}
        self._centres: dict[tuple[int, int], np.ndarray] = {}

    def flat(self, codes: str = "Flat") -> Any:
        if codes not in self._whole:
            index = self._whole[codes] = faiss.index_factory(self._X.shape[1], codes)
            index.train(self._X)
            index.add(self._X)
        return self._whole[codes]

    def build(self, layout: Layout, path: Path) -> None:
        rows = self._projection(layout.axes).apply(self._X) if layout.axes else self._X
        index = faiss.index_factory(rows.shape[1], layout._replace(axes=0).name(rows.shape[1]))
        if layout.family == "IVF":
            index.quantizer.add(self._centres_of(rows, layout.size))
        index.train(rows)
        index.add(rows)
        whole = faiss.IndexPreTransform(self._projection(layout.axes), index) if layout.axes else index
        faiss.write_index(whole, str(path))

    def load(self, path: Path) -> Any:
        return faiss.read_index(str(path))

    def searcher(self, index: Any, setting: Setting, probes: int) -> Search:
        if setting.layout.family == "IVF":
            parameters = faiss.SearchParametersIVF(nprobe=probes)
        else:
            parameters = faiss.SearchParametersHNSW(efSearch=probes)
        if setting.rerank:
            index = faiss.IndexRefine(index, self.flat(setting.refiner))
            parameters = faiss.IndexRefineSearchParameters(k_factor=setting.rerank, base_index_params=parameters)

        def search(queries: np.ndarray, threads: int) -> np.ndarray:
            faiss.omp_set_num_threads(threads)
            return index.search(queries, self._k, params=parameters)[1]

        return search

    def _projection(self, axes: int) -> Any:
        if axes not in self._projections:
            # A random rotation evens out the axes' variances, which suits codes of one size for all.
            pca = self._projections[axes] = faiss.PCAMatrix(self._X.shape[1], axes, 0, True)
            pca.train(self._X[np.random.default_rng(0).permutation(len(self._X))[:_PCA_ROWS]])
        return self._projections[axes]

    def _centres_of(self, rows: np.ndarray, lists: int) -> np.ndarray:
        if (key := (rows.shape[1], lists)) not in self._centres:
            kmeans = faiss.Kmeans(*key, niter=10, min_points_per_centroid=1, max_points_per_centroid=_ROWS_PER_CENTRE)
            kmeans.train(rows)
            self._centres[key] = kmeans.centroids
        return self._centres[key]
