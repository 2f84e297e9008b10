import pickle

import numpy as np
import pytest

from prosknn import InputError, ProgressiveKNNClassifier, load
from prosknn.evaluation.generators import cbf
from tests import naive
from tests.cases import embeddings

X, Y = cbf(400)
CASES = [
    ({"index": "kmeans"}, {}),
    ({"index": "dstree", "znorm": True}, {"normalise": True}),
    ({"index": "isax", "metric": "cosine"}, {"metric": "cosine"}),
    ({"metric": "dtw", "window": 1, "protect": [0]}, {"metric": "dtw", "radius": 1}),
]


@pytest.mark.parametrize("seed", range(8))
def test_any_sequence_of_changes_equals_the_oracle_on_the_rows_that_are_left(seed, tmp_path):
    rng, (options, how) = np.random.default_rng(seed), CASES[seed % len(CASES)]
    rows, labels, queries = rng.normal(size=(150, 8)), rng.integers(3, size=150), rng.normal(size=(25, 8))
    classifier = ProgressiveKNNClassifier(3, risk=0, leaf_size=20, random_state=seed, **options).fit(rows, labels)
    left = np.arange(len(rows))
    for change in rng.permutation(["add", "add", "scatter", "patch", "last", "save", "pickle", "index"]):
        if change == "add":
            more, theirs = np.vstack([rng.normal(size=(30, 8)), rows[:5]]), rng.integers(4, size=35)  # some copies
            classifier.partial_fit(more, theirs)
            left, rows, labels = np.r_[left, len(rows) + np.arange(35)], np.vstack([rows, more]), np.r_[labels, theirs]
        elif change == "save":
            classifier.save(tmp_path / "model")
            classifier = load(tmp_path / "model")
        elif change == "pickle":
            classifier = pickle.loads(pickle.dumps(classifier))
        elif change == "index":
            classifier.set_params(leaf_size=12)
        else:
            patch = classifier.kneighbors(rows[:1], 50)[1]  # enough to empty a leaf
            gone = {"scatter": rng.choice(left, 20), "patch": patch, "last": left[-3:]}[change]
            assert classifier.remove(gone) is classifier
            left = np.setdiff1d(left, gone)
        distances, found = naive.kneighbors(rows[left], queries, 3, **how)
        np.testing.assert_array_equal(classifier.kneighbors(queries)[1], left[found])
        np.testing.assert_allclose(classifier.kneighbors(queries)[0], distances, atol=1e-12)
        np.testing.assert_array_equal(
            classifier.predict(queries), naive.predict(rows[left], labels[left], queries, 3, **how)
        )
    assert classifier.n_samples_fit_ == len(left) == len(classifier.predict(None))
    graph = classifier.kneighbors_graph().toarray()
    np.testing.assert_array_equal(np.flatnonzero(graph.any(1)), left)
    assert graph.shape == (len(rows), len(rows))


def test_no_file_of_the_saved_model_holds_a_removed_rows_values(tmp_path):
    def saved_bytes():
        classifier.save(tmp_path / "model")
        return b"".join(path.read_bytes() for path in (tmp_path / "model").iterdir())

    classifier = ProgressiveKNNClassifier(leaf_size=50, random_state=0).fit(X, Y)
    assert X[7, 40:44].tobytes() in saved_bytes()
    classifier.remove([7])
    assert X[7, 40:44].tobytes() not in saved_bytes()


def test_the_leaves_stay_and_early_stopping_still_keeps_its_bound():
    rows = embeddings(7000)
    labels, gone = np.random.default_rng(0).integers(2, size=7000) * (rows[:, 0] > 0), np.arange(0, 4000, 3)
    classifier = ProgressiveKNNClassifier(risk=0.1, leaf_size=100, random_state=0).fit(rows[:4000], labels[:4000])
    before = classifier._model.collection.rows.ids
    result = classifier.remove(gone).classify(rows[4000:])
    np.testing.assert_array_equal(classifier._model.collection.rows.ids, before[before % 3 > 0])
    assert not result.exact.all()
    assert (result.labels != classifier.classify(rows[4000:], risk=0).labels).mean() <= 0.1


def test_a_class_without_rows_keeps_its_column():
    classifier = ProgressiveKNNClassifier().fit(X, Y).remove(np.flatnonzero(min(Y) == Y))
    assert not classifier.predict_proba(X)[:, 0].any()
    assert classifier._model.class_sizes[0] == 0


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([1, 50], "no row 50: the rows are numbered 0 to 49"),
        ([1, -1], "no row -1"),
        ([1, 3], "Row 3 was removed before"),
        (np.ones(50, bool), "flatnonzero"),
        ([1.0], "got float64"),
        (None, "got object"),
        ([[1], [2, 4]], "one list or array"),
        (range(4, 50), "leave 3 of 49 rows, and k is 5"),
    ],
)
def test_a_refused_removal_removes_nothing(rows, message):
    classifier = ProgressiveKNNClassifier().fit(X[:50], Y[:50]).remove(3).remove([])
    with pytest.raises(InputError, match=message):
        classifier.remove(rows)
    assert classifier.n_samples_fit_ == 49
