"""What every scanner must do. `make test` runs the CPU's, and `make test-gpu` the GPU's."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from prosknn.gpu_kernels.residency import Budget, Residency
from prosknn.scanning import CODES, NO_ROW, SKETCH, Neighbours
from prosknn.search import devices
from prosknn.search.exact import as_distances
from tests import naive
from tests.cases import embeddings
from tests.gpu_kernels.rounds import after_rounds, as_pairs, assert_same_bits, begin, collect, estimating, scanner_on


class Case(NamedTuple):
    X: np.ndarray
    Q: np.ndarray
    k: int
    settings: dict
    excluded: np.ndarray | None = None
    rounds: int = 2


@cache
def cases():
    rng = np.random.default_rng(7)

    def noise(rows, queries, *shape, dtype=np.float32):
        return [rng.normal(size=(count, *shape)).astype(dtype) for count in (rows, queries)]

    def walks(*sizes, **options):
        return [part.cumsum(-1) for part in noise(*sizes, **options)]

    def whole(*sizes):
        return [np.round(part) for part in noise(*sizes)]

    def flat_rows(X, Q, value=0):
        X[[3, 17]], Q[0] = value, value
        return X, Q

    def wild(X, Q):
        X[5] *= 1e30
        X[9, 0], Q[0] = -1e25, X[5]
        return X, Q

    def own(X, count):
        return X, X[:count]

    def sloped(rows):
        return rng.normal(size=(rows, 3)) @ basis + 1e-3 * rng.normal(size=(rows, 64))

    basis, copies = rng.normal(size=(3, 64)), np.tile(np.float32([[1, 2, 3], [1, 2, 5]]), (290, 1))
    axes = np.eye(6, dtype=np.float32)[rng.integers(6, size=30)] * rng.integers(1, 4, size=(30, 1))
    apart = np.float32(3000) * (np.arange(60) % 2)[:, None].astype(np.float32)
    dtw, cosine = {"metric": "dtw", "leaf_size": 20}, {"metric": "cosine", "leaf_size": 16}
    return {
        "ragged_tiles": Case(*noise(131, 17, 17), 3, {"leaf_size": 131}, rounds=1),
        "many_leaves": Case(*noise(50, 4, 18, dtype=np.float64), 4, {"leaf_size": 9}, rounds=3),
        "one_row": Case(*noise(1, 1, 1), 1, {}),
        "one_column": Case(*noise(40, 3, 1), 2, {"leaf_size": 8}),
        "k_above_a_leaf": Case(*noise(150, 2, 4), 140, {"leaf_size": 30}),
        "long_leaf": Case(*noise(4200, 2, 3), 5, {"leaf_size": 4200}),
        "several_segments": Case(*noise(60, 27, 277), 3, {"leaf_size": 35}),
        "sketched": Case(*np.split(embeddings(1206).astype(np.float32), [1200]), 3, {"leaf_size": 40}),
        "overflowing_copies": Case(np.ones((3000, 2), np.float32), noise(0, 3, 2)[1], 2, {"leaf_size": 800}),
        "more_queries_than_a_tile": Case(*noise(70, 33, 5), 2, {"leaf_size": 30}, rounds=1),
        "far_from_origin": Case(*own(noise(60, 0, 3)[0] / 64 + apart, 32), 2, {"leaf_size": 40}, rounds=1),
        "ties": Case(*whole(80, 4, 3), 6, {"leaf_size": 16}),
        "copies": Case(copies, np.float32([[1, 2, 3], [1, 2, 4]]), 3, {"leaf_size": 600}),
        "left_out": Case(*own(whole(50, 0, 2)[0], 5), 3, {"leaf_size": 12}, np.arange(5)),
        "all_but_the_left_out": Case(*own(noise(9, 0, 2)[0], 2), 9, {"leaf_size": 4}, np.arange(2)),
        "offset": Case(*(part + 1e9 for part in noise(50, 3, 7, dtype=np.float64)), 3, {"leaf_size": 16}),
        "tiny": Case(*(part * 1e-120 for part in noise(30, 2, 4, dtype=np.float64)), 3, {"leaf_size": 16}),
        "wild_rows": Case(*wild(*noise(40, 3, 6)), 1, {"leaf_size": 16}),
        "projected": Case(sloped(140), sloped(3), 3, {"leaf_size": 50}),
        "znorm_channels": Case(*walks(40, 3, 3, 19), 3, {"znorm": True, "leaf_size": 16}),
        "cosine": Case(*flat_rows(*noise(40, 4, 18)), 25, cosine),
        "cosine_orthogonal": Case(*own(axes, 3), 12, cosine),
        "dtw": Case(*walks(50, 3, 19), 3, dtw | {"window": 3}, rounds=3),
        "dtw_ragged_tiles": Case(*walks(67, 35, 3), 1, dtw | {"window": 1, "leaf_size": 67}, rounds=1),
        "dtw_long_leaf": Case(*walks(530, 1, 3), 2, dtw | {"window": 1, "leaf_size": 530}),
        "dtw_no_warping": Case(*walks(30, 2, 7), 2, dtw | {"window": 0}),
        "dtw_no_band": Case(*walks(30, 2, 7, dtype=np.float64), 25, dtw | {"window": 1.0}),
        "dtw_band_for_few_threads": Case(*walks(70, 2, 100), 40, dtw | {"window": 1.0, "leaf_size": 70}),
        "dtw_one_step": Case(*noise(30, 2, 1), 2, dtw),
        "dtw_channels": Case(*walks(40, 3, 3, 7), 3, dtw | {"window": 2}),
        "dtw_znorm_channels": Case(*walks(40, 2, 2, 9), 3, dtw | {"window": 2, "znorm": True}),
        "dtw_ties_left_out": Case(*own(whole(60, 0, 4)[0], 3), 5, dtw | {"window": 1}, np.arange(3)),
        "dtw_offset": Case(*(part + 1e9 for part in walks(30, 2, 6, dtype=np.float64)), 2, dtw | {"window": 2}),
        "dtw_wild_rows": Case(*wild(*noise(30, 3, 6)), 1, dtw | {"window": 2}),
    }


@cache
def collection_of(name):
    return collect(cases()[name].X, **cases()[name].settings)


# So little room that leaves, rounds and blocks of queries are all cut up.
BUDGETS = {"ranked_on_host": Budget(Residency.CODES, 2**13), "streamed": Budget(Residency.NOTHING, 2**13)}
ON_GPU = ["resident", "newer_reversed", "no_tensor_cores", *BUDGETS]


@pytest.fixture(params=["cpu", *(pytest.param(name, marks=pytest.mark.gpu) for name in ON_GPU)])
def new_scanner(request, monkeypatch):
    if request.param == "cpu":
        return devices.cpu_scanner
    device = request.getfixturevalue("newer_gpu_reversed" if request.param == "newer_reversed" else "gpu")
    if request.param == "no_tensor_cores":
        monkeypatch.setattr(device, "tensor_cores", False)

    def on_gpu(collection):
        budget = BUDGETS.get(request.param)
        if budget and budget.residency == Residency.CODES and collection.space.metric == "dtw":  # which has none
            budget = budget._replace(residency=Residency.EVERYTHING)
        return scanner_on(device, collection, budget)

    return on_gpu


def deal(case, collection):
    """Each (query, leaf) pair in one of the case's rounds."""
    turns = np.random.default_rng(1).integers(case.rounds, size=(len(case.Q), collection.n_leaves))
    return [turns == turn for turn in range(case.rounds)]


def assert_nearest(best, case, collection, scanned):
    space, rows = collection.space, collection.rows
    table = naive.distances(case.X, case.Q, space.metric, space.znorm, space.radius)
    table[:, rows.ids] = np.where(np.repeat(scanned, np.diff(rows.leaf_starts), 1), table[:, rows.ids], np.inf)
    if case.excluded is not None:
        table[np.arange(len(table)), case.excluded] = np.inf
    ids = np.argsort(table, axis=1, kind="stable")[:, : case.k]
    distances = np.take_along_axis(table, ids, 1)
    np.testing.assert_array_equal(best.ids, np.where(distances == np.inf, NO_ROW, ids))
    found = as_distances(best.squared, space.metric)
    np.testing.assert_allclose(found, distances, rtol=1e-10, atol=1e-14 if space.metric == "cosine" else 0)


@pytest.mark.parametrize("name", cases())
def test_each_round_leaves_the_nearest_of_the_rows_scanned(new_scanner, name):
    case, collection = cases()[name], collection_of(name)
    rounds = deal(case, collection)
    best, scan = begin(new_scanner(collection), collection, case.Q, case.k, case.excluded)
    for done, wanted in enumerate(rounds, 1):
        scan(wanted)
        assert_nearest(best, case, collection, np.any(rounds[:done], 0))
    # However the pairs were dealt, and on whatever device.
    assert_same_bits(best, collection, case.Q, case.k, [np.any(rounds, 0)], case.excluded)


@pytest.mark.parametrize("name", ["ties", "dtw_channels"])
def test_a_round_with_no_pairs_changes_nothing(new_scanner, name):
    case, collection = cases()[name], collection_of(name)
    some = deal(case, collection)[0]
    best = after_rounds(new_scanner(collection), collection, case.Q, case.k, [some & False, some, some & False])
    assert_nearest(best, case, collection, some)


@pytest.mark.parametrize("name", ["ties", "dtw_channels"])
def test_threads_may_run_blocks_at_once(new_scanner, name):
    case, collection = cases()[name], collection_of(name)
    scanner, rounds = new_scanner(collection), deal(case, collection)

    def run(q):
        return after_rounds(scanner, collection, case.Q[q : q + 1], case.k, [wanted[q : q + 1] for wanted in rounds])

    with ThreadPoolExecutor(len(case.Q)) as threads:
        for q, best in enumerate(threads.map(run, range(len(case.Q)))):
            assert_nearest(best, case._replace(Q=case.Q[q : q + 1]), collection, np.any(rounds, 0)[q : q + 1])


@pytest.mark.parametrize("name", ["many_leaves", "dtw"])
def test_the_caller_may_change_the_best_rows_between_rounds(new_scanner, name):
    case, collection = cases()[name], collection_of(name)
    first, second, third = deal(case, collection)
    best, scan = begin(new_scanner(collection), collection, case.Q, case.k)
    scan(first)
    best.squared[:], best.ids[:] = after_rounds(
        devices.cpu_scanner(collection), collection, case.Q, case.k, [first | second]
    )
    scan(third)
    assert_nearest(best, case, collection, first | second | third)


@pytest.mark.parametrize("name", ["left_out", "dtw_ties_left_out"])
def test_copies_of_a_query_can_be_left_out(new_scanner, name):
    case, collection = cases()[name], collection_of(name)
    space, best = collection.space, Neighbours.empty(len(case.Q), case.k)
    scan = new_scanner(collection).start(space.queries(space.transform(case.Q))._replace(without_copies=True), best)
    for wanted in deal(case, collection):
        scan(as_pairs(wanted))
    table = naive.distances(case.X, case.Q, space.metric, space.znorm, space.radius)
    assert (table == 0).sum() > len(case.Q)
    np.testing.assert_array_equal(best.ids, np.argsort(np.where(table, table, np.inf), 1, kind="stable")[:, : case.k])


@pytest.mark.parametrize("without_copies", [False, True])
@pytest.mark.parametrize(
    ("name", "precision"),
    [("sketched", SKETCH)]
    + [(name, CODES) for name in ("sketched", "several_segments", "projected", "left_out", "cosine", "wild_rows")],
)
def test_a_coarse_look_gives_the_same_estimates_on_every_device(new_scanner, name, precision, without_copies):
    case, collection = cases()[name], collection_of(name)
    queries = estimating(collection, case.Q, precision, case.excluded)._replace(without_copies=without_copies)
    found, expected = (Neighbours.empty(len(case.Q), case.k) for _ in range(2))
    scan = new_scanner(collection).start(queries, found)
    for wanted in (rounds := deal(case, collection)):
        scan(as_pairs(wanted))
    devices.cpu_scanner(collection).start(queries, expected)(as_pairs(np.any(rounds, 0)))
    assert (expected.ids != NO_ROW).all()
    np.testing.assert_array_equal(found.ids, expected.ids)
    np.testing.assert_array_equal(found.squared, expected.squared)


def test_the_cases_reach_the_forms_that_they_are_named_for():
    assert collection_of("projected").space.projected
    assert collection_of("sketched").space.sketched
    assert collection_of("several_segments").space.dimensions == 277
    assert collection_of("long_leaf").n_leaves == collection_of("dtw_long_leaf").n_leaves == 1
    assert np.diff(collection_of("k_above_a_leaf").rows.leaf_starts).max() < cases()["k_above_a_leaf"].k
