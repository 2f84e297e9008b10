"""Faults put in on purpose, to show that the other tests would notice them."""

import numpy as np
import pytest

from prosknn.errors import FatalDeviceError
from prosknn.search import devices
from tests.gpu_kernels.rounds import after_rounds, assert_same_bits, collect, scanner_on

pytestmark = pytest.mark.gpu

X = np.random.default_rng(0).normal(size=(300, 20)).astype(np.float32)


def assert_conforms(device):
    collection = collect(X, leaf_size=100)
    first = np.tile(np.arange(collection.n_leaves) == 0, (30, 1))
    best = after_rounds(scanner_on(device, collection), collection, X[:30] + 1, 3, [first, ~first])
    assert_same_bits(best, collection, X[:30] + 1, 3, [first, ~first])


def mutate(monkeypatch, old, new):
    from prosknn.gpu_kernels import compiling

    source = compiling.code_scan_source()
    assert source.count(old) == 1
    monkeypatch.setattr(compiling, "code_scan_source", lambda: source.replace(old, new))


def test_with_no_fault_the_check_passes(gpu):
    assert_conforms(gpu)


def test_a_missing_barrier_is_a_race(unopened, monkeypatch):
    mutate(monkeypatch, "__syncthreads();  // every warp reads every fragment", "")
    with pytest.raises(FatalDeviceError):
        assert_conforms(devices.GPUS.open(0))
    assert "race" in unopened.take_fault()


def test_a_missing_wait_leaves_stale_results(unopened, monkeypatch):
    from prosknn.gpu_kernels.feeder import Feeder

    device, collection = devices.GPUS.open(0), collect(X)
    scanner, everything = scanner_on(device, collection), [np.ones((2, 1), bool)]
    scanner.memory.load()
    unfinished = []

    def reply_at_once(feeder, running):
        unfinished.append(running)
        running.job.reply.put((None, None))
        return True

    monkeypatch.setattr(Feeder, "_ended", reply_at_once)
    with pytest.raises(AssertionError):
        assert_same_bits(after_rounds(scanner, collection, X[:2], 3, everything), collection, X[:2], 3, everything)
    assert not unopened.take_fault()  # which lets the work end while its memory is still there


def test_a_wrong_fragment_index_is_noticed_and_the_device_goes_on_without_tensor_cores(unopened, monkeypatch):
    mutate(monkeypatch, "theirs = queries[lane];", "theirs = queries[lane ^ 4];")
    with pytest.raises(AssertionError):
        assert_conforms(devices.GPUS.open(0))
    device = devices.GPUS.checked(0)
    assert not device.tensor_cores
    assert_conforms(device)
