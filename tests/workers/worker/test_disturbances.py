"""Whatever dies on the way, a job ends with every row once, equal to an undisturbed run with the same seed."""

import os
import signal
import time

import pytest

from prosknn.workers.queue import dispatch, topology
from prosknn.workers.queue.address import Address
from prosknn.workers.queue.broker import Broker
from prosknn.workers.steps import submission
from prosknn.workers.store.root import Store, job_id_for
from tests.workers.cluster import CHUNK_ROWS, CHUNKS, PATIENCE, SEED
from tests.workers.rabbit import group_members, wait_until


def test_workers_share_a_job_and_label_each_chunk_once(cluster):
    cluster.scale(2)
    job, holder = cluster.submit_and_hold("shared", 3)
    wait_until(lambda: cluster.client.status(job).rows_done == len(cluster.batch.queries) - CHUNK_ROWS, "the rest")
    assert cluster.client.status(job).state == "running"
    cluster.faults.clear("shared", 3)
    cluster.assert_finishes_undisturbed(job)
    assert len(cluster.faults.visits("shared", "plan")) == 1
    assert [len(cluster.faults.visits("shared", chunk)) for chunk in range(CHUNKS)] == [1] * CHUNKS
    assert cluster.faults.visits("shared", 4) != [holder]
    assert f"job={job} chunk=3 rows={CHUNK_ROWS}" in cluster.logs()


@pytest.mark.parametrize("slower", ["copying", "certifying"])
def test_a_large_batch_is_certified_once_while_it_is_copied(cluster, monkeypatch, slower):
    cluster.scale(2)
    write_inputs, key = submission.write_inputs, f"{slower} is slower"

    def write_later(draft, *arguments):
        cluster.faults.wait_for_visit(key, "draft")
        if slower == "copying":
            wait_until((draft / "plan").exists, "the draft to be certified")
        write_inputs(draft, *arguments)

    monkeypatch.setattr(submission, "HEAD_START_BYTES", 0)
    monkeypatch.setattr(submission, "write_inputs", write_later)
    cluster.faults.set(key, "draft", "hold" if slower == "certifying" else "")
    job = cluster.submit(key)
    cluster.faults.clear(key, "draft")
    cluster.assert_finishes_undisturbed(job)
    assert (len(cluster.faults.visits(key, "draft")), cluster.faults.visits(key, "plan")) == (1, [])
    assert f"job={job} has no message" not in cluster.logs()


def test_a_whole_worker_killed_mid_chunk_loses_nothing(cluster):
    workers = cluster.scale(2)
    job, child = cluster.submit_and_hold("whole", 3)
    next(worker for worker in workers if child in worker.children()).kill()
    cluster.faults.clear("whole", 3)
    cluster.assert_finishes_undisturbed(job)
    assert len(cluster.faults.visits("whole", 3)) == 2
    assert f"job={job} has no message" not in cluster.logs()  # the broker gave the chunk back, not a sweep


def test_a_child_killed_mid_chunk_is_replaced_and_loses_nothing(cluster):
    (worker,) = cluster.scale(1)
    job, child = cluster.submit_and_hold("child", 3)
    os.kill(child, signal.SIGKILL)
    cluster.faults.clear("child", 3)
    cluster.assert_finishes_undisturbed(job)
    assert cluster.faults.visits("child", 3) == [child, *worker.children()]
    assert f"job={job} chunk=3 the child ended with signal 9" in cluster.logs()


def test_a_fatal_device_error_ends_the_child_and_its_chunk_is_redelivered(cluster):
    (worker,) = cluster.scale(1)
    cluster.faults.set("device", 2, "device")
    job = cluster.submit("device")
    cluster.assert_finishes_undisturbed(job)
    assert "illegal memory access" in Store(cluster.store).job(job).last_crash()  # the cause, had it kept failing
    first, second = cluster.faults.visits("device", 2)
    assert first != second
    assert worker.children() == [second]


def test_a_broker_killed_and_restarted_mid_job_loses_nothing(cluster):
    (worker,) = cluster.scale(1)
    job, _ = cluster.submit_and_hold("broker", 3)
    cluster.rabbit.kill()
    try:
        wait_until(lambda: worker.metrics()["prosknn_broker_connected"] == 0, "the worker to notice")
        cluster.faults.clear("broker", 3)
    finally:
        cluster.rabbit.start()
    cluster.assert_finishes_undisturbed(job)
    wait_until(lambda: worker.metrics()["prosknn_broker_connected"] == 1, "the worker to reconnect")
    since = worker.log.read_text().partition(f"job={job}")[2]
    assert not [alarm for alarm in ("Traceback", "CRITICAL", "Deprecation") if alarm in since]


def test_the_job_of_a_submitter_killed_before_publishing_is_found_by_the_workers(cluster):
    cluster.scale(1)
    batch, options = cluster.batch, ("--seed", SEED, "--key", "unsent", "--store", cluster.store)
    submitter = cluster.faults.start(
        "submit", batch.model, batch.queries_file, *options, PROSKNN_BROKER=cluster.rabbit.url, DIE_BEFORE_PUBLISHING=1
    )
    submitter.communicate(timeout=PATIENCE)
    assert submitter.returncode == -signal.SIGKILL
    cluster.assert_finishes_undisturbed(job_id_for("unsent"))


def test_a_purged_queue_is_refilled_from_the_store(cluster):
    cluster.scale(1)
    job, _ = cluster.submit_and_hold("purged", 3)
    unstarted = cluster.submit("purged too")
    with cluster.channel() as channel:
        assert channel.queue_purge(topology.WORK.name) >= 2
    cluster.faults.clear("purged", 3)
    for each in (job, unstarted):
        cluster.assert_finishes_undisturbed(each)
        assert f"job={each} has no message" in cluster.logs()


def test_a_deleted_queue_is_declared_again(cluster):
    cluster.scale(1)
    job, _ = cluster.submit_and_hold("deleted", 3)
    with cluster.channel() as channel:
        channel.queue_delete(topology.WORK.name)
        topology.declare(channel)  # so soon that the broker may cancel no consumer
    cluster.faults.clear("deleted", 3)
    cluster.assert_finishes_undisturbed(job)


def test_a_chunk_delivered_twice_counts_once(cluster):
    cluster.scale(2)
    job, _ = cluster.submit_and_hold("twice", 3)
    with Broker(Address.parse(cluster.rabbit.url)) as broker:
        for chunk in (0, 3):  # one that is done, and one that is being labelled
            broker.send_task(dispatch.CHUNK_TASK, job, chunk)
    wait_until(lambda: len(set(cluster.faults.visits("twice", 3))) == 2, "both workers to hold the chunk")
    cluster.faults.clear("twice", 3)
    cluster.assert_finishes_undisturbed(job)
    cluster.wait_until_idle()
    assert sum(len(cluster.faults.visits("twice", chunk)) for chunk in range(CHUNKS)) == CHUNKS + 1
    assert cluster.client.status(job).rows_done == len(cluster.batch.queries)


def test_a_small_job_does_not_wait_behind_a_large_one(cluster):
    cluster.scale(1)
    cluster.faults.set("large", 4, "hold")
    large, _ = cluster.submit_and_hold("large", 1)
    small = cluster.client.submit(cluster.batch.model, cluster.batch.queries[:20], chunk_size=10)
    cluster.faults.clear("large", 1)
    cluster.faults.wait_for_visit("large", 4)
    assert cluster.client.status(small).state == "done"
    cluster.faults.clear("large", 4)
    cluster.assert_finishes_undisturbed(large)


def test_a_job_that_waits_in_a_backlog_is_not_taken_for_lost(cluster):
    cluster.scale(1)
    first, _ = cluster.submit_and_hold("first", 1)
    waiting = cluster.submit("waiting")
    wait_until(lambda: cluster.count(topology.WORK).message_count >= 11, "sweeps to queue up behind both jobs")
    cluster.faults.clear("first", 1)
    for job in (first, waiting):
        cluster.assert_finishes_undisturbed(job)
        assert f"job={job} has no message" not in cluster.logs()


def test_a_chunk_longer_than_several_heartbeats_runs_once_and_sigterm_lets_it_finish(cluster):
    cluster.scale(0)
    # Over TLS, and beside another application's Celery settings.
    worker = cluster.add_worker(f"{cluster.rabbit.tls_url}&heartbeat=1", CELERY_BROKER_URL="memory://")
    cluster.scale(1)
    job, _ = cluster.submit_and_hold("long", CHUNKS - 1)
    cluster.scale(2)  # an idle worker, to take the chunk if the broker or a sweep gave it away
    time.sleep(5)
    worker.process.terminate()
    wait_until(lambda: cluster.count(topology.INTAKE).consumer_count == 1, "the worker to stop taking messages")
    time.sleep(3)
    assert worker.alive()
    cluster.faults.clear("long", CHUNKS - 1)
    assert worker.process.wait(PATIENCE) == 0
    cluster.assert_finishes_undisturbed(job)
    assert len(cluster.faults.visits("long", CHUNKS - 1)) == 1
    assert worker.log.read_text().count("connected to amqps://") == 1
    wait_until(lambda: not group_members(worker.process.pid), "the worker's other processes to end")
