"""No query whose exact label is a protected class gets another label."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prosknn import InputError, ProgressiveKNNClassifier, TimeBound, load
from prosknn.classifier import protection
from prosknn.cpu_kernels.protection import may_stop
from prosknn.scanning import Neighbours, Observation
from tests import naive

PROTECTED = [3, 4]


def rows_and_queries(seed):
    """Rare classes in small clumps among common ones, with copies of rows and of queries."""
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(900, 8)), rng.integers(3, size=900)
    X[:120], y[:120] = np.repeat(X[:40], 3, 0) + rng.normal(0, 0.5, (120, 8)), np.repeat(rng.choice(PROTECTED, 40), 3)
    X[-20:] = X[:20]
    return X, y, np.vstack([X[:120] + rng.normal(0, 0.5, (120, 8)), X[:30], rng.normal(size=(50, 8))])


def missed(seed, index, metric, weights, k, stop=None):
    """The protected labels that a reckless rule loses, and its share of wrong labels."""
    X, y, Q = rows_and_queries(seed)
    options = {"index": index, "metric": metric, "weights": weights, "window": 1, "leaf_size": 24, "random_state": seed}
    classifier = ProgressiveKNNClassifier(k, risk=0.9, protect=PROTECTED, **options).fit(X, y)
    labels = classifier.classify(Q, certify=False, stop=stop).labels
    exact = naive.predict(X, y, Q, k, weights=weights, metric=metric, radius=1)
    assert np.isin(exact, PROTECTED).sum() > 20
    return np.count_nonzero(np.isin(exact, PROTECTED) & (labels != exact)), np.mean(labels != exact)


CASES = list(itertools.product(("kmeans", "dstree", "isax"), ("euclidean", "cosine", "dtw"), ("uniform", "distance")))
CASES += [("kmeans", metric, "softmax") for metric in ("euclidean", "cosine")]


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)), ids=str)
def test_no_protected_label_is_missed_however_early_the_rest_stop(seed, case):
    lost, wrong = missed(seed, *case, k=(1, 4, 5)[seed % 3])
    assert lost == 0
    assert wrong > 0.02


def test_a_criterion_keeps_the_protection():
    assert missed(0, "kmeans", "euclidean", "uniform", 3, TimeBound(0.9))[0] == 0


@pytest.mark.parametrize("weakness", ["the protected rows are not searched", "only the present vote counts"])
def test_a_weaker_proof_misses_some(weakness, monkeypatch):
    def weaker(voting, protected, nearest, best, active, seen):
        if "not searched" in weakness:
            return seen.complete & ~protected[voting.labels[best.ids[active, : voting.k] % len(voting.labels)]].any(1)
        return seen.complete & ~protected[seen.answers]

    monkeypatch.setattr(protection, "may_stop", weaker)
    assert missed(1, "kmeans", "euclidean", "uniform", 4)[0] > 0


@given(labels=st.lists(st.integers(0, 3), min_size=1, max_size=5), current=st.integers(0, 3))
def test_a_query_may_stop_only_if_no_unseen_rows_could_elect_another_protected_class(labels, current):
    """Classes 0 and 2 are protected. Every way for unseen rows to displace the farthest neighbours is tried."""
    k, protected, labels = len(labels), np.array([True, False, True, False]), np.array(labels, np.int32)
    winners = {
        np.bincount([*labels[:kept], *unseen]).argmax()
        for kept in range(k + 1)
        for unseen in itertools.combinations_with_replacement((1, 3), k - kept)
    }
    best, nearest, own = Neighbours.empty(1, k), Neighbours.empty(1, k), np.flatnonzero(protected[labels])
    best.squared[0], best.ids[0] = np.arange(1, k + 1), np.arange(k)
    nearest.squared[0, : len(own)], nearest.ids[0, : len(own)] = own + 1, own
    voting = ProgressiveKNNClassifier(1).fit(np.eye(4), range(4))._model.voting._replace(labels=labels, k=k)
    seen = Observation(np.array([current], np.int32), np.zeros(1, bool), np.ones(1, bool), None)
    allowed = may_stop(voting, protected, nearest, best, np.zeros(1, np.int32), seen)[0]
    assert not (allowed and winners & {0, 2} - {current})
    assert allowed or set(labels) & {0, 2} - {current}


def test_protection_survives_saving_pickling_and_growing_and_can_be_set_after_fitting(tmp_path):
    X, y, Q = rows_and_queries(0)
    y, names = np.array(list("abcde"))[y], ["d", "e"]
    classifier = ProgressiveKNNClassifier(3, risk=0.9, leaf_size=24, certify=False, random_state=0).fit(X[60:], y[60:])
    classifier.set_params(protect=names).save(tmp_path / "model")
    classifier = pickle.loads(pickle.dumps(load(tmp_path / "model"))).partial_fit(X[:60], y[:60])
    result = classifier.classify(Q, certify=False)
    exact = naive.predict(np.roll(X, -60, 0), np.roll(y, -60), Q, 3)
    np.testing.assert_array_equal(result.labels[np.isin(exact, names)], exact[np.isin(exact, names)])
    assert (result.labels != exact).any()
    assert (classifier.protect, result.certificate.protected) == (names, ("d", "e"))
    assert "No label of classes 'd' and 'e' was missed." in result.certificate.promise()


@pytest.mark.parametrize(
    ("sizes", "protect", "expected"),
    [
        ((900, 60, 30, 10), "rare", (2, 3)),
        ((900, 60, 30, 10), ["rare", "1"], (1, 2, 3)),
        ((900, 60, 30, 10), np.int64(1), (1,)),
        ((20,) * 30, "rare", ()),
    ],
)
def test_rare_selects_small_classes_but_not_many_equal_ones(sizes, protect, expected):
    y = np.repeat(np.arange(len(sizes)), sizes)
    X = np.random.default_rng(0).normal(size=(len(y), 4))
    assert ProgressiveKNNClassifier(protect=protect).fit(X, y).classify(X[:1]).certificate.protected == expected


def test_an_unknown_class_is_refused_unless_it_was_announced():
    X, y, _ = rows_and_queries(0)
    with pytest.raises(InputError, match=r"There is no class 7 to protect. The model has classes 0, 1, 2, 3 and 4"):
        ProgressiveKNNClassifier(protect=[7]).fit(X, y)
    assert ProgressiveKNNClassifier(protect=[7]).partial_fit(X, y, classes=[7]).classify(X).certificate.protected == (
        7,
    )


def test_rare_heartbeats_are_lost_with_a_warning_and_kept_with_protection(real_data):
    with np.load(real_data / "ecg_train.npz") as train, np.load(real_data / "ecg_test.npz") as test:
        classifier, beats = ProgressiveKNNClassifier(5, random_state=0).fit(train["X"], train["y"]), test["X"]
    exact, plain = classifier.classify(beats, risk=0), classifier.classify(beats)
    rare = np.isin(exact.labels, [1, 3, 4])
    assert (plain.labels != exact.labels)[rare].mean() > 0.2
    assert "Warning: classes 1, 3 and 4 could vanish within the risk" in plain.certificate.promise().splitlines()[1]
    assert exact.certificate.at_risk == ()

    guarded = classifier.set_params(protect="rare").classify(beats)
    assert (guarded.certificate.protected, guarded.certificate.at_risk) == ((1, 3, 4), ())
    np.testing.assert_array_equal(guarded.labels[rare], exact.labels[rare])
    assert 0 < (guarded.labels != exact.labels).mean() <= 0.05
    assert guarded.rows_scanned.sum() <= 0.4 * exact.rows_scanned.sum()
