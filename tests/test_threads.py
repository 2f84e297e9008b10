"""Brief work is pinned to cores only while it runs."""

import os
import threading

import pytest

from prosknn.settings import Runtime
from prosknn.threads import for_blocks

CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
pytestmark = pytest.mark.skipif(len(CORES) < 2, reason="needs Linux's affinity masks, and two cores")


def masks_seen(threads, brief):
    together, in_work, in_progress = threading.Barrier(threads, timeout=30), [], []

    def work(block):
        together.wait()
        in_work.append(os.sched_getaffinity(0))

    runtime = Runtime(n_jobs=threads, progress=lambda *_: in_progress.append(os.sched_getaffinity(0)))
    for_blocks(work, threads, 1, runtime, "Working", brief)
    assert in_progress == [CORES] * (threads + 1)
    return in_work


def test_brief_work_on_every_core_gets_a_core_for_each_thread():
    assert sorted(map(tuple, masks_seen(len(CORES), True))) == [(core,) for core in sorted(CORES)]


@pytest.mark.parametrize(("threads", "brief"), [(len(CORES), False), (1, True), (len(CORES) + 1, True)])
def test_other_work_is_left_to_the_system(threads, brief):
    assert masks_seen(threads, brief) == [CORES] * threads


def test_a_failure_leaves_the_caller_its_cores():
    together = threading.Barrier(len(CORES), timeout=30)
    with pytest.raises(ZeroDivisionError):
        for_blocks(lambda block: together.wait() / 0, len(CORES), 1, Runtime(), brief=True)
    assert os.sched_getaffinity(0) == CORES


def test_a_system_that_refuses_to_pin_still_does_the_work(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "sched_setaffinity", refuse)
    assert masks_seen(len(CORES), True) == [CORES] * len(CORES)
