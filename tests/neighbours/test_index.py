"""ProgressiveIndex: steps, inputs, awkward collections and saving."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from prosknn import ErrorBound, ExactProbability, ProgressiveIndex, ProsknnError, TimeBound, load
from prosknn.neighbours import tracing
from prosknn.search.batch import Batch
from prosknn.settings import Runtime
from tests import naive

SAMPLE = Path(__file__).parent / "sample"

pytestmark = pytest.mark.filterwarnings("error")


def test_a_search_without_a_criterion_is_exact(index, data, truth):
    found = index.search(data[2], 10)
    np.testing.assert_array_equal(found.indices, truth[1])
    np.testing.assert_allclose(found.distances, truth[0])
    assert found.exact.all()
    assert (found.probability == 1).all()


@pytest.mark.parametrize("k", [1, 10])
def test_steps_only_improve_and_their_estimates_hold(index, data, truth, k):
    covered, bounded, in_time = [], [], []
    for query, distances, rows in zip(data[2][:150], truth[0][:, :k], truth[1][:, :k], strict=False):
        *early, last = steps = list(index.iter_search(query, k))
        assert (np.diff([step.distances for step in steps], axis=0) <= 0).all()
        assert (last.indices.tolist(), last.exact, last.probability, last.error) == (rows.tolist(), True, 1, 0)
        assert len({step.leaves_needed for step in steps}) == 1
        for step in early[:4]:
            assert step.estimate.low <= step.estimate.expected <= step.estimate.high == step.distances[-1]
            covered.append(step.estimate.low <= last.distances[-1])
            bounded.append((step.distances / distances).max() - 1 <= step.error + 1e-12)
        found = next(step for step in steps if step.indices[-1] == rows[-1])
        in_time.append(found.leaves_visited <= last.leaves_needed)
    for held in (covered, bounded, in_time):
        assert 0.92 < np.mean(held) < 1


@pytest.mark.parametrize("stop", [ErrorBound(0.03), ExactProbability(), TimeBound()], ids=repr)
def test_steps_end_where_a_batch_search_does(index, data, stop):
    found = index.search(data[2][:10], 10, stop, certify=False)
    for place, query in enumerate(data[2][:10]):
        last = list(index.iter_search(query, 10, stop))[-1]
        assert last.indices.tolist() == found.indices[place].tolist()
        assert (last.leaves_visited, last.probability) == (found.leaves_visited[place], found.probability[place])


def test_another_k_is_calibrated_on_the_spot_unless_real_queries_were_given(data):
    index = ProgressiveIndex(leaf_size=48, random_state=0).fit(data[0][:600])
    assert index.search(data[2][:5], 3, TimeBound(), certify=False).certificate.basis == "stored"
    index.calibrate(data[2][:300], k=2, distance_model="linear")
    assert index.search(data[2][:5], 4).exact.all()
    with pytest.raises(ProsknnError, match=r"Call calibrate\(queries, k=4\)"):
        index.search(data[2][:5], 4, TimeBound(), certify=False)


@pytest.mark.parametrize("distance_model", ["kde2d", "kde3d", "linear"])
@pytest.mark.parametrize(
    ("make", "k"),
    [
        pytest.param(lambda X: X[:1], 1, id="one row"),
        pytest.param(lambda X: X[:40], 40, id="k is every row"),
        pytest.param(lambda X: X, 50, id="k above a leaf"),
        pytest.param(np.ones_like, 3, id="all rows equal"),
        pytest.param(lambda X: X[np.arange(300) % 20], 18, id="duplicates"),
        pytest.param(lambda X: X * 1e140, 2, id="huge"),
        pytest.param(lambda X: X * 1e-140, 2, id="tiny"),
        pytest.param(lambda X: np.vstack([X, X[:3] * 1e30]), 2, id="wild rows"),
    ],
)
def test_awkward_collections_calibrate_quietly(make, k, distance_model):
    X = make(np.random.default_rng(0).normal(size=(300, 6)))
    Q = np.vstack([X[:2], X[-2:] * 1.1, X[:1] * 1e6])
    index = ProgressiveIndex(leaf_size=16, random_state=0).fit(X).calibrate(k=k, distance_model=distance_model)
    distances = naive.kneighbors(X, Q, k)[0]
    for stop in (ErrorBound(0.1, 0.2), ExactProbability(0.2), TimeBound(0.2)):
        found = index.search(Q, k, stop, certify=False)
        assert (found.indices < len(X)).all()
        assert ((found.probability >= 0) & (found.probability <= 1)).all()
    for query, exact in zip(Q, distances, strict=True):
        steps = list(index.iter_search(query, k))
        assert all(0 <= step.estimate.low <= step.distances[-1] < np.inf and step.error >= 0 for step in steps)
        np.testing.assert_allclose(steps[-1].distances, exact)
    first = index.estimate(Q, k)
    assert (first.low <= first.high).all()


def test_traces_do_not_depend_on_how_they_are_chunked(index, data, monkeypatch):
    batch = Batch(data[2], np.arange(200)[::-1], np.arange(200))
    whole = tracing.trace(index._model.collection, batch, 10, Runtime(), "")
    monkeypatch.setattr(tracing, "_HISTORY_CELLS", 9000)
    chunked = tracing.trace(index._model.collection, batch, 10, Runtime(), "")
    np.testing.assert_equal((vars(chunked[0]), chunked[1]), (vars(whole[0]), whole[1]))


def test_frames_lists_and_channels_work_like_arrays(data):
    X, Q = data[0][:400], data[2][:4]
    rows = naive.kneighbors(X, Q, 2)[1].tolist()
    names = [f"band {number}" for number in range(X.shape[1])]
    forms = (lambda A: pd.DataFrame(A, columns=names), np.ndarray.tolist, lambda A: A.reshape(len(A), 2, -1))
    for form in forms:
        index, queries = ProgressiveIndex(leaf_size=48).fit(form(X)), form(Q)
        assert index.search(queries, 2).indices.tolist() == rows
        for one in (queries.iloc[0] if isinstance(queries, pd.DataFrame) else queries[0], queries[:1]):
            assert list(index.iter_search(one, 2))[-1].indices.tolist() == rows[0]
    assert index.search(queries[:0], 2, TimeBound()).indices.shape == (0, 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda index, Q: index.search(Q, 4001), "only 4000 reference rows"),
        (lambda index, Q: index.search(Q, 0), "whole number"),
        (lambda index, Q: index.search(Q[:, :5]), "5 features"),
        (lambda index, Q: index.search(np.where(np.eye(3, 32, -2), np.nan, Q)), "NaN at row 2, column 0"),
        (lambda index, Q: index.search(Q, 1, 0.05), "stop must be"),
        (lambda index, Q: index.search(Q, 1, TimeBound), "stop must be"),
        (lambda index, Q: index.iter_search(Q, 1), "one query, got 3"),
        (lambda index, Q: index.iter_search(Q[0] * np.inf, 1), "inf at row 0"),
        (lambda index, Q: index.iter_search([[1, 2], [3]], 1), "must be numbers"),
        (lambda index, Q: index.iter_search(Q[0], 1, confidence=95), "confidence"),
        (lambda index, Q: index.calibrate(Q), "at least 90 queries, got 3"),
        (lambda index, Q: index.calibrate(distance_model="kde"), "'kde2d'"),
        (lambda index, Q: ProgressiveIndex().search(Q), "not fitted"),
        (lambda index, Q: ProgressiveIndex(metric="l1").fit(Q), "metric must be"),
    ],
)
def test_bad_input_is_refused_in_plain_words(index, data, call, words):
    with pytest.raises(ValueError, match=words):
        call(index, data[2][:3])


def test_a_saved_or_pickled_index_answers_alike(index, data, tmp_path):
    Q = data[2][:100]
    expected = [index.search(Q, 10, stop, certify=False) for stop in (ErrorBound(), TimeBound())]
    index.save(tmp_path / "index")
    for copy in (load(tmp_path / "index"), pickle.loads(pickle.dumps(index))):
        assert copy.get_params() == index.get_params()
        assert {1, 10} <= set(copy._model.trainings)
        for stop, found in zip((ErrorBound(), TimeBound()), expected, strict=True):
            np.testing.assert_equal(vars(copy.search(Q, 10, stop, certify=False)), vars(found))
        np.testing.assert_equal(copy.estimate(Q, 10), index.estimate(Q, 10))


def test_the_index_saved_by_the_first_release_still_opens():
    index = load(SAMPLE / "index")
    with np.load(SAMPLE / "expected.npz") as expected:
        X, Q = expected["X"], expected["queries"]
        np.testing.assert_array_equal(index.search(Q, 3).indices, naive.kneighbors(X, Q, 3)[1])
        for stop in (ErrorBound(0.05, 0.2), ExactProbability(0.2), TimeBound(0.2)):
            found = index.search(Q, 3, stop, certify=False)
            assert found.certificate.sample_size == expected["held_out"]  # so not calibrated afresh
            np.testing.assert_array_equal(found.indices, expected[type(stop).__name__])
        np.testing.assert_allclose(index.estimate(Q, 3), expected["estimate"], rtol=1e-6)


def test_a_damaged_index_is_refused(tmp_path):
    shutil.copytree(SAMPLE / "index", tmp_path / "index")
    (tmp_path / "index" / "k3_exact_terms.npy").write_bytes(b"")
    with pytest.raises(ProsknnError, match="damaged"):
        load(tmp_path / "index")
