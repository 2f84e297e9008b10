"""Exact search equals the float64 oracle. test_cpu_paths.py runs this file again on every other CPU path."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.walks import random_walks
from tests import naive
from tests.cases import embeddings
from tests.compare import assert_exact, assert_same_neighbours, exact_classifier


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


SHAPES = {
    "noise": lambda rng, shape: rng.standard_normal(shape),
    "walks": lambda rng, shape: rng.standard_normal(shape).cumsum(1),
    "heavy tails": lambda rng, shape: rng.standard_cauchy(shape),
    "signs": lambda rng, shape: rng.choice([-1.0, 1.0], shape),
    "sparse": lambda rng, shape: rng.standard_normal(shape) * (rng.random(shape) < 0.1),
    "far clusters": lambda rng, shape: rng.standard_normal(shape) + 1e3 * rng.integers(3, size=(shape[0], 1)),
}


@given(
    seed=st.integers(0, 2**16),
    shape=st.sampled_from(sorted(SHAPES)),
    rows=st.sampled_from([1, 2, 15, 17, 33, 89, 300]),
    width=st.sampled_from([1, 2, 3, 5, 16, 17, 46, 127, 128, 129, 300]),
    k=st.integers(1, 40),
    leaf_size=st.sampled_from([None, 1, 7, 40]),
    metric=st.sampled_from(["euclidean", "cosine"]),
    znorm=st.booleans(),
    dtype=st.sampled_from([np.float32, np.float64]),
    scale=st.sampled_from([1e-20, 1.0, 1e20]),
)
def test_neighbours_equal_the_oracle(seed, shape, rows, width, k, leaf_size, metric, znorm, dtype, scale):
    data = (SHAPES[shape](np.random.default_rng(seed), (rows + 13, width)) * scale).astype(dtype)
    X, Q = data[:rows], data[rows - 1 :]
    found = exact_classifier(X, min(k, rows), metric=metric, znorm=znorm, leaf_size=leaf_size).kneighbors(Q)
    table = naive.distances(X, Q, metric, znorm)
    assert_same_neighbours(found, table, atol=1e-11 if znorm or metric == "cosine" else 0)


@given(
    seed=st.integers(0, 2**16),
    k=st.integers(1, 12),
    classes=st.integers(1, 6),
    weights=st.sampled_from(["uniform", "distance"]),
    leaf_size=st.sampled_from([3, 10, 30]),
)
def test_ties_and_votes_equal_the_oracle_on_a_grid(seed, k, classes, weights, leaf_size):
    rng = np.random.default_rng(seed)
    X, Q = rng.integers(8, size=(85, 2)), rng.integers(8, size=(60, 2))
    y = np.where(rng.random(85) < 0.1, rng.integers(classes, size=85), X[:, 0] * classes // 8)  # some pure leaves
    classifier = exact_classifier(X, k, y, weights=weights, leaf_size=leaf_size)
    np.testing.assert_array_equal(classifier.kneighbors(Q)[1], naive.kneighbors(X, Q, k)[1])
    np.testing.assert_array_equal(classifier.predict(Q), naive.predict(X, y, Q, k, weights=weights))
    np.testing.assert_allclose(classifier.predict_proba(Q), naive.vote_shares(X, y, Q, k, weights), atol=1e-15)


@pytest.mark.parametrize("batch", [1, 2000])
def test_a_large_offset_loses_no_digits(batch):
    X = np.repeat(np.float32([[10003], [10001], [10000]]), 128, axis=1)
    distances, rows = exact_classifier(X, 3).kneighbors(np.repeat(X[2:], batch, axis=0))
    assert (rows == [2, 1, 0]).all()
    assert (distances.round(3) == [0, 11.314, 33.941]).all()


def test_float64_rows_far_from_zero_give_the_neighbours_of_their_noise():
    X, Q = noise(600, 24), noise(40, 24, seed=1)
    np.testing.assert_array_equal(exact_classifier(1e9 + X, 5).kneighbors(1e9 + Q)[1], naive.kneighbors(X, Q, 5)[1])


def test_float64_detail_survives_between_far_clusters():
    offsets = np.where(np.arange(640) % 2, 1e9, -1e9)[:, None]
    data = noise(640, 8) + offsets
    assert_exact(data[:600], data[600:], 5)


@pytest.mark.parametrize("options", [{}, {"znorm": True}, {"metric": "cosine"}])
def test_a_reference_row_is_at_distance_zero_and_takes_all_the_weight(options):
    X, y = noise(80, 37).astype(np.float32), np.arange(80)
    classifier = exact_classifier(X, 5, y, weights="distance", leaf_size=16, **options)
    assert (classifier.kneighbors(X)[0][:, 0] == 0).all()
    np.testing.assert_array_equal(classifier.predict_proba(X), np.eye(80))


def test_a_tied_vote_goes_to_the_first_sorted_class():
    assert exact_classifier([[0], [3]], 2, ["b", "a"]).predict([[1]]).tolist() == ["a"]


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("order", [1, -1])
def test_equally_far_rows_go_to_the_lower_row_number(threads, order):
    X = np.arange(0.0, 160, 2)[::order, None]
    rows = exact_classifier(X, 1, leaf_size=2, n_jobs=threads).kneighbors((X[1:] + X[:-1]) / 2)[1]
    np.testing.assert_array_equal(rows[:, 0], np.arange(79))


def awkward(kind):
    data = noise(1540, 20)
    if kind == "huge rows":
        data[[3, 700, 1530]] *= 1e30
    elif kind == "huge column":
        data[:, 4] *= 1e7
    elif kind == "all equal":
        data[:1520] = data[0]
    elif kind == "duplicates":
        data[:1520] = data[np.arange(1520) % 7]
    elif kind == "huge queries":
        data[1500:] *= 1e100
    return data[:1500], data[1500:]


@pytest.mark.parametrize("kind", ["huge rows", "huge column", "all equal", "duplicates", "huge queries"])
def test_awkward_data_stays_exact(kind):
    assert_exact(*awkward(kind), 6)


def test_a_leaf_longer_than_a_strip():
    assert_exact(noise(2500, 9), noise(20, 9, seed=1), 30, leaf_size=5000)


def test_the_largest_sums_of_codes_do_not_overflow():
    # Rows and queries along one diagonal meet Cauchy-Schwarz with equality in every 16-bit lane.
    steps = np.random.default_rng(0).permutation(200) - 99.5
    X = steps[:, None] * np.ones(300)
    assert_exact(X, X[:40] * 1.001 + 0.01, 3, leaf_size=500)
    X = np.hstack([X, noise(200, 700) * 30])  # too wide a spectrum to project away
    assert_exact(X, X[:40] * 1.3, 3, leaf_size=500)


def test_projected_rows_stay_exact_for_queries_off_their_axes():
    X = random_walks(1500, 256).cumsum(1)
    classifier = exact_classifier(X, 4)
    assert classifier._model.collection.space.projected
    Q = np.vstack([X[:20] + noise(20, 256) * 5, random_walks(20, 256, seed=1).cumsum(1)])
    assert_same_neighbours(classifier.kneighbors(Q), naive.distances(X, Q))


@pytest.mark.parametrize(("k", "options"), [(1, {}), (5, {"metric": "cosine"}), (60, {"znorm": True})])
def test_sketched_rows_stay_exact_for_queries_on_and_off_their_axes(k, options):
    data = embeddings(1260).astype(np.float32)
    X, Q = data[:1200], np.vstack([data[1190:], data[:20] * 40, noise(20, 260, seed=1)]).astype(np.float32)
    classifier = exact_classifier(X, k, leaf_size=80, **options)
    assert classifier._model.collection.space.sketched
    table = naive.distances(X, Q, options.get("metric", "euclidean"), options.get("znorm", False))
    assert_same_neighbours(classifier.kneighbors(Q), table, atol=1e-11 if options else 0)


def test_a_constant_series_normalises_to_zeros():
    X = np.vstack([np.full(128, 0.1, np.float32), noise(3, 128).astype(np.float32)])
    distances, rows = exact_classifier(X, 2, znorm=True).kneighbors(np.full((1, 128), 7.7))
    assert rows[0, 0] == 0
    np.testing.assert_allclose(distances[0], [0, np.sqrt(128)], rtol=1e-14)


def test_a_zero_vector_is_at_cosine_distance_one_from_every_row():
    X = np.vstack([noise(40, 6), np.zeros(6)])
    classifier = exact_classifier(X, 41, metric="cosine", leaf_size=8)
    distances, rows = classifier.kneighbors([np.zeros(6), X[0]])
    assert (distances[0] == 1).all()
    assert rows[0].tolist() == list(range(41))
    assert distances[1][rows[1] == 40] == 1


def test_orthogonal_rows_tie_exactly_under_cosine():
    X = np.hstack([noise(60, 7), np.zeros((60, 3))])
    assert_exact(X, np.hstack([np.zeros((5, 7)), noise(5, 3)]), 4, metric="cosine", leaf_size=8)


def test_k_above_a_leafs_size():
    assert_exact(noise(400, 10), noise(9, 10, seed=1), 150, leaf_size=20)


@pytest.mark.parametrize(("classes", "width", "queries"), [(1, 5, 30), (1200, 5, 30), (3, 1, 30), (3, 5, 1)])
@pytest.mark.filterwarnings("ignore:The number of unique classes")
def test_extreme_counts(classes, width, queries):
    X, y, Q = noise(1500, width), np.arange(1500) % classes, noise(queries, width, seed=1)
    np.testing.assert_array_equal(exact_classifier(X, 3, y).predict(Q), naive.predict(X, y, Q, 3))


def frozen(array):
    array.flags.writeable = False
    return array


FORMS = {
    "strided": lambda X: np.repeat(np.repeat(X, 2, 0), 3, 1)[::2, ::3],
    "reversed": lambda X: X[::-1].copy()[::-1],
    "fortran": np.asfortranarray,
    "read-only": lambda X: frozen(X.copy()),
    "big-endian": lambda X: X.astype(">f8"),
    "big-endian float32": lambda X: X.astype(">f4"),
    "float16": lambda X: X.astype(np.float16),
    "uint8": lambda X: X.astype(np.uint8),
    "int16": lambda X: X.astype(np.int16),
    "int64": lambda X: X.astype(np.int64),
    "lists": lambda X: X.tolist(),
    "DataFrame": pd.DataFrame,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("znorm", [False, True])
def test_any_form_of_array_acts_as_its_float_copy_and_is_left_unchanged(form, znorm):
    data = np.random.default_rng(0).integers(256, size=(100, 19)).astype(float)
    X, Q = FORMS[form](data[:80]), FORMS[form](data[80:])
    assert_exact(X, Q, 4, znorm=znorm, leaf_size=16)
    np.testing.assert_array_equal(np.vstack([X, Q]), data)


def test_without_queries_each_reference_row_gets_its_neighbours_but_not_itself():
    X = noise(70, 4)
    X[9] = X[5]
    table = naive.distances(X, X) + np.diag(np.full(70, np.inf))
    rows = exact_classifier(X, 3, leaf_size=10).kneighbors(return_distance=False)
    np.testing.assert_array_equal(rows, np.argsort(table, axis=1, kind="stable")[:, :3])
