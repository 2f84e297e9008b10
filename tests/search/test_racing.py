"""`auto`, with CPU scanners that play a quick, a stuck and a failing GPU."""

import threading
import warnings

import numpy as np
import pytest

from prosknn.errors import DeviceError, FatalDeviceError
from prosknn.search import racing
from prosknn.search.devices import cpu_scanner
from tests.gpu_kernels.rounds import assert_same_bits, begin, collect

X = np.random.default_rng(0).normal(size=(600, 6)).astype(np.float32)
Q = X[:20] + 0.5
COSTLY = 100, 1e6  # a leaf's rows and their cost, such that every round is raced, a few pairs at a time


class Hooked:
    """A CPU scanner that counts its pairs, and calls a function before and after each scan."""

    def __init__(self, collection, before=int, after=int):
        self.scanner, self.before, self.after, self.pairs = cpu_scanner(collection), before, after, 0

    def start(self, queries, best):
        scan = self.scanner.start(queries, best)

        def hooked(pairs):
            self.before()
            scan(pairs)
            self.pairs += len(pairs.queries)
            self.after()

        return hooked


@pytest.fixture(params=["euclidean", "dtw"])
def collection(request):
    return collect(X, leaf_size=40, metric=request.param)


def scan_all(scanner, collection):
    turns = np.random.default_rng(1).integers(3, size=(len(Q), collection.n_leaves))
    best, scan = begin(scanner, collection, Q, 4)
    for turn in range(3):
        scan(turns == turn)
    assert_same_bits(best, collection, Q, 4, [turns >= 0])
    return turns.size


def started(cpu, gpu):
    scanner = racing.RacingScanner(cpu, lambda: gpu, *COSTLY)
    scanner.start_gpu().join()
    return scanner


def others_to_end(known):
    for thread in set(threading.enumerate()) - known:
        thread.join()


def test_a_quick_gpu_spares_the_cpu_nearly_all_of_each_round(collection):
    known = set(threading.enumerate())
    cpu, gpu = Hooked(collection, after=lambda: others_to_end(known)), Hooked(collection)
    assert scan_all(started(cpu, gpu), collection) == gpu.pairs
    assert cpu.pairs <= 3


def test_a_stuck_gpu_is_never_waited_for_and_is_then_rested(collection, monkeypatch):
    monkeypatch.setattr(racing, "_REST", 1e6)
    known, freed = set(threading.enumerate()), threading.Event()
    cpu, gpu = Hooked(collection), Hooked(collection, before=freed.wait)
    scanner = started(cpu, gpu)
    assert scan_all(scanner, collection) == cpu.pairs
    freed.set()
    others_to_end(known)
    late = gpu.pairs
    scan_all(scanner, collection)
    others_to_end(known)
    assert 0 < late == gpu.pairs


def test_the_gpu_starts_only_once_the_cpu_has_scanned_for_a_while(collection, monkeypatch):
    starts = []
    scanner = racing.RacingScanner(cpu_scanner(collection), lambda: starts.append(1), *COSTLY)
    monkeypatch.setattr(racing, "_START_SECONDS", 1000)
    scan_all(scanner, collection)
    assert not starts
    monkeypatch.setattr(racing, "_START_SECONDS", 0)
    known = set(threading.enumerate())
    scan_all(scanner, collection)
    others_to_end(known)
    assert starts == [1]


@pytest.mark.parametrize("error", [DeviceError("it broke"), MemoryError("it broke"), FatalDeviceError("it broke")])
def test_after_a_failure_the_cpu_goes_on_alone_with_one_warning(collection, error):
    def fail():
        raise error

    known = set(threading.enumerate())
    scanner = started(Hooked(collection, after=lambda: others_to_end(known)), Hooked(collection, after=fail))
    with pytest.warns(RuntimeWarning, match="Scanning on the CPU.*it broke"):  # noqa: PT031
        if isinstance(error, FatalDeviceError):
            with pytest.raises(FatalDeviceError):
                scan_all(scanner, collection)
        scan_all(scanner, collection)
    with warnings.catch_warnings(action="error"):
        scan_all(scanner, collection)
