"""A sketch saves work on far leaves and changes no answer. Its exactness on every CPU path is in test_exactness.py."""

import numpy as np
import pytest

from prosknn import ProgressiveKNNClassifier, ProsknnError, load
from prosknn.cpu_kernels import scanner
from prosknn.cpu_kernels.code_filter import STRIP_ROWS
from prosknn.scanning import Neighbours, Pairs
from prosknn.storage import directory
from tests import naive
from tests.cases import embeddings
from tests.compare import exact_classifier

X, Q = np.split(embeddings(1240).astype(np.float32), [1200])


@pytest.fixture(scope="module")
def fitted():
    return ProgressiveKNNClassifier(3, leaf_size=80, random_state=0).fit(X, X[:, 0] > 0)


def scan_every_leaf(collection, queries, best, monkeypatch):
    """One round of all pairs. Returns how many rows of each pair the sketch dealt with."""
    scan, progress = scanner._scan, []

    def recorded(*arguments):
        scan(*arguments)
        progress.append(arguments[-2].copy())

    monkeypatch.setattr(scanner, "_scan", recorded)
    space, leaves, size = collection.space, collection.n_leaves, len(queries)
    pairs = Pairs(np.arange(leaves + 1) * size, np.tile(np.arange(size, dtype=np.int32), leaves))
    on_cpu = scanner.CodeScanner(collection.leaves, collection.codes, space.dimensions, collection.sketch)
    on_cpu.start(space.queries(space.transform(queries)), best)(pairs)
    return progress[0].reshape(leaves, size) if len(progress) == 2 else None


def test_noise_gets_no_sketch():
    noise = np.random.default_rng(0).standard_normal(X.shape)
    assert not exact_classifier(noise, 3)._model.collection.space.sketched


def test_the_sketch_settles_most_leaves_once_the_reach_is_known(fitted, monkeypatch):
    collection, best = fitted._model.collection, Neighbours.empty(len(Q), 3)
    distances, rows = naive.kneighbors(X, Q, 4)
    best.squared[:], best.ids[:] = distances[:, 3:] ** 2, len(X)  # stand-ins, just beyond the third neighbour
    done = scan_every_leaf(collection, Q, best, monkeypatch)
    np.testing.assert_array_equal(best.ids, rows[:, :3])
    assert (done == np.diff(collection.rows.leaf_starts)[:, None]).mean() > 0.8


def test_a_leaf_that_the_sketch_gives_up_halfway_offers_no_row_twice(monkeypatch):
    # Each query's first strip holds one near row, and its second holds more than a sketch will rank.
    data = embeddings(STRIP_ROWS + 1800).astype(np.float32)
    near = np.r_[5, STRIP_ROWS + 10 : STRIP_ROWS + 70]
    data[near] = data[0] * 3 + np.random.default_rng(1).standard_normal((len(near), data.shape[1]))
    query = data[5:6].copy()
    collection, best = exact_classifier(data, 3, leaf_size=len(data))._model.collection, Neighbours.empty(1, 3)
    distances, rows = naive.kneighbors(data, query, 4)
    best.squared[:], best.ids[:] = distances[:, 3:] ** 2, len(data)
    monkeypatch.setattr(scanner, "FAR_ROUND", 1)
    assert scan_every_leaf(collection, query, best, monkeypatch).tolist() == [[STRIP_ROWS]]
    np.testing.assert_array_equal(best.ids, rows[:, :3])


def test_added_rows_join_the_sketch():
    classifier = exact_classifier(X[:900], 3, leaf_size=80).partial_fit(X[900:], np.zeros(300, int))
    assert classifier._model.collection.space.sketched
    np.testing.assert_array_equal(classifier.kneighbors(Q)[1], naive.kneighbors(X, Q, 3)[1])


@pytest.mark.parametrize("name", ["sketch_tiles", "sketch_origins", "sketch_margins"])
def test_a_short_sketch_is_refused(fitted, tmp_path, name):
    stored = fitted._model.stored()
    stored.arrays[name] = stored.arrays[name][:-1]
    directory.write(tmp_path / "model", stored)
    with pytest.raises(ProsknnError, match=name):
        load(tmp_path / "model")
