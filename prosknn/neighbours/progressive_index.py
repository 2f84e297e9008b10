"""The public index: a scikit-learn estimator around `Searcher`."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import validate_data

from prosknn.errors import InputError
from prosknn.estimators.witnesses import Interval
from prosknn.neighbours.base import ARRAY_CHECKS, Certify, ProgressiveEstimator, certifies, seed_from, unmasked
from prosknn.neighbours.criteria.criterion import Criterion
from prosknn.neighbours.results import SearchResult, Step
from prosknn.neighbours.searcher import Searcher
from prosknn.settings import Settings

_SETTINGS = ("metric", "window", "znorm", "index", "leaf_size")


class ProgressiveIndex(ProgressiveEstimator[Searcher]):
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

    __module__ = "prosknn"  # in pickles
    _model_type = Searcher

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
        self._current().calibrate(
            None if queries is None else self._queries(queries), k, self._runtime(), distance_model
        )
        return self

    def search(self, X: Any, k: int = 5, stop: Criterion | None = None, *, certify: Certify = "auto") -> SearchResult:
        """The `k` nearest rows of each query: exact, or as far as the criterion `stop` asks.

        With `certify`, the criterion is calibrated on a random sample of `X` itself, so its bound holds whatever the
        distribution of `X`; a small batch is searched exactly. "auto" does so unless `calibrate` was given real
        queries for this `k`. A criterion that was calibrated on the reference rows gives only an estimate.
        """
        searcher, queries, runtime = self._current(), self._queries(X), self._runtime()
        certify = certifies(certify, any(t.on_queries for at, t in dict(searcher.trainings).items() if at == k))
        return searcher.search(queries, k, searcher.plan(queries, k, stop, runtime, certify=certify), runtime)

    def iter_search(
        self, query: Any, k: int = 5, stop: Criterion | None = None, *, confidence: float = 0.95
    ) -> Iterator[Step]:
        """Follow one query: a step after 1, 2, 4, 8, ... leaves, until the answer is proven or `stop` says so.

        `confidence` is the level of each step's intervals and time bound.
        """
        return self._current().steps(self._queries(self._as_batch(query)), k, stop, confidence, self._runtime())

    def estimate(self, X: Any, k: int = 5, *, confidence: float = 0.95) -> Interval:
        """Without searching: arrays `expected`, `low` and `high` of each query's distance to its k-th neighbour."""
        return self._current().before_search(self._queries(X), k, confidence, self._runtime())

    def _as_batch(self, query: Any) -> Any:
        """One series as a batch of one, with its column names if it has them. A batch stays as it is."""
        if hasattr(query, "to_frame") and hasattr(query, "index"):  # a row of a pandas DataFrame
            return query.to_frame().T
        try:
            dimensions = np.ndim(query)
        except ValueError as error:
            raise InputError(f"The query must be numbers, with channels of one length: {error}") from None
        return np.asanyarray(query)[None] if dimensions <= len(self._current().row_shape) else query
