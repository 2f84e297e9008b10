"""A step that fails on one worker is tried on another before its job fails."""

import resource
from contextlib import contextmanager

from tests.workers.cluster import PATIENCE, body

STEPS = 'prosknn_failures_total{kind="step"}'


@contextmanager
def unable_to_write(worker):
    (child,) = worker.children()
    limits = resource.prlimit(child, resource.RLIMIT_FSIZE)
    resource.prlimit(child, resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.prlimit(child, resource.RLIMIT_FSIZE, limits)


def test_a_worker_that_cannot_write_fails_no_job_and_rejects_no_message(cluster):
    _, broken = cluster.scale(2)
    cluster.fill_inbox()
    with unable_to_write(broken), cluster.events() as next_event:
        jobs = [cluster.submit_small() for _ in range(8)]
        large = cluster.submit("beside a broken worker")
        for number in range(3):
            cluster.send(body(f"sent beside a broken worker {number}"))
        for job in jobs:
            cluster.client.results(job, timeout=PATIENCE)
        cluster.assert_finishes_undisturbed(large)
        assert [next_event(f"sent beside a broken worker {number}")["state"] for number in range(3)] == ["done"] * 3


def test_a_step_that_fails_on_every_worker_fails_its_job_after_one_try_on_each(cluster):
    workers = cluster.scale(2)
    before = [worker.metrics()[STEPS] for worker in workers]
    cluster.faults.set("everywhere", "plan", "memory")
    assert "out of memory" in cluster.wait_for_end(cluster.submit_small("everywhere")).error
    assert sorted(cluster.faults.visits("everywhere", "plan")) == sorted(w.children()[0] for w in workers)
    assert [worker.metrics()[STEPS] for worker in workers] == [count + 1 for count in before]
