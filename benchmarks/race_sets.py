"""The data sets of the race, with their exact labels, kept in the cache."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np

from benchmarks.cache import cached_array
from benchmarks.harness import load_dataset
from prosknn import ProgressiveKNNClassifier

K = 10


class Source(NamedTuple):
    title: str
    queries: int
    generated_rows: int = 0

    @property
    def kind(self) -> str:
        return "generated" if self.generated_rows else "real"


SETS = {
    "crop": Source("Crop", 16_800),
    "tracts": Source("tracts", 4892),
    "intents": Source("intents", 4500),
    "ecg": Source("ECG", 20_000),
    "fashion": Source("Fashion", 10_000),
    "clouds": Source("clouds", 20_000, generated_rows=256_000),
    "cbf3": Source("CBF3", 10_000, generated_rows=1_000_000),
}


@dataclass
class RaceSet:
    name: str
    X: np.ndarray
    y: np.ndarray
    queries: np.ndarray
    exact: np.ndarray  # the queries' exact k-NN labels

    @classmethod
    def load(cls, name: str) -> Self:
        data = cache(lambda: load_dataset(name, SETS[name].generated_rows, SETS[name].queries))
        X, y, queries = (
            np.load(cached_array(f"{name}/{part}", lambda part=part: getattr(data(), part)))
            for part in ("X", "y", "queries")
        )
        exact = cached_array(f"{name}/exact", lambda: ProgressiveKNNClassifier(K, risk=0).fit(X, y).predict(queries))
        return cls(name, X, y, queries, np.load(exact))

    def agreement(self, neighbours: np.ndarray) -> float:
        """How often the neighbours of the first queries vote for the exact label. A row of -1 has no vote."""
        classes, codes = self._classes
        votes = np.zeros((len(neighbours), len(classes)), np.uint8)
        for rows in neighbours.T:
            votes[np.arange(len(rows)), codes[rows]] += rows >= 0
        return float((classes[votes.argmax(1)] == self.exact[: len(votes)]).mean())

    @cached_property
    def _classes(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.y, return_inverse=True)
