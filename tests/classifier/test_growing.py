import numpy as np
import pytest

from prosknn import ProgressiveKNNClassifier, load
from prosknn.classifier.model import Model
from prosknn.evaluation.generators import cbf
from prosknn.index import building
from prosknn.settings import INDEXES, Runtime, Settings
from tests import naive

X, Y = cbf(900)
Q, _ = cbf(40, seed=1)


@pytest.mark.parametrize("index", INDEXES[1:])
def test_a_grown_model_equals_the_oracle_on_all_its_rows(index, tmp_path):
    more, queries = X[500:] * np.float64(1.1) + 3, np.vstack([Q, Q + 3])  # off the old leaves, and not float32
    labels = np.where(np.arange(400) % 2, Y[500:], "a new class, sorted first")
    ProgressiveKNNClassifier(risk=0, index=index, leaf_size=50).fit(X[:500], Y[:500]).save(tmp_path / "model")
    load(tmp_path / "model").partial_fit(more, labels).save(tmp_path / "model")
    grown, rows = load(tmp_path / "model"), np.vstack([X[:500], more])
    np.testing.assert_array_equal(grown.kneighbors(queries)[1], naive.kneighbors(rows, queries, 5)[1])
    np.testing.assert_array_equal(grown.predict(queries), naive.predict(rows, np.r_[Y[:500], labels], queries, 5))
    assert np.diff(grown._model.collection.rows.leaf_starts).max() <= 50


def test_growing_keeps_the_leaves_and_recalibrates():
    classifier = ProgressiveKNNClassifier(leaf_size=200, random_state=0).fit(X[:870], Y[:870])
    before = classifier._model.collection.rows
    after = classifier.partial_fit(X[870:], Y[870:])._model.collection.rows
    np.testing.assert_array_equal(after.ids[after.ids < 870], before.ids)
    assert classifier.classify(Q, certify=False).certificate.sample_size == 600


def test_classes_may_be_announced_before_their_rows():
    classifier = ProgressiveKNNClassifier(leaf_size=50).partial_fit(X, Y, classes=["aaa", *set(Y)])
    shares = classifier.predict_proba(Q)
    assert classifier.classes_[0] == "aaa"
    assert shares.shape == (40, 4)
    assert not shares[:, 0].any()


@pytest.mark.parametrize(("rows", "labels"), [(X[:9] * np.nan, Y[:9]), (X[:9, 1:], Y[:9]), (X[:9], np.arange(9) % 2)])
def test_refused_rows_leave_the_model_as_it_was(rows, labels):
    classifier = ProgressiveKNNClassifier().fit(X[:50], Y[:50])
    with pytest.raises(ValueError, match=r"NaN|127 features|both text or both numbers"):
        classifier.partial_fit(rows, labels)
    assert classifier.n_samples_fit_ == 50


def test_a_build_in_scratch_files_is_the_same_model_and_leaves_none_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(building, "_PRIVATE_BYTES", 1)
    np.save(tmp_path / "X.npy", X)
    streamed = Model.fit(np.load(tmp_path / "X.npy", mmap_mode="r"), Y, Settings(seed=0), Runtime(), scratch=tmp_path)
    for name, array in Model.fit(X, Y, Settings(seed=0), Runtime()).stored().arrays.items():
        np.testing.assert_array_equal(streamed.stored().arrays[name], array)
    assert [path.name for path in tmp_path.iterdir()] == ["X.npy"]
