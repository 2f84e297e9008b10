"""The whole classifier, calibration and early stopping included, on a GPU against the CPU."""

import numpy as np
import pytest

from prosknn import ProgressiveKNNClassifier
from prosknn.estimators.traces import Looks
from prosknn.scanning import EXACT, REFINED
from prosknn.search.batch import Batch
from prosknn.settings import Runtime
from tests import naive
from tests.cases import embeddings

pytestmark = pytest.mark.gpu

SHAPES = {"euclidean": (20,), "cosine": (20,), "dtw": (2, 6)}
COLUMNS = ("labels", "probability", "exact", "leaves_visited", "rows_scanned", "neighbours", "distances")


@pytest.fixture(params=["gpu", "newer_gpu_reversed"])
def device(request):
    return request.getfixturevalue(request.param).name


def labelled(rows, metric):
    X = np.random.default_rng(rows).normal(size=(rows, *SHAPES[metric])).astype(np.float32)
    return X, np.digitize(X.reshape(rows, -1)[:, :2].sum(1), [0, 1.4])


def fitted(X, y, metric, device, **options):
    settings = {"risk": 0.2, "metric": metric, "window": 1, "leaf_size": 40, "random_state": 0, "n_jobs": 2}
    return ProgressiveKNNClassifier(3, device=device, **settings, **options).fit(X, y)


def label(classifier, Q, device):
    model, runtime = classifier._model, Runtime(device, 2)
    return model.label(Q, model.plan(Q, runtime, certify=False), runtime, detail=True)


def assert_same_labelling(ours, theirs):
    assert not ours.exact.all(), "nothing stopped early"
    assert ours.certificate == theirs.certificate
    for name in COLUMNS:
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name), err_msg=name)


@pytest.mark.parametrize("metric", SHAPES)
def test_a_model_fitted_on_either_device_is_the_same_and_stops_alike_on_both(device, metric):
    (X, y), Q = labelled(300, metric), labelled(150, metric)[0]
    on_cpu, on_gpu = fitted(X, y, metric, "cpu"), fitted(X, y, metric, device)
    for name, array in on_cpu._model.stored().arrays.items():
        np.testing.assert_array_equal(on_gpu._model.stored().arrays[name], array, err_msg=name)
    assert_same_labelling(label(on_cpu, Q, device), label(on_gpu, Q, "cpu"))
    expected = naive.kneighbors(X, Q[:20], 3, metric=metric, radius=1)[1]
    np.testing.assert_array_equal(on_gpu.kneighbors(Q[:20])[1], expected)


@pytest.mark.parametrize("metric", SHAPES)
def test_protected_classes_are_kept_alike_on_both(device, metric):
    (X, y), Q = labelled(300, metric), labelled(150, metric)[0]
    classifier = fitted(X, y, metric, "cpu", protect=[2])
    found, exact = label(classifier, Q, device), classifier.classify(Q, risk=0).labels
    assert_same_labelling(found, label(classifier, Q, "cpu"))
    assert set(found.labels[exact == 2]) == {2}


def test_coarse_looks_stop_alike_on_both(device):
    X, Q = np.split(embeddings(3100).astype(np.float32), [3000])
    classifier = ProgressiveKNNClassifier(4, risk=0.3, leaf_size=100, device="cpu", random_state=0).fit(X, X[:, 0] > 0)
    assert classifier._model.rule.model.looks.precisions[0] != EXACT
    assert_same_labelling(label(classifier, Q, device), label(classifier, Q, "cpu"))


def test_exact_looks_that_start_from_a_refined_radius_are_alike_on_both(device):
    X, Q = np.split(embeddings(1230).astype(np.float32), [1200])
    model = ProgressiveKNNClassifier(4, leaf_size=100, device="cpu", random_state=0).fit(X, X[:, 0] > 0)._model
    looks = Looks(np.array([2, 1, model.collection.n_leaves]), np.array([REFINED, EXACT, EXACT]))
    ours, theirs = (model.trace(Batch(Q), Runtime(name, 1), looks=looks)[0] for name in (device, "cpu"))
    for name in ("answers", "complete", "predictors", "rows"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name), err_msg=name)
