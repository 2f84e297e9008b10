"""The k-NN protocol of DINO: cosine neighbours vote with exp(similarity / temperature)."""

import numpy as np
import pytest

from prosknn import InputError, ProgressiveKNNClassifier, load
from tests import naive
from tests.cases import embeddings

ROWS = embeddings(4600)
X, Q = ROWS[:4000], ROWS[4000:]
Y = np.random.default_rng(0).integers(4, size=len(X))


def protocol(X, y, Q, k, temperature):
    similarity = Q @ X.T / np.outer(np.linalg.norm(Q, axis=1), np.linalg.norm(X, axis=1))
    nearest = np.argsort(-similarity, axis=1)[:, :k]
    weights = np.exp(np.take_along_axis(similarity, nearest, 1) / temperature)
    votes = np.einsum("qk,qkc->qc", weights, np.eye(y.max() + 1)[y[nearest]])
    return votes / votes.sum(1, keepdims=True)


@pytest.mark.parametrize(("k", "temperature"), [(1, 0.07), (20, 0.07), (200, 0.07), (20, 0.003)])
def test_labels_and_shares_equal_the_protocols(k, temperature, tmp_path):
    options = {"metric": "cosine", "weights": "softmax", "temperature": temperature, "leaf_size": 200}
    ProgressiveKNNClassifier(k, risk=0, **options).fit(X, Y).save(tmp_path / "model")
    classifier, expected = load(tmp_path / "model"), protocol(X, Y, Q, k, temperature)
    np.testing.assert_allclose(classifier.predict_proba(Q), expected, rtol=1e-9, atol=1e-15)
    np.testing.assert_array_equal(classifier.predict(Q), expected.argmax(1))


def test_distances_far_above_the_temperature_leave_the_vote_to_the_nearest():
    classifier = ProgressiveKNNClassifier(5, weights="softmax", risk=0).fit(X * 1e9, Y)
    np.testing.assert_array_equal(classifier.predict_proba(Q * 1e9), np.eye(4)[naive.predict(X, Y, Q, 1)])


def test_an_early_stop_on_estimates_weighs_them_as_distances():
    """Points are rescaled, and unlike the other weights, softmax depends on the scale."""
    rng = np.random.default_rng(0)
    rows, labels = rng.normal(0, 50, (6000, 4)), rng.integers(2, size=6000)
    options = {"weights": "softmax", "temperature": 5, "leaf_size": 400, "certify": False, "random_state": 0}
    classifier = ProgressiveKNNClassifier(10, risk=0.2, **options).fit(rows[500:], labels[500:])
    shares, result = classifier.predict_proba(rows[:500]), classifier.classify(rows[:500], certify=False)
    expected = naive.vote_shares(rows[500:], labels[500:], rows[:500], 10, "softmax", temperature=5)
    assert classifier._model.rule.model.looks.rough
    assert not result.exact.any()
    assert np.median(np.abs(shares - expected)) < 0.02
    np.testing.assert_array_equal(result.labels, shares.argmax(1))


@pytest.mark.parametrize("temperature", [0, -1, np.inf, np.nan, "0.07", None])
def test_a_bad_temperature_is_refused(temperature):
    with pytest.raises(InputError, match="temperature must be a number above 0"):
        ProgressiveKNNClassifier(weights="softmax", temperature=temperature).fit(X[:9], Y[:9])
