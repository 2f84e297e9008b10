"""A job that cannot finish ends as failed with its cause, other jobs go on, and `retry` finishes it once mended."""

import signal
from pathlib import Path

import numpy as np
import pytest

from prosknn import ProsknnError
from prosknn.classifier.model import Model
from prosknn.settings import Runtime, Settings
from prosknn.storage.directory import fingerprint
from prosknn.workers.health import check_service
from prosknn.workers.queue import topology
from prosknn.workers.queue.address import Address
from prosknn.workers.queue.broker import Broker
from tests.support import run_prosknn
from tests.workers.cluster import CHUNKS, PATIENCE, SEED
from tests.workers.rabbit import wait_until


def assert_fails_until_mended(cluster, job, cause, mend):
    status = cluster.wait_for_end(job)
    assert status.state == "failed"
    assert cause in status.error
    assert status.rows_done < status.rows_total
    with pytest.raises(ProsknnError, match=f"job {job} failed"):
        cluster.client.results(job)
    mend()
    cluster.client.retry(job)
    cluster.assert_finishes_undisturbed(job)
    assert cluster.client.status(job).error is None


def test_a_chunk_that_always_crashes_fails_its_job_alone(cluster):
    (worker,) = cluster.scale(1)
    before = worker.metrics()
    cluster.faults.set("crash", 2, "crash")
    with cluster.events() as next_event:
        job, other = cluster.submit("crash"), cluster.submit("beside the crash")
        event = next_event("crash")
    assert (event["job"], event["state"]) == (job, "failed")
    assert "SIGSEGV" in event["error"]
    assert len(cluster.faults.visits("crash", 2)) == topology.DELIVERY_LIMIT + 1
    cluster.assert_finishes_undisturbed(other)
    grown = {name: value - before[name] for name, value in worker.metrics().items() if "failures" in name}
    assert grown['prosknn_failures_total{kind="crash"}'] == topology.DELIVERY_LIMIT + 1
    assert grown['prosknn_failures_total{kind="job"}'] == 1
    assert_fails_until_mended(cluster, job, "chunk 2 lost its worker 6 times", lambda: cluster.faults.clear("crash", 2))
    assert len(cluster.faults.visits("crash", 0)) == 1


def test_a_model_damaged_in_the_store_fails_the_job_and_retry_restores_it(cluster):
    cluster.scale(1)
    job, _ = cluster.submit_and_hold("damaged", 2)
    with (cluster.store / "models" / fingerprint(cluster.batch.model) / "values.npy").open("r+b") as file:
        file.seek(5000)
        file.write(b"damage")
    cluster.faults.clear("damaged", 2)
    assert_fails_until_mended(cluster, job, "values.npy does not match its checksum", lambda: None)


def test_a_full_disk_fails_the_job_with_its_cause(cluster):
    cluster.scale(1)
    cluster.faults.set("full", 2, "full")
    job = cluster.submit("full")
    assert_fails_until_mended(cluster, job, "2.npz: No space left on device", lambda: cluster.faults.clear("full", 2))


def test_running_out_of_memory_fails_the_job_and_spares_the_worker(cluster):
    (worker,) = cluster.scale(1)
    cluster.faults.set("memory", "plan", "memory")
    job = cluster.submit("memory")
    assert_fails_until_mended(cluster, job, "out of memory", lambda: cluster.faults.clear("memory", "plan"))
    assert worker.alive()


def test_a_cancelled_job_stops_and_can_be_resumed(cluster):
    cluster.scale(1)
    with cluster.events() as next_event:
        job, _ = cluster.submit_and_hold("cancel", 2)
        with pytest.raises(ProsknnError, match="has not ended"):
            cluster.client.purge(job)
        with pytest.raises(ProsknnError, match="is running, with 2,000 of 11,700 rows done"):
            cluster.client.results(job, timeout=0.05)
        cluster.client.cancel(job)
        cluster.faults.clear("cancel", 2)
        assert next_event("cancel")["state"] == "cancelled"
        cluster.wait_until_idle()
        assert not cluster.faults.visits("cancel", 3)
        cluster.client.retry(job)
        assert next_event("cancel")["state"] == "done"
    cluster.assert_finishes_undisturbed(job)
    assert [len(cluster.faults.visits("cancel", chunk)) for chunk in range(CHUNKS)] == [1] * CHUNKS


def test_a_job_purged_under_a_worker_leaves_nothing_behind(cluster):
    cluster.scale(1)
    job, _ = cluster.submit_and_hold("gone", 2)
    cluster.client.cancel(job)
    assert cluster.client.purge(job) == [job]
    cluster.faults.clear("gone", 2)
    cluster.assert_finishes_undisturbed(cluster.submit("after the purge"))
    assert not list(cluster.store.rglob(job))


def test_replacing_a_model_does_not_affect_a_running_job_and_workers_serve_both(cluster, tmp_path):
    cluster.scale(1)
    batch, path = cluster.batch, tmp_path / "live.model"
    Model.load(batch.model).save(path)
    cluster.faults.set("replaced", 2, "hold")
    job = cluster.submit("replaced", path)
    cluster.faults.wait_for_visit("replaced", 2)
    Model.fit(batch.X[:50], np.full(50, "new"), Settings(), Runtime("cpu", 1)).save(path)
    later = cluster.client.submit(path, batch.queries[:30], chunk_size=10)
    cluster.faults.clear("replaced", 2)
    cluster.assert_finishes_undisturbed(job)
    assert cluster.client.results(later, timeout=PATIENCE).labels.tolist() == ["new"] * 30


def test_tasks_that_make_no_sense_are_dropped_and_the_worker_goes_on(cluster):
    (worker,) = cluster.scale(1)
    with Broker(Address.parse(cluster.rabbit.url)) as broker:
        broker.send_task("prosknn.chunk", "../../elsewhere", 0)
        broker.send_task("prosknn.chunk", "0" * 20, 0)
        broker.send_task("prosknn.chunk")
        broker.send_task("unknown")
        broker.send(topology.WORK, b"not JSON")
        broker.send(topology.DEAD, b"not JSON")
    cluster.assert_finishes_undisturbed(cluster.submit("after nonsense"))
    wait_until(lambda: cluster.count(topology.DEAD).message_count == 0, "the dead queue to empty")
    assert worker.alive()
    assert "is not a job id" in worker.log.read_text()


def test_a_workers_parent_loads_no_kernels_or_cuda_and_counts_its_childs_work(cluster):
    (worker,) = cluster.scale(1)
    cluster.wait_until_idle()
    before = worker.metrics()
    with cluster.events() as next_event:
        cluster.submit("counted")
        next_event("counted")
    grown = {name: value - before.get(name, 0) for name, value in worker.metrics().items()}
    assert grown["prosknn_rows_total"] == len(cluster.batch.queries)
    assert grown["prosknn_chunk_seconds_count"] == CHUNKS
    share = cluster.batch.undisturbed.rows_scanned.mean() / len(cluster.batch.X)
    assert grown["prosknn_share_scanned_sum"] / CHUNKS == pytest.approx(share, rel=0.05)
    parent, child = (Path(f"/proc/{pid}/maps").read_text() for pid in (worker.process.pid, *worker.children()))
    assert "llvmlite" in child
    assert not [name for name in ("llvmlite", "cupy", "libcuda") if name in parent]


def test_submit_gives_up_on_a_broker_that_hangs(cluster):
    cluster.rabbit.signal(signal.SIGSTOP)
    try:
        with pytest.raises(ProsknnError, match="did not answer"):
            cluster.submit("hung")
    finally:
        cluster.rabbit.signal(signal.SIGCONT)
    assert "hung" not in [status.key for status in cluster.client.jobs()]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda rabbit: rabbit.url.replace(rabbit.password, "wrong-secret"), "refused access"),
        (lambda rabbit: rabbit.url + "elsewhere", "refused access"),
        (lambda rabbit: rabbit.tls_url.partition("?")[0], "certificate verify failed"),
        (lambda rabbit: rabbit.tls_url.replace("127.0.0.1", "localhost"), "Hostname mismatch"),
    ],
)
def test_a_broker_that_refuses_or_is_not_trusted_is_named_without_its_password(rabbit, store, change, complaint):
    broker, _ = check_service(change(rabbit), store)
    assert not broker.healthy
    assert complaint in broker.detail
    assert rabbit.password not in broker.detail
    assert "wrong-secret" not in broker.detail


def test_the_commands_run_a_job_through_the_queue_over_tls(cluster, tmp_path):
    cluster.scale(1)
    place = {"PROSKNN_BROKER": cluster.rabbit.tls_url, "PROSKNN_STORE": str(cluster.store)}
    submitted = run_prosknn("submit", cluster.batch.model, cluster.batch.queries_file, "--seed", SEED, env=place)
    assert "Queued 11,700 rows" in submitted.stderr
    fetched = run_prosknn("results", submitted.stdout.strip(), "--wait", "--out", tmp_path / "labels.csv", env=place)
    assert fetched.returncode == 0, fetched.stderr
    labels = [line.split(",")[1] for line in (tmp_path / "labels.csv").read_text().splitlines()[1:]]
    assert labels == cluster.batch.undisturbed.labels.astype(str).tolist()
    broker, store, workers = check_service(cluster.rabbit.tls_url, cluster.store)
    assert (broker.healthy, store.healthy, workers.healthy) == (True, True, True)
    assert "workers: 1," in broker.detail
