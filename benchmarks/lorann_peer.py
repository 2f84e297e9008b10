"""LoRANN's indexes of one collection: lists that are scored by low-rank regression in 8 or 4 bits."""

from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.faiss_peer import Search
from benchmarks.peer_settings import Layout, Setting

try:
    import lorann
except ModuleNotFoundError:
    raise SystemExit("The race needs LoRANN: `make bench` compiles it, and so does `pip install lorann`.") from None


def version() -> str:
    return f"LoRANN {metadata.version('lorann')}"


class Lorann:
    def __init__(self, X: np.ndarray, k: int) -> None:
        self._X, self._k = X, k

    def build(self, layout: Layout, path: Path) -> None:
        rank, bits = map(int, layout.codes.split("x"))
        # Rows of one length rank alike by inner product, which is LoRANN's faster distance.
        lengths = np.einsum("ij,ij->i", self._X, self._X)
        distance = lorann.IP if np.allclose(lengths, lengths[0], rtol=1e-5) else lorann.L2
        index = lorann.LorannIndex(self._X, layout.size, layout.axes or None, bits, rank, distance=distance)
        index.build()
        index.save(str(path))

    def load(self, path: Path) -> Any:
        return lorann.LorannIndex.load(str(path))

    def searcher(self, index: Any, setting: Setting, probes: int) -> Search:
        return lambda queries, threads: index.search(
            queries, self._k, probes, setting.rerank * self._k, n_threads=threads
        )
