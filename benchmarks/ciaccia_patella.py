"""Ciaccia and Patella's estimates of the k-NN distance, which the ProS paper compares itself with.

They start from F, the distribution of the distance from a query to one random row. The k-th nearest of n rows then
lies where F equals a Beta(k, n - k + 1) draw. F is taken from witnesses: their plain mean (query-agnostic), or a mean
weighted by their nearness to the query (query-sensitive). Euclidean distance only.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import beta

from prosknn.estimators.witnesses import Interval, witness_weights

_GRID = 1024  # distances at which F is tabulated
_BLOCK = 50


class DistanceDistributions(NamedTuple):
    grid: np.ndarray
    shares: np.ndarray  # (witnesses, grid): F, from each witness's distance to every row
    rows: int

    @classmethod
    def measure(cls, X: np.ndarray, witnesses: np.ndarray, reach: float) -> "DistanceDistributions":
        """`reach` is the largest distance that matters."""
        grid, shares = np.linspace(0, reach, _GRID), []
        for start in range(0, len(witnesses), _BLOCK):
            for distances in euclidean(witnesses[start : start + _BLOCK], X):
                shares.append(np.searchsorted(np.sort(distances[distances <= reach]), grid, side="right") / len(X))
        return cls(grid, np.array(shares), len(X))

    def part(self, witnesses: np.ndarray) -> "DistanceDistributions":
        return self._replace(shares=self.shares[witnesses])

    def query_agnostic(self, k: int, confidence: float) -> Interval:
        return self._interval(self.shares.mean(0, keepdims=True), k, confidence)

    def query_sensitive(self, to_witnesses: np.ndarray, k: int, confidence: float) -> Interval:
        return self._interval(witness_weights(to_witnesses) @ self.shares, k, confidence)

    def _interval(self, shares: np.ndarray, k: int, confidence: float) -> Interval:
        """The median stands for the expected distance."""
        levels = beta.ppf([0.5, (1 - confidence) / 2, (1 + confidence) / 2], k, self.rows - k + 1)
        return Interval(*(self.grid[np.minimum((shares < level).sum(1), _GRID - 1)] for level in levels))


def euclidean(queries: np.ndarray, rows: np.ndarray) -> np.ndarray:
    squared = (
        np.einsum("ij,ij->i", queries, queries)[:, None] + np.einsum("ij,ij->i", rows, rows) - 2 * queries @ rows.T
    )
    return np.sqrt(np.maximum(squared, 0))
