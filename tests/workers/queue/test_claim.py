"""A broker serves one store. A worker or a client with another is refused, and harms no job."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from prosknn import Client, ProsknnError
from prosknn.workers.health import check_service
from prosknn.workers.queue import dispatch, topology
from prosknn.workers.steps.launching import broker_at
from tests import naive
from tests.support import run_prosknn
from tests.workers.cluster import CHUNK_ROWS, PATIENCE, SEED, body
from tests.workers.rabbit import wait_until


def problems(cluster, store):
    return [check.detail for check in check_service(cluster.rabbit.url, store) if not check.healthy]


def test_a_worker_on_an_empty_store_refuses_to_start_and_harms_no_job(cluster, tmp_path):
    cluster.scale(1)
    cluster.fill_inbox()
    with cluster.events() as next_event:
        job, _ = cluster.submit_and_hold("beside a stray", 1)
        cluster.send(body("sent beside a stray"))
        stray = cluster.add_worker(store=tmp_path)
        wait_until(lambda: not stray.alive() or "connected to" in stray.log.read_text(), "the stray worker")
        assert "error: this broker serves another store" in stray.log.read_text()
        cluster.faults.clear("beside a stray", 1)
        assert next_event("sent beside a stray")["state"] == "done"
    cluster.assert_finishes_undisturbed(job)
    assert stray.process.returncode == 1
    assert "serves another store" in problems(cluster, tmp_path)[0]
    with pytest.raises(ProsknnError, match="serves another store"):
        Client(cluster.rabbit.url, tmp_path).submit(cluster.batch.model, cluster.batch.queries[:3])
    assert not list(tmp_path.iterdir())


def test_doctor_reports_a_worker_that_made_no_claim(cluster):
    cluster.scale(1)
    cluster.wait_until_idle()
    with cluster.channel() as channel:
        channel.basic_consume(topology.WORK.name, callback=lambda _: None)  # as release 0.1.0 does
        assert "1 of 2 have not shown that they use this store" in problems(cluster, cluster.store)[0]


def test_a_worker_whose_store_vanishes_rejects_nothing_and_stops(cluster):
    (worker,) = cluster.scale(1)
    cluster.fill_inbox()
    with cluster.events() as next_event:
        job, _ = cluster.submit_and_hold("unmounted", 1)
        cluster.send(body("sent while unmounted", seed=SEED, chunk_size=CHUNK_ROWS))
        elsewhere = cluster.store.rename(cluster.store.with_name("unmounted"))
        try:
            cluster.faults.clear("unmounted", 1)
            assert worker.process.wait(PATIENCE) == 1
        finally:
            elsewhere.rename(cluster.store)
        assert "Check its mount" in worker.log.read_text()
        cluster.scale(1)
        cluster.assert_finishes_undisturbed(next_event("sent while unmounted")["job"])
    cluster.assert_finishes_undisturbed(job)


def test_jobs_in_flight_in_the_first_releases_store_and_queues_finish_after_the_upgrade(cluster, tmp_path):
    cluster.wait_until_idle()
    cluster.scale(0)
    shutil.unpack_archive(Path(__file__).parents[1] / "store" / "store_format_1.zip", tmp_path)
    client = Client(cluster.rabbit.url, store := tmp_path / "store")
    queued = client.status(key="queued")
    with np.load(tmp_path / "data.npz") as data:
        X, y, queries = data["X"], data["y"], data["queries"]
    np.save(store / "queries.npy", queries)
    with cluster.channel() as channel:  # the broker as that release left it
        for name in (topology.CLAIM, topology.REJECTED.name):
            channel.queue_delete(name)
        channel.queue_declare("prosknn.rejected", False, True, auto_delete=False, arguments={"x-queue-type": "quorum"})
    try:
        with cluster.events() as next_event, broker_at(cluster.rabbit.url) as broker:
            broker.send_task(dispatch.CHUNK_TASK, queued.job, 0)
            cluster.send(body("old", model=f"models/{queued.provenance.model}", queries="queries.npy", risk=0))
            assert "serves another store" in problems(cluster, tmp_path / "empty")[0]
            worker = cluster.add_worker(store=store)
            for key in ("queued", "old"):
                labels = client.results(next_event(key)["job"]).labels
                assert np.array_equal(labels, naive.predict(X, y, queries, 3))
        client.purge(queued.job, client.status(key="old").job)
        client.retry(cancelled := client.status(key="cancelled").job)  # its model was kept
        assert np.array_equal(client.results(cancelled, timeout=PATIENCE).labels, labels)
    finally:
        adopted = run_prosknn("adopt", "--broker", cluster.rabbit.url, "--store", cluster.store)
    assert adopted.returncode == 0, adopted.stderr
    assert worker.process.wait(PATIENCE) == 1
    assert not problems(cluster, cluster.store)
