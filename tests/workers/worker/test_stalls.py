"""A step that makes no progress is killed and delivered again. One that is only slow is left alone."""

import os
import signal
import time

import pytest

from tests.workers.cluster import CHUNKS, PATIENCE, body
from tests.workers.rabbit import wait_until

STALL_SECONDS = 2
STALLS = 'prosknn_failures_total{kind="stall"}'


@pytest.fixture
def worker(cluster):
    """The last test ends it."""
    if not any("--stall-timeout" in worker.process.args for worker in cluster.workers):
        cluster.scale(0)
        cluster.add_worker(options=("--stall-timeout", str(STALL_SECONDS)))
    return cluster.scale(1)[0]


def test_a_child_that_is_stopped_while_idle_is_replaced_when_a_message_comes(cluster, worker):
    cluster.fill_inbox()
    os.kill(worker.children()[0], signal.SIGSTOP)
    with cluster.events() as next_event:
        cluster.send(body("for a stopped child"))
        assert next_event("for a stopped child")["state"] == "done"


def test_a_chunk_that_computes_for_several_timeouts_is_not_killed(cluster, worker):
    cluster.faults.set("slow", 0, "compute")
    job = cluster.submit_small("slow")
    child = cluster.faults.wait_for_visit("slow", 0)
    time.sleep(2.5 * STALL_SECONDS)
    cluster.faults.clear("slow", 0)
    cluster.client.results(job, timeout=PATIENCE)
    assert cluster.faults.visits("slow", 0) == [child]


def test_a_child_whose_read_blocks_is_killed_and_its_chunk_is_delivered_again(cluster, worker):
    job, child = cluster.submit_and_hold("blocked", 2)
    rule = cluster.store / "jobs" / job / "plan" / "rule"
    saved, stalls = rule.rename(rule.with_name("saved")), worker.metrics().get(STALLS)
    os.mkfifo(rule)
    cluster.faults.clear("blocked", 2)
    try:
        wait_until(lambda: child not in worker.children(), "the child to be killed")
    finally:
        saved.replace(rule)
    cluster.assert_finishes_undisturbed(job)
    assert worker.metrics()[STALLS] == stalls + 1
    assert "made no progress" in (rule.parents[1] / "crash").read_text()  # the cause, had it kept stalling


def test_a_child_that_finishes_while_its_parent_stands_still_is_not_killed(cluster, worker):
    job, child = cluster.submit_and_hold("parent paused", CHUNKS - 1)
    worker.process.send_signal(signal.SIGSTOP)
    cluster.faults.clear("parent paused", CHUNKS - 1)
    time.sleep(1.5 * STALL_SECONDS)
    worker.process.send_signal(signal.SIGCONT)
    cluster.assert_finishes_undisturbed(job)
    cluster.client.results(cluster.submit_small(), timeout=PATIENCE)
    assert worker.children() == [child]


def test_sigterm_ends_a_worker_whose_child_hangs(cluster, worker):
    job, child = cluster.submit_and_hold("hung at the end", 2)
    os.kill(child, signal.SIGSTOP)
    cluster.faults.clear("hung at the end", 2)
    worker.process.terminate()
    assert worker.process.wait(PATIENCE) == 0
    cluster.scale(1)
    cluster.assert_finishes_undisturbed(job)
