"""Ranking by estimates. It also runs on each forced CPU path, so it keeps to the scanner."""

import numpy as np
import pytest

from prosknn.index.building import build_collection
from prosknn.scanning import CODES, NO_ROW, Neighbours, Pairs
from prosknn.search.devices import cpu_scanner
from prosknn.settings import Runtime, Settings
from tests import naive


@pytest.mark.parametrize("k", [1, 10, 16, 17, 70])
def test_the_best_are_the_lowest_estimates_with_ties_to_the_lower_row(k):
    rng = np.random.default_rng(k)
    X = rng.normal(size=(2400, 12)).astype(np.float32)
    X[1000:1100] = X[5]
    Q, excluded = np.vstack([X[:10], X[10:25] + 0.3]), np.r_[np.arange(5), [NO_ROW] * 20]
    collection = build_collection(X, Settings(leaf_size=2000), rng, Runtime("cpu", 1))  # leaves of several strips
    space, leaves = collection.space, collection.n_leaves
    queries = space.queries(space.transform(Q), excluded)._replace(precision=CODES, stretch=1.0, slack=np.zeros(len(Q)))
    pairs = Pairs(np.arange(leaves + 1) * len(Q), np.tile(np.arange(len(Q), dtype=np.int32), leaves))
    best, every = Neighbours.empty(len(Q), k), Neighbours.empty(len(Q), len(X))
    for found in (best, every):
        cpu_scanner(collection).start(queries, found)(pairs)
    table = naive.distances(X, Q) ** 2
    for q, (estimates, ids) in enumerate(zip(*every, strict=True)):
        estimates, ids = estimates[ids != NO_ROW], ids[ids != NO_ROW]
        assert sorted(ids) == [row for row in range(len(X)) if row != excluded[q]]
        np.testing.assert_allclose(estimates / space.unit**2, table[q, ids], atol=0.6)
        lowest = np.lexsort((ids, estimates))[:k]
        assert (best.ids[q].tolist(), best.squared[q].tolist()) == (ids[lowest].tolist(), estimates[lowest].tolist())
