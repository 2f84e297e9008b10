"""Live searches under each criterion, against the oracle."""

import numpy as np
import pytest

from prosknn import ErrorBound, ExactProbability, ProgressiveIndex, ProsknnError, TimeBound
from prosknn.estimators import certification
from prosknn.evaluation.generators import cbf
from prosknn.neighbours.tracing import trace
from prosknn.search.batch import Batch
from prosknn.settings import Runtime
from tests import naive

CRITERIA = [ErrorBound(0.03), ExactProbability(), TimeBound()]


def failures(found, distances, rows, stop):
    if isinstance(stop, ErrorBound):
        return (found.distances > distances * (1 + stop.epsilon)).any(1)
    return (found.indices != rows).any(1)


@pytest.fixture
def any_batch_is_worth_certifying(monkeypatch):
    monkeypatch.setattr(certification, "FIT_COST", 0)


@pytest.mark.parametrize("k", [1, 10])
@pytest.mark.parametrize("stop", CRITERIA, ids=repr)
def test_a_criterion_keeps_its_level_and_saves_work(index, data, truth, k, stop):
    found = index.search(data[2], k, stop, certify=False)
    failed = failures(found, truth[0][:, :k], truth[1][:, :k], stop)
    assert 0.02 < failed.mean() <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / len(failed))
    assert not failed[found.exact].any()
    assert found.rows_scanned.sum() < 0.6 * index.search(data[2], k).rows_scanned.sum()
    assert (found.certificate.basis, found.certificate.risk) == ("stored", 0.05)
    exact = (found.indices == truth[1][:, :k]).all(1).mean()
    assert exact - 0.1 < found.probability.mean() < exact + 0.03


@pytest.mark.parametrize("stop", [*CRITERIA, TimeBound(confidence=None)], ids=repr)
def test_calibration_replays_exactly_what_a_live_search_does(index, data, stop):
    queries, inner = data[2][:500], index._model
    traces = trace(inner.collection, Batch(queries, np.arange(500)), 10, Runtime(), "")[0]
    plan = inner.plan(queries, 10, stop, Runtime())
    stopped = (plan.model.replay(traces) >= plan.threshold).argmax(0), np.arange(500)
    found = index.search(queries, 10, stop, certify=False)
    np.testing.assert_array_equal(found.rows_scanned, traces.rows[stopped])
    np.testing.assert_array_equal(found.distances[:, -1], traces.distance[stopped])


@pytest.mark.parametrize("stop", CRITERIA, ids=repr)
def test_an_answer_does_not_depend_on_its_batch(index, data, stop):
    whole = index.search(data[2], 10, stop, certify=False)
    for part in (slice(7, 8), slice(100, 137)):
        alone = index.search(data[2][part], 10, stop, certify=False)
        for field in ("distances", "indices", "probability", "exact", "leaves_visited"):
            np.testing.assert_array_equal(getattr(alone, field), getattr(whole, field)[part])


def test_certifying_keeps_the_level_on_queries_unlike_the_reference_rows(any_batch_is_worth_certifying):
    # Each reference row has a near twin, so left-out rows find their neighbour at once. Real queries have none.
    rng = np.random.default_rng(0)
    X = np.repeat(rng.normal(size=(1000, 8)), 2, axis=0) + rng.normal(0, 1e-3, (2000, 8))
    Q, stop = rng.normal(size=(3000, 8)), TimeBound(0.05)
    index, exact = ProgressiveIndex(leaf_size=32, random_state=0).fit(X), naive.kneighbors(X, Q, 1)
    assert failures(index.search(Q, 1, stop, certify=False), *exact, stop).mean() > 0.2
    certified = index.search(Q, 1, stop, certify=True)
    assert certified.certificate.basis == "batch"
    assert 0 < failures(certified, *exact, stop).mean() <= 0.05
    assert (
        failures(index.calibrate(Q[:1500], k=1).search(Q, 1, stop, certify=False), *exact, stop)[1500:].mean() <= 0.06
    )


@pytest.mark.parametrize(
    ("stop", "certify", "words"),
    [
        (ExactProbability(0), False, "Every answer is exact."),
        (ExactProbability(1e-5), False, "could not vouch"),
        (ExactProbability(), True, "would not pay"),
    ],
)
def test_a_bound_that_cannot_be_had_gives_exact_answers_and_says_so(index, data, truth, stop, certify, words):
    found = index.search(data[2][:200], 10, stop, certify=certify)
    np.testing.assert_array_equal(found.indices, truth[1][:200])
    assert found.exact.all()
    assert words in found.certificate.promise()


@pytest.mark.parametrize("name", ["kmeans", "dstree", "isax"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "dtw"])
def test_every_index_and_metric_stops_early_within_the_bound(name, metric):
    X, Q = (cbf(rows, seed=rows)[0][:, ::8].reshape(rows, 2, 8) for rows in (1200, 400))
    index = ProgressiveIndex(metric=metric, window=1, index=name, leaf_size=32, random_state=0).fit(X)
    distances, rows = naive.kneighbors(X, Q, 3, metric=metric, radius=1)
    exact = index.search(Q, 3)
    np.testing.assert_array_equal(exact.indices, rows)
    for stop in (ErrorBound(0.02, 0.1), ExactProbability(0.1), TimeBound(0.1)):
        found = index.search(Q, 3, stop, certify=False)
        assert failures(found, distances, rows, stop).mean() <= 0.13
        assert found.rows_scanned.sum() < exact.rows_scanned.sum()
    np.testing.assert_allclose(list(index.iter_search(Q[0], 3))[-1].distances, distances[0])
    first = index.estimate(Q, 3)
    assert np.mean((first.low <= distances[:, -1]) & (distances[:, -1] <= first.high)) > 0.9


@pytest.mark.parametrize("certify", [False, True])
@pytest.mark.parametrize("stop", CRITERIA[1:], ids=repr)
def test_the_conservative_rule_is_stricter_than_the_class_rule(
    classifier, data, truth, stop, certify, any_batch_is_worth_certifying
):
    votes = (data[1][truth[1][:, :5], None] == classifier.classes_).sum(1)
    exact = classifier.classes_[votes.argmax(1)]
    result = classifier.classify(data[2], stop=stop, certify=certify)
    assert result.certificate.basis == ("batch" if certify else "stored")
    assert np.mean(result.labels == exact) > 0.98
    assert (result.labels == exact)[result.exact].all()
    scanned = [classifier.classify(data[2], risk, certify=False).rows_scanned.sum() for risk in (0.05, 0)]
    assert scanned[0] < result.rows_scanned.sum() < scanned[1]


def test_a_classification_refuses_a_criterion_that_does_not_bound_its_labels(classifier, data):
    with pytest.raises(ProsknnError, match="says nothing of labels"):
        classifier.classify(data[2], stop=ErrorBound())
    with pytest.raises(ProsknnError, match="Give the risk once"):
        classifier.classify(data[2], 0.01, stop=TimeBound())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ErrorBound(-0.1), "epsilon"),
        (lambda: ErrorBound(float("nan")), "epsilon"),
        (lambda: ExactProbability(5), "risk"),
        (lambda: TimeBound(confidence=95), "confidence"),
    ],
)
def test_a_criterion_refuses_bad_values(make, words):
    with pytest.raises(ProsknnError, match=words):
        make()
