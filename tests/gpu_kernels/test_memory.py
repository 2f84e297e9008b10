"""What the scanner launches, moves and holds, and what it does when memory runs out."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from prosknn.cpu_kernels.codes import SPARE_TILES, TILE_ROWS, Codes, tile_starts, tile_words
from prosknn.cpu_kernels.scanner import Sketch
from prosknn.errors import DeviceError
from prosknn.gpu_kernels.residency import Budget, Reference, Residency
from prosknn.scanning import Rows
from prosknn.search import devices
from tests.cases import embeddings
from tests.gpu_kernels.rounds import after_rounds, assert_same_bits, begin, collect, scanner_on

pytestmark = pytest.mark.gpu

RNG = np.random.default_rng(0)
X, Q = RNG.normal(size=(4000, 64)).astype(np.float32), RNG.normal(size=(200, 64)).astype(np.float32)
OUT_OF_MEMORY = 2


def one_leaf_each(collection, queries, turn=0):
    return (np.arange(queries)[:, None] + turn) % collection.n_leaves == np.arange(collection.n_leaves)


def assert_scans(scanner, collection, queries, rounds, k=3):
    assert_same_bits(after_rounds(scanner, collection, queries, k, rounds), collection, queries, k, rounds)


def loaded_scanner(gpu, collection, budget=None):
    scanner = scanner_on(gpu, collection, budget)
    scanner.memory.load()
    return scanner


@pytest.mark.parametrize(("metric", "launches"), [("euclidean", [2, 2]), ("dtw", [4, 3])])
@pytest.mark.parametrize(("queries", "leaf_size"), [(1, 60), (40, 8)])
def test_a_round_is_one_upload_a_few_launches_and_one_download(standin, gpu, metric, launches, queries, leaf_size):
    collection = collect(X[:120, :8], metric=metric, leaf_size=leaf_size)
    _, scan = begin(loaded_scanner(gpu, collection), collection, Q[:queries, :8], 1)
    standin.take("uploads", "launches", "downloads")
    for turn, expected in enumerate(launches):
        scan(one_leaf_each(collection, queries, turn))
        assert standin.take("uploads", "launches", "downloads") == [1, expected, 1]


def test_a_block_of_queries_and_its_best_rows_go_up_once(standin, gpu):
    collection, k = collect(X[:400], leaf_size=100), 20
    _, scan = begin(loaded_scanner(gpu, collection), collection, Q, k)
    scan(one_leaf_each(collection, len(Q)))
    standin.take("bytes_up", "bytes_down")
    scan(one_leaf_each(collection, len(Q), turn=1))
    up, down = standin.take("bytes_up", "bytes_down")
    assert up < 32 * len(Q)
    assert down < (12 * k + 16) * len(Q)


def test_one_thread_makes_every_launch_and_copy(gpu, monkeypatch):
    collection, callers, enqueue = collect(X[:200], leaf_size=50), set(), gpu._enqueue
    monkeypatch.setattr(gpu, "_enqueue", lambda *given: (callers.add(threading.current_thread()), enqueue(*given)))
    scanner, rounds = scanner_on(gpu, collection), [one_leaf_each(collection, 5, turn) for turn in range(2)]
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda queries: assert_scans(scanner, collection, queries, rounds), np.split(Q[:80], 16)))
    assert callers == {gpu.feeder.thread}


def test_only_survivors_are_written_and_a_sketch_changes_no_answer(gpu, monkeypatch):
    from prosknn.gpu_kernels import collecting

    rows = embeddings(1204).astype(np.float32)
    collection, counts, note = collect(rows[4:], leaf_size=40), [], collecting.note_needs
    monkeypatch.setattr(collecting, "note_needs", lambda *given: (counts.append(given[2].copy()), note(*given))[1])
    centres = collection.codes.origins[None] - collection.space.transform(rows[:4]).points[:, None]
    first = (centres**2).sum(2).argmin(1)[:, None] == np.arange(collection.n_leaves)
    assert collection.sketch
    assert_scans(scanner_on(gpu, collection), collection, rows[:4], [first, ~first])
    assert 0 < counts[1].sum() < 4 * 1200 / 10


def test_survivors_that_overflow_their_room_are_scanned_again(standin, gpu):
    collection = collect(np.ones((3000, 2), np.float32), leaf_size=800)
    scanner, first = loaded_scanner(gpu, collection), one_leaf_each(collection, 2, turn=1)
    standin.take("downloads")
    assert_scans(scanner, collection, Q[:2, :2], [first, ~first])
    assert standin.count("downloads") == 3


def test_arrays_pass_intact_through_a_small_pinned_buffer(gpu, monkeypatch):
    monkeypatch.setattr("prosknn.gpu_kernels.transfer._STAGING_BYTES", 1000)
    collection = collect(X[:40], leaf_size=40)
    assert_scans(scanner_on(gpu, collection), collection, Q[:1], [np.ones((1, 1), bool)], k=40)


@pytest.mark.parametrize(
    ("memory", "residency"), [(2**21, Residency.EVERYTHING), (2**19, Residency.CODES), (2**18, Residency.NOTHING)]
)
@pytest.mark.parametrize("overstated", [0, 2**22])
def test_what_does_not_fit_stays_on_the_host_and_no_answer_changes(standin, gpu, memory, residency, overstated):
    standin.set(memory=standin.count("held_0") + memory, overstated=overstated)
    collection = collect(X, leaf_size=200)
    scanner, first = scanner_on(gpu, collection), one_leaf_each(collection, 6)
    assert_scans(scanner, collection, Q[:6], [first, ~first])
    assert scanner.memory.budget.residency == residency


def test_streaming_sends_only_the_codes_of_the_leaves_asked_for(standin, gpu):
    collection = collect(X, leaf_size=200)
    scanner = loaded_scanner(gpu, collection, Budget(Residency.NOTHING, 2**20))
    standin.take("bytes_up")
    assert_scans(scanner, collection, Q[:2], [one_leaf_each(collection, 2)])
    codes = collection.codes.tiles[: tile_starts(collection.rows.leaf_starts)[2]].nbytes
    assert codes < standin.count("bytes_up") < codes + 2**13


def test_a_launch_that_runs_out_of_memory_is_tried_again_with_half(standin, gpu):
    collection = collect(X[:20])
    scanner = scanner_on(gpu, collection, Budget(Residency.EVERYTHING, 2**20))
    standin.set(next_launch_fails=OUT_OF_MEMORY)
    assert_scans(scanner, collection, Q[:1], [np.ones((1, 1), bool)])
    assert scanner.memory.budget == (Residency.EVERYTHING, 2**19)


def test_a_full_device_is_an_error_that_leaves_the_round_undone_and_can_be_retried(standin, gpu):
    collection, wanted = collect(X[:20]), np.ones((1, 1), bool)
    best, scan = begin(scanner_on(gpu, collection), collection, Q[:1], 2)
    standin.set(memory=100)
    with pytest.raises(DeviceError, match="cuda:0 is out of memory"):
        scan(wanted)
    assert np.isinf(best.squared).all()
    standin.set(memory=2**30)
    scan(wanted)
    assert_same_bits(best, collection, Q[:1], 2, [wanted])


def test_a_dropped_model_gives_its_memory_back_to_the_driver(standin, gpu):
    devices.check_device("cuda")
    gpu.free_bytes()
    before, collection = [standin.count(name) for name in ("held_0", "held_pinned")], collect(X)
    assert_scans(devices.scanner_for(collection, "cuda"), collection, Q[:2], [one_leaf_each(collection, 2)])
    devices.scanner_for(collection, "auto")
    assert standin.count("held_0") > before[0] + X.nbytes
    del collection
    gpu.feeder.call(int)  # after what the feeder was left to do
    assert [standin.count(name) for name in ("held_0", "held_pinned")] == before


def test_a_model_of_the_size_of_imagenet_is_resident_in_4_gb(standin, gpu):
    """Its arrays are untouched zeros, and the device is idle: only sizes matter here."""
    rows, width, leaves = 1_280_000, 1280, 2500
    small = collect(np.tile(X[:20], 20))
    starts = np.linspace(0, rows, leaves + 1).astype(np.int64)

    def codes(dimensions):
        tiles = np.zeros((tile_starts(starts)[-1] + SPARE_TILES, tile_words(dimensions), TILE_ROWS), np.int32)
        return Codes(tiles, np.zeros((leaves, dimensions), np.float32), np.zeros((leaves, 2), np.float32))

    values = np.broadcast_to(np.float32(0), (rows, width))
    large = small.leaves._replace(rows=Rows(values, np.zeros((rows, 1, 2)), np.zeros(rows, np.int32), starts))
    standin.set(memory=standin.count("held_0") + 4 * 10**9 - 2**29, idle=1)  # less what a context takes
    reference = Reference(large, codes(width), width, Sketch(None, codes(64)), np.zeros(width), 1.0)
    budget = devices.gpu_scanner(gpu, reference).memory.load().budget
    assert budget.residency == Residency.CODES
    assert budget.workspace > 2**26
