"""Code that was written for scikit-learn's classifier, or around PyTorch, runs as it is."""

import copy

import numpy as np
import pytest
from sklearn import config_context
from sklearn.neighbors import KNeighborsClassifier

from prosknn import InputError, ProgressiveIndex, ProgressiveKNNClassifier, load
from prosknn.evaluation.generators import cbf
from tests import naive
from tests.support import unavailable

X, Y = cbf(1500, 1.0)
X, Q = X[:, :24] + np.float64(1), cbf(200, 1.0, seed=1)[0][:, :24] + np.float64(1)


@pytest.fixture(scope="module")
def fitted():
    return ProgressiveKNNClassifier(risk=0, leaf_size=100, random_state=0).fit(X, Y)


@pytest.mark.parametrize(
    "options",
    [{}, {"metric": "cosine", "algorithm": "brute"}, {"metric": "l2", "weights": None}, {"weights": "distance"}],
    ids=str,
)
def test_scikit_learns_parameters_give_its_results(options):
    theirs = KNeighborsClassifier(**options).fit(X, Y)
    ours = ProgressiveKNNClassifier(**theirs.get_params()).fit(X, Y)
    np.testing.assert_allclose(ours.predict_proba(Q), theirs.predict_proba(Q))
    assert theirs.get_params().items() <= ours.get_params().items()
    assert ours._model.collection.n_leaves < 30  # which leaves of 30 rows would exceed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 1}, r"'minkowski' with p=1 \(manhattan\) is not offered"),
        ({"metric_params": {"p": 3}}, "p=3"),
        ({"metric": "chebyshev"}, "got 'chebyshev'"),
        ({"metric_params": {"w": [1, 2]}}, "metric_params"),
        ({"algorithm": "hnsw"}, "algorithm must be"),
        ({"weights": np.exp}, "weights must be"),
    ],
)
def test_what_we_lack_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        ProgressiveKNNClassifier(**KNeighborsClassifier(**options).get_params()).fit(X[:20], Y[:20])


@pytest.mark.parametrize(
    ("options", "oracle"),
    [
        ({"n_neighbors": 25}, {"k": 25}),
        ({"weights": "softmax", "temperature": 2}, {"weights": "softmax", "temperature": 2}),
        ({"metric": "cosine"}, {"metric": "cosine"}),
        ({"znorm": True, "index": "isax"}, {"normalise": True}),
        ({"metric": "dtw", "window": 1}, {"metric": "dtw", "radius": 1}),
    ],
    ids=str,
)
def test_a_parameter_set_after_fitting_takes_effect_and_is_saved(fitted, options, oracle, tmp_path):
    changed, expected = copy.copy(fitted).set_params(**options), naive.vote_shares(X, Y, Q, **{"k": 5} | oracle)
    changed.save(tmp_path / "model")
    for classifier in (changed, load(tmp_path / "model")):
        np.testing.assert_allclose(classifier.predict_proba(Q), expected, atol=1e-12)
    assert not np.allclose(fitted.predict_proba(Q), expected)


def test_an_index_takes_a_new_band_even_one_that_equals_the_old_as_a_number():
    index = ProgressiveIndex(metric="dtw", window=1).fit(X[:200])
    found = index.set_params(window=1.0).search(Q[:20]).distances
    np.testing.assert_allclose(found, naive.kneighbors(X[:200], Q[:20], 5, metric="dtw", radius=24)[0])


def test_another_k_voids_a_calibration_on_queries_and_a_refused_one_loses_nothing(fitted):
    classifier = copy.copy(fitted).set_params(risk=0.2).calibrate(Q)
    with pytest.raises(InputError, match="k is 2000"):
        classifier.set_params(n_neighbors=2000).predict(Q)
    assert not classifier.set_params(n_neighbors=5).classify(Q, certify=False).certificate.estimate
    assert classifier.set_params(n_neighbors=9).classify(Q, certify=False).certificate.estimate


def test_no_queries_mean_leave_one_out(fitted):
    theirs = KNeighborsClassifier().fit(X, Y)
    np.testing.assert_array_equal(fitted.predict(None), theirs.predict(None))
    np.testing.assert_allclose(fitted.predict_proba(None), theirs.predict_proba(None))
    assert fitted.score(None, Y) == theirs.score(None, Y) < fitted.score(X, Y)
    with pytest.raises(InputError, match="k is 5, but there are only 4"):
        ProgressiveKNNClassifier().fit(X[:5], Y[:5]).predict(None)


def test_leave_one_out_is_certified_like_any_batch():
    rows, labels = cbf(12_000)
    classifier = ProgressiveKNNClassifier(1, risk=0.1, random_state=0).fit(rows, labels)
    result, exact = classifier.classify(None), labels[classifier.kneighbors(return_distance=False)[:, 0]]
    assert result.certificate.basis == "batch"
    assert 0 < (result.labels != exact).mean() <= 0.1
    np.testing.assert_array_equal(result.labels[result.exact], exact[result.exact])


@pytest.mark.parametrize("mode", ["connectivity", "distance"])
@pytest.mark.parametrize("queries", [Q, None], ids=["queries", "own rows"])
def test_the_graph_is_scikit_learns(fitted, queries, mode):
    ours, theirs = (each.kneighbors_graph(queries, 3, mode) for each in (fitted, KNeighborsClassifier().fit(X, Y)))
    assert type(ours) is type(theirs)
    np.testing.assert_allclose(ours.toarray(), theirs.toarray())
    with config_context(sparse_interface="sparray"):
        assert type(fitted.kneighbors_graph(Q[:1])).__name__ == "csr_array"


@pytest.mark.parametrize("options", [{"znorm": True}, {"metric": "dtw"}], ids=str)
def test_series_with_their_channels_last_are_refused(options):
    for estimator in (ProgressiveKNNClassifier(**options), ProgressiveIndex(**options)):
        with pytest.raises(InputError, match=r"24 channels of one step.*X\.transpose\(0, 2, 1\)"):
            estimator.fit(X[:50, :, None], Y[:50])
        estimator.fit(X[:50, :, None].transpose(0, 2, 1), Y[:50])


def test_tensors_are_taken_as_a_network_gives_them():
    try:
        import torch
    except ImportError:
        unavailable("PyTorch is not installed")
    codes = np.unique(Y, return_inverse=True)[1]
    for dtype in (torch.float32, torch.bfloat16, torch.float16):
        rows, queries = (torch.tensor(part, dtype=dtype, requires_grad=True) for part in (X[:300], Q))
        classifier = ProgressiveKNNClassifier().fit(rows, torch.tensor(codes[:300]))
        values, asked = (part.detach().double().numpy() for part in (rows, queries))
        expected = naive.predict(values, codes[:300], asked, 5)
        np.testing.assert_array_equal(classifier.predict(queries), expected)
        assert classifier.score(queries, torch.tensor(expected)) == 1
    step = next(ProgressiveIndex().fit(rows).iter_search(queries[0]))
    np.testing.assert_array_equal(step.indices, naive.kneighbors(values, asked[:1], 5)[1][0])
    assert classifier.remove(torch.tensor([1, 2])).n_samples_fit_ == 298
    with pytest.raises(InputError, match=r"on meta.*\.cpu\(\)"):
        classifier.predict(queries.to("meta"))
