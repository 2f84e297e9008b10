import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from prosknn import ProgressiveKNNClassifier, ProsknnError
from prosknn.evaluation.generators import cbf
from prosknn.search import blocks
from tests import naive
from tests.support import run_python

X, Y = cbf(3000, 1.0)
Q, _ = cbf(700, 1.0, seed=1)


@pytest.fixture(scope="module")
def fitted():
    return ProgressiveKNNClassifier(risk=0.1, leaf_size=64, random_state=0).fit(X, Y)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks_pass():
    check_estimator(ProgressiveKNNClassifier())
    check_dataframe_column_names_consistency("ProgressiveKNNClassifier", ProgressiveKNNClassifier())


def test_a_grid_search_over_a_pipeline_scores_as_scikit_learns_own():
    def scores(classifier):
        pipeline = make_pipeline(StandardScaler(), classifier)
        grid = {f"{pipeline.steps[-1][0]}__n_neighbors": np.array([1, 4])}
        return GridSearchCV(pipeline, grid, cv=2).fit(X[:400], Y[:400]).cv_results_["mean_test_score"]

    np.testing.assert_array_equal(scores(ProgressiveKNNClassifier(risk=0)), scores(KNeighborsClassifier()))


def test_a_pickle_and_a_refitted_clone_answer_alike(fitted):
    expected = fitted.classify(Q, certify=False)
    assert not expected.exact.all()
    for twin in (pickle.loads(pickle.dumps(fitted)), clone(fitted).set_params(n_jobs=1).fit(X, Y)):
        np.testing.assert_array_equal(twin.classify(Q, certify=False).probability, expected.probability)


def test_an_answer_does_not_depend_on_its_batch_or_the_threads(fitted, monkeypatch):
    whole = fitted.classify(Q, certify=False)
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 50_000)
    threaded = pickle.loads(pickle.dumps(fitted)).set_params(n_jobs=3)
    for rows in (slice(None), slice(5, 6), slice(None, None, -7)):
        part = threaded.classify(Q[rows], certify=False)
        for name in ("labels", "probability", "exact", "leaves_visited", "rows_scanned"):
            np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[rows])


def test_predict_is_the_largest_share_of_predict_proba(fitted):
    stored = pickle.loads(pickle.dumps(fitted)).set_params(certify=False)
    np.testing.assert_array_equal(stored.classes_[stored.predict_proba(Q).argmax(1)], stored.predict(Q))


def test_a_subclass_that_lists_only_the_first_parameters_still_fits():
    class Mine(ProgressiveKNNClassifier):
        def __init__(self, device="cpu", n_jobs=1, random_state=0):
            super().__init__(3, risk=0, device=device, n_jobs=n_jobs, random_state=random_state)

    assert len(Mine().fit(X[:100], Y[:100]).predict(Q[:5])) == 5


def test_risk_can_be_changed_after_fitting(fitted):
    exact = pickle.loads(pickle.dumps(fitted)).set_params(risk=0)
    np.testing.assert_array_equal(exact.predict(Q), naive.predict(X, Y, Q, 5))


def test_threads_may_predict_at_once(fitted):
    with ThreadPoolExecutor(4) as pool:
        assert all((labels == fitted.predict(Q)).all() for labels in pool.map(fitted.predict, [Q] * 8))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_can_predict_and_fit(fitted):
    expected = fitted.predict(Q)

    def child():
        assert (fitted.predict(Q) == expected).all()
        assert (clone(fitted).fit(X, Y).predict(Q) == expected).all()

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(120)
    assert process.exitcode == 0


def test_no_queries_give_no_labels(fitted):
    assert fitted.classify(Q[:0]).labels.shape == (0,)
    assert fitted.kneighbors(Q[:0])[1].shape == (0, 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_neighbors": 21}, "k is 21, but there are only 20"),
        ({"n_neighbors": 0}, "n_neighbors"),
        ({"n_neighbors": 2.5}, "2.5"),
        ({"n_neighbors": 10**9}, "limit of 100,000"),
        ({"risk": 5}, "risk must be"),
        ({"risk": np.nan}, "risk must be"),
        ({"confidence": 95}, "confidence must be"),
        ({"metric": "l1"}, "'euclidean', 'cosine'"),
        ({"window": 1.5}, "window"),
        ({"leaf_size": 0}, "leaf_size"),
        ({"device": "gpu"}, "'cuda:N'"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message) as caught:
        ProgressiveKNNClassifier(**options).fit(X[:20], Y[:20])
    assert isinstance(caught.value, ProsknnError)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e200])
def test_an_unusable_value_is_located(fitted, value):
    broken = X.astype(float)
    broken[2917, 31] = value
    for call in (lambda: clone(fitted).fit(broken, Y), lambda: fitted.predict(broken), lambda: fitted.classify(broken)):
        with pytest.raises(ValueError, match="row 2917, column 31"):
            call()


def test_wrong_shapes_give_their_numbers(fitted):
    with pytest.raises(ValueError, match=r"127 features.* 128"):
        fitted.predict(Q[:, 1:])
    with pytest.raises(ValueError, match=r"2 channels of length 64.* length 128"):
        fitted.predict(Q.reshape(-1, 2, 64))
    with pytest.raises(ValueError, match="0 sample"):
        clone(fitted).fit(X[:0], Y[:0])
    with pytest.raises(ValueError, match="k is 3001, but there are only 3000"):
        fitted.kneighbors(Q, 3001)


def test_masked_values_are_refused(fitted):
    with pytest.raises(ValueError, match="masked"):
        fitted.predict(np.ma.masked_greater(Q, 1))


def test_use_before_fitting_says_so(tmp_path):
    for call in ("predict", "classify", "calibrate", "kneighbors"):
        with pytest.raises(NotFittedError):
            getattr(ProgressiveKNNClassifier(), call)(Q)


def test_a_refused_fit_leaves_the_earlier_one_whole():
    classifier = ProgressiveKNNClassifier().fit(pd.DataFrame(X[:20, :2], columns=["a", "b"]), Y[:20])
    with pytest.raises(ValueError, match="NaN"):
        classifier.fit(np.full((20, 3), np.nan), Y[:20])
    assert (classifier.n_features_in_, classifier.feature_names_in_.tolist()) == (2, ["a", "b"])


def test_the_published_error_on_crop(real_data):
    train, test = (np.loadtxt(real_data / "ucr" / f"Crop_{split}.tsv") for split in ("TRAIN", "TEST"))
    classifier = ProgressiveKNNClassifier(1, risk=0, znorm=True).fit(train[:, 1:], train[:, 0])
    assert round(1 - classifier.score(test[:, 1:], test[:, 0]), 4) == 0.2883


def test_importing_and_help_load_nothing_heavy():
    heavy = ["numpy", "numba", "sklearn", "celery", "kombu", "cupy", "statsmodels", "matplotlib", "pyarrow"]
    run = run_python("-c", f"import sys, prosknn.cli.app; print([m for m in {heavy} if m in sys.modules])")
    assert run.stdout.strip() == "[]", run.stderr
