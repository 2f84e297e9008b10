"""The public classifier: a scikit-learn estimator around `Model`, and `load`."""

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
from prosknn.classifier.scikit_learn import as_graph, translated
from prosknn.index.source import from_tensor
from prosknn.neighbours.base import ARRAY_CHECKS, Certify, ProgressiveEstimator, certifies, plain, seed_from
from prosknn.neighbours.criteria.criterion import Criterion
from prosknn.neighbours.progressive_index import ProgressiveIndex
from prosknn.search.batch import Batch
from prosknn.search.exact import nearest, own_rows
from prosknn.settings import check_choice


class ProgressiveKNNClassifier(ClassifierMixin, ProgressiveEstimator[Model]):
    """k-NN classification that stops each query once its label has settled.

    It takes the parameters of scikit-learn's `KNeighborsClassifier`, and gives the same results with `risk=0`.
    Any parameter may be changed on a fitted classifier. If the new value calls for another calibration or index, that
    is made at the next use.

    Parameters
    ----------
    n_neighbors : int, default=5
        The neighbours that vote: k.
    risk : float, default=0.05
        The share of labels that may differ from exact k-NN. 0 means exact.
    confidence : float or None, default=0.95
        The probability with which that bound holds. None gives the ProS paper's rule, which stops at an estimated
        probability of `1 - risk` and promises nothing.
    metric : {"euclidean", "cosine", "dtw"}, default="euclidean"
        "l2", and "minkowski" with `p=2`, mean "euclidean".
    window : int or float, default=0.1
        The DTW band. An int is a radius in steps; a float is a share of the length, rounded up, and 1.0 is no band.
    znorm : bool, default=False
        Z-normalise each series, or each channel of it. A constant one becomes zeros.
    weights : {"uniform", "distance", "softmax"}, default="uniform"
        A neighbour's vote: 1, `1 / distance`, or `exp(-distance / temperature)`. Under the cosine metric the last is
        the vote of DINO's protocol, `exp(similarity / temperature)`.
    index : {"auto", "kmeans", "dstree", "isax"}, default="auto"
        How rows are grouped into leaves. It changes only the work. "auto" is "kmeans".
    leaf_size : int, optional
        The most rows in a leaf. By default it grows with the root of the number of rows.
    device : {"auto", "cpu", "cuda", "cuda:N"}, default="auto"
        Where leaves are scanned. The answers are the same.
    n_jobs : int, optional
        Threads. None and -1 use all cores.
    random_state : int or RandomState, optional
        Seeds the index and the samples. Exact results do not depend on it.
    certify : "auto" or bool, default="auto"
        Whether `predict` and `score` certify their batch. "auto" does, unless `calibrate` was given real queries.
        False uses the stored rule, in `predict_proba` too; calibrated on reference rows, it is only an estimate.
        A saved model does not remember it.
    protect : list of classes or "rare", optional
        No query that exact k-NN gives to one of these classes gets another label. "rare" selects the classes with at
        most 5% of the reference rows and under half of an even share.
    temperature : float, default=0.07
        Of softmax weights, in the units of the distance.
    algorithm : str, optional
        scikit-learn's choice of tree, which has no bearing here. If it is given, `leaf_size` is taken for that
        tree's, and ignored too.
    p : float, default=2
        The power of "minkowski". Only 2 is offered.
    metric_params : dict, optional
        As in scikit-learn, but it may hold only `p`.

    Attributes
    ----------
    classes_ : ndarray of shape (classes,)
        In sorted order.
    n_features_in_ : int
        The columns of `X`, or its channels.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only when fitted on named columns.
    n_samples_fit_ : int
        The reference rows, less those removed.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from prosknn import ProgressiveKNNClassifier
    >>> X, y = make_classification(40_000, n_informative=10, random_state=0)
    >>> clf = ProgressiveKNNClassifier(5, risk=0.05, random_state=0).fit(X[:20_000], y[:20_000])
    >>> labels, exact = clf.predict(X[20_000:]), clf.set_params(risk=0).predict(X[20_000:])
    >>> bool(0 < (labels != exact).mean() <= 0.05)
    True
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
        algorithm: str | None = None,
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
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
        self.algorithm = algorithm
        self.p = p
        self.metric_params = metric_params

    def fit(self, X: Any, y: Any) -> Self:
        """Index the reference rows, and calibrate the stored rule on them.

        Parameters
        ----------
        X : array-like of shape (rows, length) or (rows, channels, length)
            An array, DataFrame or CPU tensor of any real type. It is copied and never changed.
        y : array-like of shape (rows,)
            Text, whole numbers or booleans.

        Returns
        -------
        self : ProgressiveKNNClassifier

        Examples
        --------
        >>> from prosknn import ProgressiveKNNClassifier
        >>> clf = ProgressiveKNNClassifier(3).fit([[0], [1], [2], [7], [8], [9]], list("aaabbb"))
        >>> clf.classes_.tolist()
        ['a', 'b']
        """
        return self._fit(X, y, None)

    def _fit(self, X: Any, y: Any, classes: Any) -> Self:
        certifies(self.certify, False)
        runtime, settings = self._runtime(), self._settings(seed_from(self.random_state))
        # On a copy, so that a refused fit leaves an earlier one whole.
        checked = type(self)()
        X, y = checked._training_data(X, y, reset=True)
        names = getattr(checked, "feature_names_in_", None)
        return self._adopt(Model.fit(X, y, settings, runtime, feature_names=names, classes=classes))

    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """Add rows to the leaves that exist, and recalibrate. The first call is a `fit`.

        A calibration on real queries does not hold for the grown model, so `predict` certifies again until the next.

        Parameters
        ----------
        X, y : array-like
            As for `fit`. The rows are numbered after all earlier ones, and their classes may be new.
        classes : array-like, optional
            Classes that may have no rows yet, so that `predict_proba` has their columns from the start.

        Returns
        -------
        self : ProgressiveKNNClassifier

        Examples
        --------
        >>> from prosknn import ProgressiveKNNClassifier
        >>> clf = ProgressiveKNNClassifier(3).fit([[0], [1], [2], [7], [8], [9]], list("aaabbb"))
        >>> clf.partial_fit([[20], [21]], ["c", "c"]).predict([[22]]).tolist()
        ['c']
        """
        classes = from_tensor(classes)
        if not self.__sklearn_is_fitted__():
            return self._fit(X, y, classes)
        self._adopt(self._current().grown(*self._training_data(X, y, reset=False), self._runtime()))
        return self if classes is None else self._adopt(self._model.with_classes(classes))

    def remove(self, rows: Any) -> Self:
        """Drop reference rows, with their labels and ids, and recalibrate as `partial_fit` does.

        The other rows keep their numbers, and no number is used again. A class stays in `classes_` without rows.

        Parameters
        ----------
        rows : array-like of int
            Row numbers, as `kneighbors` gives them. If any is unknown, nothing is removed.

        Returns
        -------
        self : ProgressiveKNNClassifier

        Examples
        --------
        >>> from prosknn import ProgressiveKNNClassifier
        >>> clf = ProgressiveKNNClassifier(3).fit([[0], [1], [2], [7], [8], [9]], list("aaabbb"))
        >>> clf.remove([0, 2]).kneighbors([[0]], return_distance=False).tolist()
        [[1, 3, 4]]
        """
        return self._adopt(self._current().without(rows, self._runtime()))

    def calibrate(self, sample: Any) -> Self:
        """Fit the stored rule to real queries. `predict` then skips certifying, which suits many small batches.

        Parameters
        ----------
        sample : array-like of shape (queries, ...)
            A random sample of the queries to come, without labels: at least 90, and best about `25 / risk`.

        Returns
        -------
        self : ProgressiveKNNClassifier

        Examples
        --------
        >>> from sklearn.datasets import make_classification
        >>> from prosknn import ProgressiveKNNClassifier
        >>> X, y = make_classification(11_000, n_informative=10, random_state=0)
        >>> clf = ProgressiveKNNClassifier(random_state=0).fit(X[1000:], y[1000:]).calibrate(X[:900])
        >>> certificate = clf.classify(X[900:1000], certify=False).certificate
        >>> certificate.basis, certificate.estimate
        ('stored', False)
        """
        return self._adopt(self._current().calibrated(self._queries(sample), self._runtime()))

    def predict(self, X: Any) -> np.ndarray:
        """Label queries. The batch is certified as the parameter `certify` says.

        Parameters
        ----------
        X : array-like of shape (queries, ...), or None
            None is leave-one-out: each reference row, in the order of their numbers, by the vote of the others.

        Returns
        -------
        labels : ndarray of shape (queries,)
            At most `risk` of them differ from exact k-NN.

        Examples
        --------
        >>> from prosknn import ProgressiveKNNClassifier
        >>> clf = ProgressiveKNNClassifier(3).fit([[0], [1], [2], [7], [8], [9]], list("aaabbb"))
        >>> clf.predict([[3], [6]]).tolist()
        ['a', 'b']
        """
        rule = self._current().rule
        is_calibrated = bool(rule and rule.on_queries) and X is not None
        return self.classify(X, certify=certifies(self.certify, is_calibrated)).labels

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's share of the vote.

        No bound covers shares, so the search is exact, unless the parameter `certify` is False.

        Parameters
        ----------
        X : array-like of shape (queries, ...), or None
            As for `predict`.

        Returns
        -------
        shares : ndarray of shape (queries, classes)
            In the order of `classes_`.

        Examples
        --------
        >>> from prosknn import ProgressiveKNNClassifier
        >>> clf = ProgressiveKNNClassifier(3).fit([[0], [1], [2], [7], [8], [9]], list("aaabbb"))
        >>> clf.predict_proba([[4.1]]).round(2).tolist()
        [[0.67, 0.33]]
        """
        shares = self._label(X, 0 if certifies(self.certify, False) else None, certify=False, shares=True).shares
        assert shares is not None
        return shares

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of `predict`.

        Parameters
        ----------
        X : array-like of shape (queries, ...), or None
            As for `predict`.
        y : array-like of shape (queries,)
            The true labels.
        sample_weight : array-like of shape (queries,), optional
            How much each query counts.

        Returns
        -------
        accuracy : float

        Examples
        --------
        >>> from prosknn import ProgressiveKNNClassifier
        >>> clf = ProgressiveKNNClassifier(3).fit([[0], [1], [2], [7], [8], [9]], list("aaabbb"))
        >>> clf.score(None, list("aaabbb"))
        1.0
        """
        return super().score(X, from_tensor(y), from_tensor(sample_weight))

    def classify(
        self, X: Any, risk: float | None = None, *, certify: bool = True, stop: Criterion | None = None
    ) -> Classification:
        """Label queries, and say what is promised about the labels and what they cost.

        Parameters
        ----------
        X : array-like of shape (queries, ...), or None
            As for `predict`.
        risk : float, optional
            For this call, in place of the classifier's.
        certify : bool, default=True
            Test the rule on a random sample of `X` itself, so that the bound holds whatever its distribution. A
            batch too small to gain from that is searched exactly. False uses the stored rule.
        stop : ExactProbability or TimeBound, optional
            The paper's conservative rule, in place of `risk`: wait until the neighbours are likely exact, or the
            vote is proven. It is slower and changes fewer labels, and `probability` is then that of the neighbours.
            Without `certify` it is calibrated on the reference rows, at its first use.

        Returns
        -------
        result : Classification

        Examples
        --------
        >>> from prosknn import ProgressiveKNNClassifier
        >>> clf = ProgressiveKNNClassifier(3).fit([[0], [1], [2], [7], [8], [9]], list("aaabbb"))
        >>> result = clf.classify([[3], [6]], risk=0)
        >>> result.labels.tolist(), result.certificate.promise()
        (['a', 'b'], 'Every label is the exact k-NN label.')
        """
        if stop is None:
            return self._label(X, risk, certify)
        return classify_conservatively(self._current(), self._queries(X), stop, risk, certify, self._runtime())

    def kneighbors(self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True) -> Any:
        """The exact nearest reference rows.

        Parameters
        ----------
        X : array-like of shape (queries, ...), optional
            By default each reference row, in the order of their numbers, which does not find itself.
        n_neighbors : int, optional
            By default the classifier's.
        return_distance : bool, default=True
            False gives only the row numbers.

        Returns
        -------
        distances : ndarray of shape (queries, n_neighbors)
            Nearest first.
        rows : ndarray of shape (queries, n_neighbors)
            Row numbers, counted from 0 in the order in which the rows were given.

        Examples
        --------
        >>> from prosknn import ProgressiveKNNClassifier
        >>> clf = ProgressiveKNNClassifier(3).fit([[0], [1], [2], [7], [8], [9]], list("aaabbb"))
        >>> distances, rows = clf.kneighbors([[6]], 2)
        >>> distances.tolist(), rows.tolist()
        ([[1.0, 2.0]], [[3, 4]])
        """
        model = self._current()
        collection = model.collection
        batch = own_rows(collection, collection.positions[collection.numbers]) if X is None else Batch(self._queries(X))
        k = model.settings.n_neighbors if n_neighbors is None else n_neighbors
        distances, indices = nearest(collection, batch, k, self._runtime())
        return (distances, indices) if return_distance else indices

    def kneighbors_graph(self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity") -> Any:
        """The exact nearest reference rows, as a sparse matrix.

        Parameters
        ----------
        X, n_neighbors
            As for `kneighbors`.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether a neighbour's entry is 1 or its distance.

        Returns
        -------
        graph : sparse CSR matrix of shape (queries, row numbers)
            A removed row's column is empty. With no `X` the graph is square, and its row is empty too.

        Examples
        --------
        >>> from prosknn import ProgressiveKNNClassifier
        >>> clf = ProgressiveKNNClassifier(3).fit([[0], [1], [2], [7], [8], [9]], list("aaabbb"))
        >>> clf.kneighbors_graph([[6]], 2, "distance").toarray().tolist()
        [[0.0, 0.0, 0.0, 1.0, 2.0, 0.0]]
        """
        check_choice("mode", mode, ("connectivity", "distance"))
        (distances, rows), collection = self.kneighbors(X, n_neighbors), self._model.collection
        has_row = collection.positions >= 0 if X is None else np.ones(len(rows), np.bool_)
        return as_graph(distances if mode == "distance" else np.ones(rows.shape), rows, has_row, collection.numbered)

    def _label(self, X: Any, risk: float | None, certify: bool, shares: bool = False) -> Classification:
        model, runtime = self._current(), self._runtime()
        if X is None:
            return model.label_own_rows(runtime, risk, certify, shares)
        queries = self._queries(X)
        return model.label(queries, model.plan(queries, runtime, risk=risk, certify=certify), runtime, shares=shares)

    def _adopt(self, model: Model) -> Self:
        self.classes_ = model.classes
        return super()._adopt(model)

    def _named_settings(self) -> dict[str, Any]:
        return translated(super()._named_settings(), self.algorithm, self.p, self.metric_params)

    def _training_data(self, X: Any, y: Any, reset: bool) -> tuple[np.ndarray, np.ndarray]:
        X, y = validate_data(self, plain(X), from_tensor(y), reset=reset, **ARRAY_CHECKS)
        check_classification_targets(y)
        return X, y

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags


def load(path: str | Path) -> ProgressiveKNNClassifier | ProgressiveIndex:
    """Open what `save` or `prosknn fit` wrote. Its arrays are memory-mapped, so processes share one copy.

    Parameters
    ----------
    path : str or Path
        The model's directory, from this release or any earlier one.

    Returns
    -------
    estimator : ProgressiveKNNClassifier or ProgressiveIndex

    Examples
    --------
    >>> from prosknn import ProgressiveKNNClassifier, load
    >>> ProgressiveKNNClassifier(1).fit([[0], [5]], ["low", "high"]).save("levels.model")
    >>> load("levels.model").predict([[4]]).tolist()
    ['high']
    """
    saved = open_saved(path)
    if isinstance(saved, Model):
        return ProgressiveKNNClassifier._from_model(saved)
    return ProgressiveIndex._from_model(saved)
