"""The public index: a scikit-learn estimator around `Searcher`."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import validate_data

from prosknn.errors import InputError
from prosknn.estimators.witnesses import Interval
from prosknn.index.source import from_tensor
from prosknn.neighbours.base import ARRAY_CHECKS, Certify, ProgressiveEstimator, certifies, plain, seed_from
from prosknn.neighbours.criteria.criterion import Criterion
from prosknn.neighbours.results import SearchResult, Step
from prosknn.neighbours.searcher import Searcher


class ProgressiveIndex(ProgressiveEstimator[Searcher]):
    """k-NN search that says how good its answer is so far, and can stop when that is good enough. It needs no labels.

    Estimates are made for one k at a time. The first call that needs them for some k calibrates on the reference
    rows, and the result is kept. Once `calibrate` has been given real queries, each k must be calibrated explicitly.

    Parameters
    ----------
    metric, window, znorm, index, leaf_size
        As for `ProgressiveKNNClassifier`. If one is changed after fitting, the next use indexes the rows again, and
        drops the calibrations.
    device, n_jobs, random_state
        As for `ProgressiveKNNClassifier`.

    Attributes
    ----------
    n_features_in_, feature_names_in_, n_samples_fit_
        As for `ProgressiveKNNClassifier`.

    Examples
    --------
    >>> from prosknn import ProgressiveIndex
    >>> ProgressiveIndex().fit([[0], [1], [7]]).search([[6]], k=2).indices.tolist()
    [[2, 1]]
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
        """Index the reference rows.

        Parameters
        ----------
        X : array-like of shape (rows, length) or (rows, channels, length)
            An array, DataFrame or CPU tensor of any real type. It is copied and never changed.
        y : None
            Ignored.

        Returns
        -------
        self : ProgressiveIndex

        Examples
        --------
        >>> from prosknn import ProgressiveIndex
        >>> ProgressiveIndex().fit([[0], [1], [7]]).n_samples_fit_
        3
        """
        settings = self._settings(seed_from(self.random_state))
        checked = type(self)()  # a copy, so that a refused fit leaves an earlier one whole
        X = validate_data(checked, plain(X), **ARRAY_CHECKS)
        return self._adopt(Searcher.fit(X, settings, self._runtime(), getattr(checked, "feature_names_in_", None)))

    def calibrate(self, queries: Any = None, k: int = 5, *, distance_model: str = "kde2d") -> Self:
        """Fit and calibrate the estimates for one k. They serve every criterion, risk and epsilon.

        `save` writes them too, with up to 200 of the queries.

        Parameters
        ----------
        queries : array-like of shape (queries, ...), optional
            A random sample of the queries to come: at least 90, and best about `25 / risk`. By default the reference
            rows, which give an estimate of the risk and no bound.
        k : int, default=5
            The number of neighbours.
        distance_model : {"kde2d", "kde3d", "linear"}, default="kde2d"
            How intervals are made: by a kernel density for each look, by one for all looks, or by a line, which is
            often narrower but can cover less than it should.

        Returns
        -------
        self : ProgressiveIndex

        Examples
        --------
        >>> import numpy as np
        >>> from prosknn import ExactProbability, ProgressiveIndex
        >>> walks = np.random.default_rng(0).normal(size=(6000, 32)).cumsum(1)
        >>> index = ProgressiveIndex(random_state=0).fit(walks[:5000])
        >>> found = index.calibrate(walks[5000:5900], k=3).search(walks[5900:], 3, ExactProbability(0.1))
        >>> found.certificate.basis, found.certificate.estimate
        ('stored', False)
        """
        self._current().calibrate(
            None if queries is None else self._queries(queries), k, self._runtime(), distance_model
        )
        return self

    def search(self, X: Any, k: int = 5, stop: Criterion | None = None, *, certify: Certify = "auto") -> SearchResult:
        """Find the nearest rows of each query.

        Parameters
        ----------
        X : array-like of shape (queries, ...)
            The queries.
        k : int, default=5
            The number of neighbours.
        stop : ErrorBound, ExactProbability or TimeBound, optional
            When a query may stop early. By default the search is exact.
        certify : "auto" or bool, default="auto"
            Calibrate `stop` on a random sample of `X` itself, so that its bound holds whatever the distribution of
            `X`; a small batch is searched exactly. "auto" does, unless `calibrate` was given real queries for this k.

        Returns
        -------
        result : SearchResult

        Examples
        --------
        >>> from prosknn import ProgressiveIndex
        >>> found = ProgressiveIndex().fit([[0], [1], [7]]).search([[6]], k=2)
        >>> found.distances.tolist(), found.exact.tolist()
        ([[1.0, 5.0]], [True])
        """
        searcher, queries, runtime = self._current(), self._queries(X), self._runtime()
        certify = certifies(certify, any(t.on_queries for at, t in dict(searcher.trainings).items() if at == k))
        return searcher.search(queries, k, searcher.plan(queries, k, stop, runtime, certify=certify), runtime)

    def iter_search(
        self,
        query: Any,
        k: int = 5,
        stop: Criterion | None = None,
        *,
        confidence: float = 0.95,
        quantum: float | None = None,
    ) -> Iterator[Step]:
        """Follow one query: a step after 1, 2, 4, 8, ... leaves, until the answer is proven or `stop` says so.

        Parameters
        ----------
        query : array-like of shape (length,) or (channels, length)
            One series.
        k : int, default=5
            The number of neighbours.
        stop : ErrorBound, ExactProbability or TimeBound, optional
            When to stop early, by the stored calibration.
        confidence : float, default=0.95
            The level of each step's intervals and time bound. It holds for each step alone.
        quantum : float, optional
            The longest wait between steps, in seconds. Steps are added as needed, though never within one leaf's
            scan. `stop` is not asked at those, so its bound is unchanged.

        Returns
        -------
        steps : iterator of Step

        Examples
        --------
        >>> import numpy as np
        >>> from prosknn import ProgressiveIndex
        >>> walks = np.random.default_rng(0).normal(size=(5100, 32)).cumsum(1)
        >>> index = ProgressiveIndex(random_state=0).fit(walks[:5000])
        >>> *_, last = index.iter_search(walks[-1], k=5, quantum=0.1)
        >>> last.exact, last.probability
        (True, 1.0)
        """
        searcher, query = self._current(), self._queries(self._as_batch(query))
        return searcher.steps(query, k, stop, confidence, self._runtime(), quantum)

    def estimate(self, X: Any, k: int = 5, *, confidence: float = 0.95) -> Interval:
        """Estimate each query's distance to its k-th neighbour, without scanning a leaf.

        Parameters
        ----------
        X : array-like of shape (queries, ...)
            The queries.
        k : int, default=5
            Which neighbour.
        confidence : float, default=0.95
            The intervals' level.

        Returns
        -------
        interval : Interval
            Of arrays.

        Examples
        --------
        >>> import numpy as np
        >>> from prosknn import ProgressiveIndex
        >>> walks = np.random.default_rng(0).normal(size=(5100, 32)).cumsum(1)
        >>> index = ProgressiveIndex(random_state=0).fit(walks[:5000])
        >>> _, low, high = index.estimate(walks[5000:])
        >>> true = index.search(walks[5000:]).distances[:, -1]
        >>> bool(((low <= true) & (true <= high)).mean() > 0.85)
        True
        """
        return self._current().before_search(self._queries(X), k, confidence, self._runtime())

    def _as_batch(self, query: Any) -> Any:
        """One series as a batch of one, with its column names if it has them. A batch stays as it is."""
        if hasattr(query, "to_frame") and hasattr(query, "index"):  # a row of a pandas DataFrame
            return query.to_frame().T
        query = from_tensor(query)
        try:
            dimensions = np.ndim(query)
        except ValueError as error:
            raise InputError(f"The query must be numbers, with channels of one length: {error}") from None
        return np.asanyarray(query)[None] if dimensions <= len(self._current().row_shape) else query
