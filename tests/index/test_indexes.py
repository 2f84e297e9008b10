"""DSTree and iSAX2+ search exactly, load in bulk, and live in a model like the default index."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prosknn import ProgressiveKNNClassifier, load
from prosknn.index import bulk_loading, dstree, isax
from prosknn.index.collection import Collection
from prosknn.index.source import Source
from prosknn.search.batch import Batch
from prosknn.search.exact import nearest
from prosknn.settings import Runtime
from tests import naive
from tests.compare import assert_same_neighbours
from tests.series_cases import CPU, INDEXES, KINDS, ROW_SHAPES, collection_of, search, series

TREES = ["dstree", "isax"]


def leaf_sizes(collection):
    return np.diff(collection.rows.leaf_starts)


@given(
    seed=st.integers(0, 2**16),
    kind=st.sampled_from(sorted(KINDS)),
    rows=st.sampled_from([1, 2, 33, 300]),
    row_shape=st.sampled_from([*ROW_SHAPES, (129,)]),
    k=st.integers(1, 12),
    metric=st.sampled_from(["euclidean", "cosine"]),
    leaf_size=st.sampled_from([None, 2, 7, 40]),
    znorm=st.booleans(),
    scale=st.sampled_from([1e-20, 1.0, 1e20]),
)
@pytest.mark.parametrize("index", INDEXES)
def test_neighbours_equal_the_oracle(index, seed, kind, rows, row_shape, k, metric, leaf_size, znorm, scale):
    data = series(kind, rows + 6, row_shape, seed) * scale
    X, Q = data[:rows], data[rows - 1 :]
    found = search(X, Q, min(k, rows), metric=metric, index=index, leaf_size=leaf_size, znorm=znorm)
    table = naive.distances(X, Q, metric, znorm)
    assert_same_neighbours(found, table, atol=1e-11 if znorm or metric == "cosine" else 0)


@pytest.mark.parametrize("index", TREES)
def test_trees_bound_the_series_even_when_points_are_projected(index):
    X, Q = np.split(series("smooth", 620, (128,)) + 0.1 * series("walks", 620, (128,), seed=1), [600])
    collection = collection_of(X, metric="euclidean", index=index, leaf_size=10)
    assert collection.space.projected
    np.testing.assert_array_equal(nearest(collection, Batch(Q), 3, CPU)[1], naive.kneighbors(X, Q, 3)[1])


@pytest.mark.parametrize("index", TREES)
def test_a_build_holds_a_bounded_number_of_summaries_and_ignores_the_threads(index, monkeypatch):
    module, held = {"dstree": dstree, "isax": isax}[index], []
    choose_split, take = module.choose_split, Source.take
    X, Q = np.split(series("walks", 6005, (24,)), [6000])
    space = collection_of(X[:100], metric="euclidean").space
    monkeypatch.setattr(bulk_loading, "HELD_ROWS", 256)
    monkeypatch.setattr(
        module, "choose_split", lambda rows, split_state: held.append(len(rows)) or choose_split(rows, split_state)
    )
    alone, shared = (collection_of(X, Runtime("cpu", n), metric="euclidean", index=index, leaf_size=50) for n in (1, 3))
    monkeypatch.setattr(Source, "take", lambda source, numbers: held.append(len(numbers)) or take(source, numbers))
    type(alone.index).partition(Source(X), space, 50, np.random.default_rng(0), CPU)
    assert max(held) == 256
    assert leaf_sizes(alone).max() <= 50
    np.testing.assert_array_equal(alone.rows.ids, shared.rows.ids)
    np.testing.assert_array_equal(np.sort(alone.rows.ids), np.arange(len(X)))
    np.testing.assert_array_equal(nearest(alone, Batch(Q), 5, CPU)[1], naive.kneighbors(X, Q, 5)[1])


@pytest.mark.parametrize("held_rows", [64, bulk_loading.HELD_ROWS])
@pytest.mark.parametrize("index", TREES)
def test_copies_fill_leaves_of_bounded_size(index, held_rows, monkeypatch):
    monkeypatch.setattr(bulk_loading, "HELD_ROWS", held_rows)
    X = series("walks", 1000, (12,))
    X[np.arange(1000) % 50 > 0] = X[1]
    collection = collection_of(X, index=index, leaf_size=30)
    assert leaf_sizes(collection).max() <= 30
    assert collection.n_leaves < 80
    np.testing.assert_array_equal(nearest(collection, Batch(X[1:2]), 4, CPU)[1], [[1, 2, 3, 4]])


def test_dstree_splits_vertically_where_only_finer_segments_differ():
    X = np.zeros((64, 32))
    X[:, :8] = np.repeat([1, -1], 4) * np.where(np.arange(64) % 2, 1, -1)[:, None]  # same mean, same deviation
    collection = collection_of(X, metric="euclidean", index="dstree", leaf_size=32)
    assert sorted((collection.rows.ids.reshape(2, 32) % 2).sum(1)) == [0, 32]
    used = dstree.halvings(collection.space)[dstree.segmentation(collection.arrays["split_state"][0])]
    assert sorted(used.tolist()) == [[0, 4], [4, 8], [8, 16], [16, 24], [24, 32]]


def test_dstree_splits_and_bounds_by_deviation_where_means_are_equal():
    X = np.tile([1.0, -1.0], 32) * np.r_[np.ones(40), np.full(40, 3)][:, None]
    X = np.vstack([X, -X])
    collection = collection_of(X, metric="euclidean", index="dstree", leaf_size=80)
    assert (collection.arrays["split_state"].sum(1) == 3).all()  # horizontal: the root's segmentation
    index, space = collection.index, collection.space
    bounds = index.boxes.gaps(*index.intervals(space.transform(X[:1])))[0, :2] / space.unit**2
    np.testing.assert_allclose(np.sort(bounds), [0, 64 * 2**2], rtol=1e-6)


@given(halved=st.lists(st.integers(-1, 2), min_size=31, max_size=31), row_shape=st.sampled_from(ROW_SHAPES))
def test_any_split_state_give_a_segmentation_that_covers_each_step_once(halved, row_shape):
    space = collection_of(np.zeros((1, *row_shape))).space
    used = dstree.halvings(space)[dstree.segmentation(np.array(halved))]
    assert sorted(step for start, stop in used for step in range(start, stop)) == list(range(space.width))


def test_isax_adds_one_bit_to_the_segment_that_parts_the_rows_best():
    words = np.array([[0b1010_0000, 0b0111_1111, 9], [0b1011_1111, 0b1000_0000, 9]], np.uint8)
    split = isax.choose_split(words, np.empty(0))
    assert (split.feature, split.threshold) == (0, 0b1011_0000)
    assert isax.choose_split(words[:, 2:], np.empty(0)) is None


@pytest.mark.parametrize("index", INDEXES)
def test_a_multivariate_dtw_model_survives_saving_and_growing(index, tmp_path):
    X, Q = np.split(series("walks", 90, (3, 19)), [80])
    X[50:] += 5  # off the old leaves
    y, how = np.arange(80) % 3, {"metric": "dtw", "radius": 2}
    ProgressiveKNNClassifier(metric="dtw", index=index, leaf_size=8).fit(X[:50], y[:50]).save(tmp_path / "model")
    load(tmp_path / "model").partial_fit(X[50:], y[50:]).save(tmp_path / "model")
    grown, Q = load(tmp_path / "model"), np.vstack([Q, Q + 5])
    np.testing.assert_array_equal(grown.kneighbors(Q)[1], naive.kneighbors(X, Q, 5, **how)[1])
    np.testing.assert_array_equal(grown.predict(Q), naive.predict(X, y, Q, 5, **how))


@pytest.mark.parametrize("index", INDEXES)
def test_boxes_of_the_wrong_size_are_refused(index):
    stored = collection_of(series("walks", 40, (19,)), index=index, leaf_size=8).stored()
    stored.arrays["index_low"] = stored.arrays["index_low"][:, 1:]
    with pytest.raises(Exception, match="index_low"):
        Collection.restore(stored)
