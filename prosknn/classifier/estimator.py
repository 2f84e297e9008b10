"""The public classifier: a scikit-learn estimator around `Model`, and `load`."""

from numbers import Integral
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from prosknn.classifier.classification import Classification
from prosknn.classifier.conservative import classify_conservatively
from prosknn.classifier.model import Model, open_saved
from prosknn.neighbours.base import ARRAY_CHECKS, Certify, ProgressiveEstimator, certifies, seed_from, unmasked
from prosknn.neighbours.criteria.criterion import Criterion
from prosknn.neighbours.progressive_index import ProgressiveIndex
from prosknn.search.exact import nearest, own_rows
from prosknn.search.loop import Batch
from prosknn.settings import Runtime, Settings


class ProgressiveKNNClassifier(ClassifierMixin, ProgressiveEstimator[Model]):
    """k-NN classification that stops each query once its label has settled.

    Parameters
    ----------
    n_neighbors : int, default=5
    risk : float, default=0.05
        The share of labels that may differ from exact k-NN. 0 means exact.
    confidence : float or None, default=0.95
        The probability with which that bound holds. None gives the ProS paper's rule, which stops at an estimated
        probability of `1 - risk` and promises nothing.
    metric : {"euclidean", "cosine", "dtw"}, default="euclidean"
    window : int or float, default=0.1
        The DTW band. An int is a radius in steps; a float is a share of the length, rounded up, and 1.0 is no band.
    znorm : bool, default=False
        Z-normalise each series, or each channel of it. A constant one becomes zeros.
    weights : {"uniform", "distance"}, default="uniform"
    index : {"auto", "kmeans", "dstree", "isax"}, default="auto"
    leaf_size : int, optional
        The most rows in a leaf. By default it grows with the root of the number of rows.
    device : {"auto", "cpu", "cuda", "cuda:N"}, default="auto"
    n_jobs : int, optional
        Threads. None and -1 use all cores.
    random_state : int or RandomState, optional
        Seeds the index and the samples. Exact results do not depend on it.
    certify : "auto" or bool, default="auto"
        Whether `predict` and `score` certify their batch. "auto" does, unless `calibrate` was given real queries.
        False uses the stored rule, in `predict_proba` too; calibrated on reference rows, it is only an estimate.
    protect : list of classes or "rare", optional
        No query that exact k-NN gives to one of these classes gets another label. "rare" selects the classes with at
        most 5% of the reference rows and under half of an even share.

    `risk`, `confidence`, `certify`, `protect`, `device` and `n_jobs` may be changed after fitting, and a whole-number
    `random_state` then seeds the samples. The rest take effect at the next `fit`.

    Attributes
    ----------
    classes_ : ndarray of shape (classes,)
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,), when fitted on named columns
    n_samples_fit_ : int
    """

    __module__ = "prosknn"  # in pickles
    _model_type = Model

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        risk: float = 0.05,
        confidence: float | None = 0.95,
        metric: str = "euclidean",
        window: float = 0.1,
        znorm: bool = False,
        weights: str = "uniform",
        index: str = "auto",
        leaf_size: int | None = None,
        device: str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        certify: Certify = "auto",
        protect: Any = None,
        temperature: float = 0.07,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.risk = risk
        self.confidence = confidence
        self.metric = metric
        self.window = window
        self.znorm = znorm
        self.weights = weights
        self.index = index
        self.leaf_size = leaf_size
        self.device = device
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.certify = certify
        self.protect = protect
        self.temperature = temperature

    def fit(self, X: Any, y: Any) -> Self:
        """Build the index and calibrate. `X` is `(rows, length)` or `(rows, channels, length)`."""
        return self._fit(X, y, None)

    def _fit(self, X: Any, y: Any, classes: Any) -> Self:
        parameters = self.get_params()
        certifies(parameters.pop("certify", self.certify), False)  # a subclass may not list it
        runtime = Runtime(parameters.pop("device"), parameters.pop("n_jobs"))
        settings = Settings(seed=seed_from(parameters.pop("random_state")), **parameters)
        # On a copy, so that a refused fit leaves an earlier one whole.
        checked = type(self)()
        X, y = checked._training_data(X, y, reset=True)
        names = getattr(checked, "feature_names_in_", None)
        return self._adopt(Model.fit(X, y, settings, runtime, feature_names=names, classes=classes))

    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """Add rows, of new classes too, to the leaves that exist, and recalibrate. The first call is a `fit`.

        `classes` may list classes that have no rows yet, so that `predict_proba` has their columns from the start.
        A calibration on real queries does not hold for the grown model, so `predict` certifies again until the next.
        """
        if not self.__sklearn_is_fitted__():
            return self._fit(X, y, classes)
        self._adopt(self._current().grown(*self._training_data(X, y, reset=False), self._runtime()))
        return self if classes is None else self._adopt(self._model.with_classes(classes))

    def calibrate(self, sample: Any) -> Self:
        """Refit and recalibrate the stored rule on a random sample of real queries. It needs no labels.

        `predict` then uses that rule without certifying, which suits many small batches like the sample.
        """
        return self._adopt(self._current().calibrated(self._queries(sample), self._runtime()))

    def predict(self, X: Any) -> np.ndarray:
        """Labels, of which at most `risk` differ from exact k-NN. The batch is certified as `certify` says."""
        rule = self._current().rule
        return self.classify(X, certify=certifies(self.certify, bool(rule and rule.on_queries))).labels

    def predict_proba(self, X: Any) -> np.ndarray:
        """`(queries, classes)`: each class's share of the exact vote, as no bound covers shares.

        With `certify=False`, its share when the stored rule stopped the query.
        """
        model, queries, runtime = self._current(), self._queries(X), self._runtime()
        plan = model.plan(queries, runtime, risk=0 if certifies(self.certify, False) else None, certify=False)
        shares = model.label(queries, plan, runtime, shares=True).shares
        assert shares is not None
        return shares

    def classify(
        self, X: Any, risk: float | None = None, *, certify: bool = True, stop: Criterion | None = None
    ) -> Classification:
        """Labels with their probabilities, work and certificate.

        With `certify`, the rule is refitted and calibrated on a random sample of `X` itself, so the bound holds
        whatever the distribution of `X`. A batch too small to gain from that is searched exactly.

        `stop`, an `ExactProbability` or a `TimeBound`, waits until the neighbours are likely exact or the vote is
        proven. That bounds the labels too, and is stricter and slower. Without `certify` it is calibrated on the
        reference rows, at its first use.
        """
        model, queries, runtime = self._current(), self._queries(X), self._runtime()
        if stop is not None:
            return classify_conservatively(model, queries, stop, risk, certify, runtime)
        return model.label(queries, model.plan(queries, runtime, risk=risk, certify=certify), runtime)

    def kneighbors(self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True) -> Any:
        """The exact distances and row numbers, each `(queries, k)`. With no `X`, each reference row's, itself aside."""
        model = self._current()
        collection = model.collection
        batch = own_rows(collection, collection.positions) if X is None else Batch(self._queries(X))
        k = model.settings.n_neighbors if n_neighbors is None else n_neighbors
        distances, indices = nearest(collection, batch, k, self._runtime())
        return (distances, indices) if return_distance else indices

    def _adopt(self, model: Model) -> Self:
        self.classes_ = model.classes
        return super()._adopt(model)

    def _current(self) -> Model:
        """The model, under the parameters that are set now."""
        model = super()._current()
        if Settings(protect=self.protect).protect != model.settings.protect:
            model = self._adopt(model.protecting(self.protect, self._runtime()))._model
        seed = int(self.random_state) if isinstance(self.random_state, Integral) else model.settings.seed
        return model.with_bound(self.risk, self.confidence, seed)

    def _training_data(self, X: Any, y: Any, reset: bool) -> tuple[np.ndarray, np.ndarray]:
        X, y = validate_data(self, unmasked(X), y, reset=reset, **ARRAY_CHECKS)
        check_classification_targets(y)
        return X, y

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags


def load(path: str | Path) -> ProgressiveKNNClassifier | ProgressiveIndex:
    """Open what `save` or `prosknn fit` wrote: a `ProgressiveKNNClassifier` or a `ProgressiveIndex`.

    Its arrays are memory-mapped, so processes share one copy.
    """
    saved = open_saved(path)
    if isinstance(saved, Model):
        return ProgressiveKNNClassifier._from_model(saved)
    return ProgressiveIndex._from_model(saved)
