"""Every default call keeps the promise, however the reference rows and the batch came about."""

import copy
from functools import partial

import numpy as np
import pytest
from sklearn.datasets import make_blobs, make_classification
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

from prosknn import ExactProbability, InputError, ProgressiveIndex, ProgressiveKNNClassifier, load
from prosknn.estimators import certification
from prosknn.settings import Runtime
from tests import naive

Classifier = partial(ProgressiveKNNClassifier, random_state=0)
ROWS, LABELS = make_classification(9000, 32, n_informative=24, n_classes=5, random_state=0)
X, Y, Q = ROWS[:5000], LABELS[:5000], ROWS[5000:]


def exact_labels(X, y, Q, k, **options):
    return KNeighborsClassifier(k, **options).fit(X, y).predict(Q)


def copied(times, noise=0.0):
    return np.tile(X, (times, 1)) + np.random.default_rng(0).normal(0, noise, (times * len(X), 32)), np.tile(Y, times)


def interpolated():
    """As SMOTE makes them: between each row and its nearest other."""
    nearest = KNeighborsClassifier(1).fit(X, Y).kneighbors()[1][:, 0]
    shares = np.random.default_rng(0).random((3, len(X), 1))
    return np.vstack([X, *(X + share * (X[nearest] - X) for share in shares)]), np.tile(Y, 4)


REFERENCES = {
    "twice over": (lambda: copied(2), 1),
    "ten copies": (lambda: copied(10), 5),
    "near copies": (lambda: copied(4, 0.01), 1),
    "groups": (lambda: copied(6, 0.5), 5),
    "interpolated": (interpolated, 3),
}


@pytest.fixture(scope="module")
def near_copies():
    rows, labels = copied(4, 0.01)
    return Classifier(1).fit(rows, labels), exact_labels(rows, labels, Q, 1)


@pytest.fixture
def certifying_pays(monkeypatch):
    """These batches are small, and would be searched exactly."""
    monkeypatch.setattr(certification, "FIT_COST", 0)


@pytest.mark.parametrize("kind", REFERENCES)
def test_predict_keeps_the_bound_when_reference_rows_have_copies(kind, certifying_pays):
    make, k = REFERENCES[kind]
    rows, labels = make()
    classifier, exact = Classifier(k).fit(rows, labels), exact_labels(rows, labels, Q, k)
    wrong = np.array([(classifier.set_params(random_state=seed).predict(Q) != exact).mean() for seed in range(10)])
    assert np.count_nonzero(wrong > 0.05) <= 1  # a draw in twenty may
    assert 0 < wrong.mean() <= 0.04
    assert classifier.score(Q, exact) == pytest.approx(1 - wrong[-1])


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "dtw"])
def test_exact_copies_are_left_out_of_calibration_with_their_row(metric):
    rows, labels = np.tile(X[:1500, :12], (2, 1)), np.tile(Y[:1500], 2)
    classifier = Classifier(1, metric=metric, window=1, leaf_size=64, certify=False).fit(rows, labels)
    exact = classifier.classify(Q[:, :12], risk=0).labels
    assert 0 < (classifier.predict(Q[:, :12]) != exact).mean() <= 0.07


def test_a_rule_calibrated_on_reference_rows_is_called_an_estimate(near_copies):
    classifier, exact = near_copies
    result = classifier.classify(Q, certify=False)
    assert (result.labels != exact).mean() > 0.1
    assert (result.certificate.basis, result.certificate.estimate) == ("stored", True)
    assert result.certificate.promise().startswith("An estimate, not a bound")
    np.testing.assert_array_equal(copy.copy(classifier).set_params(certify=False).predict(Q), result.labels)


def test_predict_trusts_a_calibration_on_real_queries_until_the_model_grows(near_copies, tmp_path):
    copy.copy(near_copies[0]).calibrate(Q[:2000]).save(tmp_path / "model")
    classifier, batch = load(tmp_path / "model"), Q[2000:]
    stored = classifier.classify(batch, certify=False)
    assert not stored.certificate.estimate
    assert 0 < (stored.labels != near_copies[1][2000:]).mean() <= 0.05
    np.testing.assert_array_equal(classifier.predict(batch), stored.labels)
    np.testing.assert_array_equal(classifier.set_params(certify=True).predict(batch), classifier.classify(batch).labels)

    classifier.set_params(certify="auto").partial_fit(X[:10], Y[:10])
    assert classifier.classify(batch, certify=False).certificate.estimate
    assert (classifier.predict(batch) != classifier.classify(batch, risk=0).labels).mean() <= 0.05


def test_a_batch_sorted_from_easy_to_hard_keeps_the_bound(near_copies, certifying_pays):
    classifier, exact = near_copies
    batch = np.vstack([X[:3000], Q[np.argsort(exact)]])
    result = classifier.classify(batch)
    assert result.certificate.basis == "batch"
    assert (result.labels != np.r_[Y[:3000], np.sort(exact)]).mean() <= 0.05


def test_search_follows_the_same_rule_as_predict(certifying_pays):
    index, stop = ProgressiveIndex(random_state=0).fit(copied(2, 0.01)[0]), ExactProbability(0.05)
    exact, found = index.search(Q, 1).indices, index.search(Q, 1, stop)
    assert found.certificate.basis == "batch"
    assert (found.indices != exact).mean() <= 0.05
    assert index.search(Q, 1, stop, certify=False).certificate.estimate
    calibrated = index.calibrate(Q[:1000], k=1).search(Q, 1, stop).certificate
    assert (calibrated.basis, calibrated.estimate) == ("stored", False)
    assert index.search(Q, 2, stop).certificate.basis == "batch"


def test_predict_keeps_the_bound_on_new_patients_under_dtw(real_data):
    with np.load(real_data / "ecg_train.npz") as train, np.load(real_data / "ecg_test.npz") as test:
        classifier = Classifier(1, metric="dtw").fit(train["X"][::4, ::4], train["y"][::4])
        beats = test["X"][::4, ::4]
    assert (classifier.predict(beats) != classifier.classify(beats, risk=0).labels).mean() <= 0.05


def test_predict_proba_is_exact_unless_certify_is_false():
    rows, labels = make_classification(12_000, 20, n_informative=12, weights=[0.98], flip_y=0, random_state=0)
    rows, labels, queries, truth = rows[:10_000], labels[:10_000], rows[10_000:], labels[10_000:]
    classifier = Classifier(15).fit(rows, labels)
    exact = KNeighborsClassifier(15).fit(rows, labels).predict_proba(queries)
    np.testing.assert_allclose(classifier.predict_proba(queries), exact)
    np.testing.assert_allclose(classifier.calibrate(queries).predict_proba(queries), exact)
    early = classifier.set_params(certify=False).predict_proba(queries)
    assert roc_auc_score(truth, early[:, 1]) < roc_auc_score(truth, exact[:, 1])


def test_a_criterion_that_stops_a_classification_promises_labels_and_not_neighbours(certifying_pays):
    rows, labels = make_blobs(24_000, 16, centers=4, random_state=0)
    result = Classifier(5).fit(rows[:20_000], labels[:20_000]).classify(rows[20_000:], stop=ExactProbability(0.05))
    assert "at most 5% of these labels differ from exact k-NN" in result.certificate.promise()
    np.testing.assert_array_equal(
        result.labels[:100], naive.predict(rows[:20_000], labels[:20_000], rows[20_000:][:100], 5)
    )


@pytest.mark.parametrize("seed", [0, None])
def test_each_batch_gets_its_own_draw_and_the_same_batch_the_same(seed, tmp_path, certifying_pays):
    classifier = Classifier(1, random_state=seed).fit(*copied(2))
    classifier.save(tmp_path / "model")
    model, again, batch = classifier._model, load(tmp_path / "model")._model, Q.astype(np.float32)
    plan = model.plan(batch, Runtime())
    assert len(np.intersect1d(plan.sampled, model.plan(batch[::-1], Runtime()).sampled)) < len(plan.sampled) / 2
    for same in (batch, np.asfortranarray(batch, ">f8")):
        np.testing.assert_array_equal(again.plan(same, Runtime()).sampled, plan.sampled)

    other = model.plan(batch, Runtime(), seed=7)
    assert (other.certificate.seed, plan.certificate.seed) == (7, model.seed)
    assert not np.array_equal(other.sampled, plan.sampled)
    repeated = classifier.set_params(random_state=other.certificate.seed).classify(batch)
    np.testing.assert_array_equal(repeated.probability, model.label(batch, other, Runtime()).probability)


def test_a_plan_can_be_made_from_the_drawn_rows_or_from_a_random_subset(near_copies, certifying_pays):
    model, runtime = near_copies[0]._model, Runtime()
    whole, rows = model.plan(Q, runtime), model.draw(Q)
    alone = model.plan(Q[rows], runtime, subset=(rows, len(Q)), drawn=True)
    assert (alone.certificate, alone.threshold) == (whole.certificate, whole.threshold)
    np.testing.assert_array_equal(alone.sampled, whole.sampled)
    pooled = model.plan(Q[1::2], runtime, subset=(np.arange(1, len(Q), 2), len(Q)))
    assert (pooled.sampled % 2 == 1).all()
    np.testing.assert_array_equal(model.classes[pooled.sample.answers], near_copies[1][pooled.sampled])


def test_a_bad_certify_is_named():
    with pytest.raises(InputError, match="certify must be 'auto', True or False, got 'yes'"):
        Classifier(certify="yes").fit(X, Y)
