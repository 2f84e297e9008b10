"""The public face of `Searcher`, in the manner of scikit-learn."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from prosknn.classifier.estimator import ARRAY_CHECKS, checked_queries, seed_from, set_fitted_attributes, unmasked
from prosknn.errors import InputError
from prosknn.estimators.witnesses import Interval
from prosknn.neighbours.answering import SearchResult
from prosknn.neighbours.criteria import Criterion
from prosknn.neighbours.searcher import Searcher
from prosknn.neighbours.steps import Step
from prosknn.settings import Runtime, Settings

_SETTINGS = ("metric", "window", "znorm", "index", "leaf_size")


class ProgressiveIndex(BaseEstimator):
    """k-NN search that says how good its answer is so far, and can stop when that is good enough. It needs no labels.

    The parameters are those of `ProgressiveKNNClassifier`. `device` and `n_jobs` may be changed after fitting; the
    rest take effect at the next `fit`.

    Estimates are made for one k at a time. The first call that needs them for some k calibrates on the reference
    rows, and the result is kept. Once `calibrate` has been given real queries, each k must be calibrated explicitly.

    Attributes
    ----------
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,), when fitted on named columns
    n_samples_fit_ : int
    """

    def __init__(
        self,
        *,
        metric: str = "euclidean",
        window: float = 0.1,
        znorm: bool = False,
        index: str = "auto",
        leaf_size: int | None = None,
        device: str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.metric = metric
        self.window = window
        self.znorm = znorm
        self.index = index
        self.leaf_size = leaf_size
        self.device = device
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Build the index. `X` is `(rows, length)` or `(rows, channels, length)`; `y` is ignored."""
        settings = Settings(seed=seed_from(self.random_state), **{name: getattr(self, name) for name in _SETTINGS})
        checked = type(self)()  # a copy, so that a refused fit leaves an earlier one whole
        X = validate_data(checked, unmasked(X), **ARRAY_CHECKS)
        return self._adopt(Searcher.fit(X, settings, self._runtime(), getattr(checked, "feature_names_in_", None)))

    def calibrate(self, queries: Any = None, k: int = 5, *, distance_model: str = "kde2d") -> Self:
        """Fit and calibrate the estimates for `k`, on a random sample of real queries or else on the reference rows.

        `distance_model` is "kde2d" (a kernel density per moment), "kde3d" (one for all moments) or "linear".
        """
        check_is_fitted(self)
        self._searcher.calibrate(
            None if queries is None else self._queries(queries), k, self._runtime(), distance_model
        )
        return self

    def search(self, X: Any, k: int = 5, stop: Criterion | None = None, *, certify: bool = False) -> SearchResult:
        """The `k` nearest rows of each query: exact, or as far as the criterion `stop` asks.

        The criterion's bound holds for queries like the calibration queries. With `certify` it is calibrated on a
        random sample of `X` itself, and holds whatever the distribution of `X`; a small batch is searched exactly.
        """
        queries, runtime = self._queries(X), self._runtime()
        return self._searcher.search(queries, self._searcher.plan(queries, k, stop, runtime, certify=certify), runtime)

    def iter_search(
        self, query: Any, k: int = 5, stop: Criterion | None = None, *, confidence: float = 0.95
    ) -> Iterator[Step]:
        """Follow one query: a step after 1, 2, 4, 8, ... leaves, until the answer is proven or `stop` says so.

        `confidence` is the level of each step's intervals and time bound.
        """
        check_is_fitted(self)
        return self._searcher.steps(self._queries(self._as_batch(query)), k, stop, confidence, self._runtime())

    def estimate(self, X: Any, k: int = 5, *, confidence: float = 0.95) -> Interval:
        """Without searching: arrays `expected`, `low` and `high` of each query's distance to its k-th neighbour."""
        queries = self._queries(X)
        return self._searcher.before_search(queries, k, confidence, self._runtime())

    def save(self, path: str | Path) -> None:
        """Write a directory, with the calibrations, that `prosknn.load` and `prosknn search` open memory-mapped."""
        check_is_fitted(self)
        self._searcher.save(path)

    @classmethod
    def _from_searcher(cls, searcher: Searcher) -> Self:
        parameters = {name: getattr(searcher.settings, name) for name in _SETTINGS}
        return cls(random_state=searcher.settings.seed, **parameters)._adopt(searcher)

    def _adopt(self, searcher: Searcher) -> Self:
        self._searcher = searcher
        set_fitted_attributes(self, searcher)
        return self

    def _runtime(self) -> Runtime:
        return Runtime(self.device, self.n_jobs)

    def _queries(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return checked_queries(self, X, self._searcher)

    def _as_batch(self, query: Any) -> Any:
        """One series as a batch of one, with its column names if it has them. A batch stays as it is."""
        if hasattr(query, "to_frame") and hasattr(query, "index"):  # a row of a pandas DataFrame
            return query.to_frame().T
        try:
            dimensions = np.ndim(query)
        except ValueError as error:
            raise InputError(f"The query must be numbers, with channels of one length: {error}") from None
        return np.asanyarray(query)[None] if dimensions <= len(self._searcher.row_shape) else query

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_searcher")
