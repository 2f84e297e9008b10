"""What the scanner launches, moves and holds, and what it does when memory runs out."""

import gc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prosknn.errors import DeviceError
from prosknn.gpu_kernels.planning import Room, plan_passes
from prosknn.search import devices
from tests.gpu_kernels.rounds import after_rounds, as_pairs, assert_same_bits, begin, collect

RNG = np.random.default_rng(0)
X, Q = RNG.normal(size=(400, 5)).astype(np.float32), RNG.normal(size=(40, 5)).astype(np.float32)
ROW_BYTES = (16 + 8) * 4 + 5 * 4 + 8 + 4  # the padded point with its product columns, the values, the affine and the id


def scanner_of(collection, *budget):
    from prosknn.gpu_kernels.scanner import Budget, GpuScanner

    return GpuScanner(devices.GPUS.open(0), collection.leaves, Budget(*budget) if budget else None)


def one_leaf_each(collection, queries, turn=0):
    return (np.arange(queries)[:, None] + turn) % collection.n_leaves == np.arange(collection.n_leaves)


@pytest.mark.parametrize(
    ("metric", "kernels"), [("euclidean", ["bound_tiles", "rank"]), ("dtw", ["bound_tiles", "bound_warped", "rank"])]
)
@pytest.mark.parametrize(("queries", "leaf_size"), [(1, 60), (20, 5)])
def test_launches_per_round_do_not_grow_with_queries_or_leaves(machine, metric, kernels, queries, leaf_size):
    collection = collect(X[:60], metric=metric, leaf_size=leaf_size)
    _, scan = begin(scanner_of(collection, 2**20, True, True), collection, Q[:queries], 1)
    scan(one_leaf_each(collection, queries))
    assert machine.launches == dict.fromkeys(kernels, 1)


@pytest.mark.parametrize(
    ("bits", "environment", "filtering"),
    [(24, "0", "matmul"), (24, "1", "bound_tiles"), (11, "0", "bound_tiles"), (None, "0", "bound_tiles")],
    ids=["float32", "tf32_asked_for", "tf32_found", "no_cublas"],
)
def test_a_dense_round_is_one_product_if_that_is_precise(machine, monkeypatch, bits, environment, filtering):
    machine.product_bits = bits
    monkeypatch.setenv("CUPY_TF32", environment)
    collection = collect(X[:20], leaf_size=12)
    scanner, everything = scanner_of(collection), np.ones((32, collection.n_leaves), bool)
    after_rounds(scanner, collection, Q[:1], 1, [everything[:1]])
    machine.launches.clear()
    assert_same_bits(after_rounds(scanner, collection, Q[:32], 1, [everything]), collection, Q[:32], 1, [everything])
    assert machine.launches == {filtering: 1, "rank": 1}


def test_resident_rows_cross_the_bus_once_and_a_block_of_queries_too(machine):
    collection = collect(np.tile(X[:40], 12), leaf_size=10)
    queries, k = np.tile(Q[:4], 12), 2
    for _ in range(2):
        _, scan = begin(devices.scanner_for(collection, "cuda"), collection, queries, k)
        scan(one_leaf_each(collection, 4))
        before = machine.bytes.copy()
        scan(one_leaf_each(collection, 4, turn=1) & (np.arange(4) < 2)[:, None])
        moved = machine.bytes - before
        assert moved["down"] == 2 * k * (8 + 4)
        assert moved["up"] < queries[:2].nbytes
    assert machine.bytes["pinned"] == 40 * ((64 + 8) * 4 + 60 * 4 + 8 + 4)


def test_rows_pass_intact_through_a_small_pinned_buffer(machine, monkeypatch):
    monkeypatch.setattr("prosknn.gpu_kernels.loading._BUFFER_BYTES", 7 * ROW_BYTES)
    collection = collect(X[:40], leaf_size=40)
    rounds = [np.ones((1, 1), bool)]
    assert_same_bits(after_rounds(scanner_of(collection), collection, Q[:1], 40, rounds), collection, Q[:1], 40, rounds)
    assert {len(buffer) for buffer in machine.pinned} == {7}


def test_a_model_that_does_not_fit_streams_only_the_leaves_asked_for(machine):
    machine.memory = len(X) * ROW_BYTES // 2
    collection = collect(X, leaf_size=50)
    scanner, wanted = scanner_of(collection), one_leaf_each(collection, 2)
    assert_same_bits(after_rounds(scanner, collection, Q[:2], 3, [wanted]), collection, Q[:2], 3, [wanted])
    assert not scanner.budget.resident
    assert machine.bytes["pinned"] == collection.rows.leaf_starts[2] * ROW_BYTES


@pytest.mark.parametrize(("spare", "resident"), [(9000, True), (500, False), (-9000, False)])
def test_running_out_of_memory_shrinks_the_work_and_changes_no_answer(machine, spare, resident):
    machine.memory, machine.claimed_free = len(X) * ROW_BYTES + spare, 2**20
    collection = collect(X, leaf_size=100)
    scanner, rounds = scanner_of(collection), [np.ones((6, collection.n_leaves), bool)]
    devices.GPUS.open(0).why_no_products = "so that only the scan itself can run out"
    assert_same_bits(after_rounds(scanner, collection, Q[:6], 2, rounds), collection, Q[:6], 2, rounds)
    assert machine.refusals
    assert scanner.budget.resident == resident


@pytest.mark.parametrize("message", ["cudaErrorMemoryAllocation: out of memory", "CUDA_ERROR_OUT_OF_MEMORY: failed"])
def test_a_launch_that_runs_out_of_memory_is_retried_with_half(machine, message):
    collection = collect(X[:20])
    scanner, rounds = scanner_of(collection, 2**20, True, False), [np.ones((1, 1), bool)]
    machine.failure = RuntimeError(message)
    assert_same_bits(after_rounds(scanner, collection, Q[:1], 2, rounds), collection, Q[:1], 2, rounds)
    assert scanner.budget.workspace == 2**19


def test_a_full_device_is_an_error_that_leaves_the_round_undone_and_can_be_retried(machine):
    collection, wanted = collect(X[:20]), np.ones((1, 1), bool)
    best, scan = begin(scanner_of(collection), collection, Q[:1], 2)
    machine.memory = 100
    with pytest.raises(DeviceError, match="cuda:0 is out of memory"):
        scan(wanted)
    assert np.isinf(best.squared).all()
    machine.memory = 2**20
    scan(wanted)
    assert_same_bits(best, collection, Q[:1], 2, [wanted])


def test_memory_is_bounded_when_every_row_survives(machine):
    collection = collect(np.ones((1200, 2), np.float32), leaf_size=1200)
    best = after_rounds(scanner_of(collection, 2**13, False, False), collection, Q[:1, :2], 2, [np.ones((1, 1), bool)])
    assert best.ids.tolist() == [[0, 1]]
    assert machine.peak < 2 * 2**13


def test_few_rows_are_ranked_in_float64_even_with_no_reach_to_start_from(machine, monkeypatch):
    from prosknn.gpu_kernels import ranking

    merge, counts = ranking.merge, []
    monkeypatch.setattr(ranking, "merge", lambda *given: (counts.append(given[2]), merge(*given)))
    collection = collect(X, leaf_size=400)
    after_rounds(scanner_of(collection), collection, Q[:1], 5, [np.ones((1, 1), bool)])
    assert 5 <= sum(counts) / ranking.THREADS <= 10


def test_a_finished_block_and_a_dropped_model_give_their_memory_back(machine):
    collection = collect(X[:20])
    after_rounds(devices.scanner_for(collection, "cuda"), collection, Q[:1], 1, [np.ones((1, 1), bool)])
    gc.collect()
    assert machine.in_use == 20 * ROW_BYTES
    del collection
    gc.collect()
    assert machine.in_use == 0


@given(st.integers(0, 2**32), st.integers(1, 50), st.integers(500, 4000), st.none() | st.integers(1, 90), st.booleans())
def test_passes_hold_each_cell_once_and_keep_to_their_room(seed, slots, cells, rows, products):
    rng = np.random.default_rng(seed)
    starts = np.r_[0, rng.integers(1, 70, size=rng.integers(1, 7)).cumsum()]
    wanted = rng.random((slots, len(starts) - 1)) < rng.random()
    seen = np.zeros((slots, starts[-1]), int)
    for one in plan_passes(as_pairs(wanted), slots, starts, Room(cells, rows), products):
        held = np.concatenate([np.arange(*pair) for pair in one.ranges]) if rows else np.arange(starts[-1])
        assert one.cells <= cells
        assert len(held) <= (rows or starts[-1])
        used = np.zeros(one.cells, int)
        for first_row, count, first_cell, slot in zip(*one.spans[:4], strict=True):
            seen[slot, held[first_row : first_row + count]] += 1
            used[np.arange(first_cell, first_cell + count)] += 1
            if product := one.product_rows:
                assert divmod(first_cell, product.stop - product.start) == (slot, first_row - product.start)
        assert used.max() == 1
    np.testing.assert_array_equal(seen, np.repeat(wanted, np.diff(starts), 1))
