"""The leaves, and the order in which a query visits them."""

import numpy as np
import pytest

from prosknn.evaluation.generators import cbf
from prosknn.index.centres import Ordering
from prosknn.scanning import EXACT
from prosknn.search.batch import Batch
from prosknn.search.loop import search
from prosknn.search.ordering import leaves_of, rows_to_reach
from prosknn.settings import Runtime
from tests import naive
from tests.compare import exact_classifier

X, Q = cbf(12_000, 1.0)[0], cbf(100, 1.0, seed=1)[0]


@pytest.fixture(scope="module")
def collection():
    return exact_classifier(X, 1, leaf_size=200)._model.collection


def test_leaves_of_noisy_rows_are_of_like_size():
    collection = exact_classifier(cbf(12_000, 3.0)[0], 1, leaf_size=200)._model.collection
    assert np.diff(collection.rows.leaf_starts).min() > 30


def test_counting_the_spread_reaches_the_neighbours_of_noisy_rows_sooner(collection):
    leaves, transformed = leaves_of(collection, naive.kneighbors(X, Q, 5)[1]), collection.space.transform(Q)
    chosen, plain = (
        np.median(rows_to_reach(collection, centres.priorities(transformed), leaves))
        for centres in (collection.centres, collection.centres_under(Ordering()))
    )
    assert chosen < 0.9 * plain


@pytest.mark.parametrize("coded", [False, True])
def test_the_priorities_is_the_distance_to_the_centre_plus_the_weighted_spread(collection, coded):
    space, rows = collection.space, collection.rows
    leaves = np.split(rows.values.astype(float), rows.leaf_starts[1:-1])
    expected = naive.distances(np.array([leaf.mean(0) for leaf in leaves]), Q) ** 2
    expected += 0.25 * np.array([leaf.var(0).sum() for leaf in leaves])
    centres = collection.centres_under(Ordering(0.25, coded))
    priorities = centres.priorities(space.transform(Q))[:, : len(leaves)]
    np.testing.assert_allclose(priorities / space.unit**2, expected, rtol=0.01 if coded else 1e-5)
    np.testing.assert_array_equal(centres.priorities(space.transform(Q[41:42]))[0, : len(leaves)], priorities[41])


def test_tight_clusters_far_apart_are_not_ordered_by_codes():
    rng = np.random.default_rng(0)
    near = rng.standard_normal((100, 128))[rng.integers(100, size=3000)] + rng.standard_normal((3000, 128)) / 4
    far = near + 1e3 * rng.standard_normal((2, 128))[rng.integers(2, size=3000)]
    chosen = [exact_classifier(rows, 1, leaf_size=60)._model.collection.ordering.coded for rows in (near, far)]
    assert chosen == [True, False]


def test_leaves_come_in_the_order_of_their_priorities(collection):
    class EveryLeaf:
        k = tracked = 1
        precisions = [EXACT] * collection.n_leaves
        moments, expected_rows = list(range(1, collection.n_leaves + 1)), 1.0

        def stops(self, state):
            keys.append(state.frontier.upcoming.copy())
            return np.full(len(state.active), state.step == collection.n_leaves - 1)

    keys = []
    search(collection, Batch(Q[:20]), EveryLeaf(), Runtime("cpu", 1))
    priorities = collection.centres.priorities(collection.space.transform(Q[:20]))[:, : collection.n_leaves]
    leaves = np.transpose(keys[:-1]) % (1 << collection.n_leaves.bit_length())
    np.testing.assert_allclose(np.take_along_axis(priorities, leaves, 1), np.sort(priorities)[:, 1:], rtol=1e-4)
