"""Every job's end is announced, however soon it is purged or retried, and after its `out` is written."""

import csv
import json

import pyarrow.parquet as pq
import pytest

from prosknn import ProsknnError
from tests.workers.cluster import PATIENCE, SEED, body


def test_jobs_that_are_purged_as_soon_as_they_are_done_are_announced(cluster):
    cluster.scale(1)
    with cluster.events() as next_event:
        for number in range(30):
            job = cluster.submit_small(f"brief {number}")
            cluster.client.results(job, timeout=PATIENCE)
            cluster.client.purge(job)
        assert [next_event(f"brief {number}")["state"] for number in range(30)] == ["done"] * 30


def test_a_cancellation_is_announced_though_the_job_is_at_once_purged_or_retried(cluster):
    cluster.scale(1)
    with cluster.events() as next_event:
        purged, _ = cluster.submit_and_hold("purged at once", 1)
        retried = cluster.submit_small("retried at once")
        for job, verb in ((purged, cluster.client.purge), (retried, cluster.client.retry)):
            cluster.client.cancel(job)
            verb(job)
        cluster.faults.clear("purged at once", 1)
        assert next_event("purged at once")["state"] == "cancelled"
        assert [next_event("retried at once")["state"] for _ in range(2)] == ["cancelled", "done"]


def test_a_chunk_of_a_purged_job_does_not_land_in_a_new_job_with_its_key(cluster):
    cluster.scale(1)
    client, batch = cluster.client, cluster.batch
    cluster.faults.set("reused", 0, "hold")
    job = client.submit(batch.model, batch.queries[:20], key="reused")
    cluster.faults.wait_for_visit("reused", 0)
    client.cancel(job)
    client.purge(job)
    assert client.submit(batch.model, batch.X[:30], key="reused", risk=0, neighbours=True) == job
    cluster.faults.clear("reused", 0)
    assert client.results(job, timeout=PATIENCE).neighbours[:, 0].tolist() == list(range(30))


def test_the_event_follows_the_results_and_gives_their_place_and_provenance(cluster):
    cluster.scale(2)
    cluster.fill_inbox()
    with cluster.events() as next_event:
        cluster.send(body("with out", out="results/june/labels.parquet", seed=SEED, chunk_size=3000))
        event = next_event("with out")
        table = pq.ParquetFile(cluster.store / event["out"])
    assert event["out"] == "results/june/labels.parquet"
    assert table.read()["label"].to_pylist() == cluster.batch.undisturbed.labels.tolist()
    metadata = json.loads(table.metadata.metadata[b"prosknn"])
    assert metadata == {name: event[name] for name in ("job", "key", "certificate", "provenance")}


def test_workers_write_outside_the_store_only_where_their_operator_allows(cluster, tmp_path):
    cluster.scale(1)
    (cluster.folder / "allowed").mkdir(exist_ok=True)
    allowed = cluster.submit_small(out=cluster.folder / "allowed" / "labels.csv")
    labels = cluster.client.results(allowed, timeout=PATIENCE).labels
    with (cluster.folder / "allowed" / "labels.csv").open() as file:
        assert [row["label"] for row in csv.DictReader(file)] == labels.astype(str).tolist()
    refused = cluster.submit_small(out=tmp_path / "labels.csv")
    with pytest.raises(ProsknnError, match="under a prefix that the worker allows"):
        cluster.client.results(refused, timeout=PATIENCE)
    assert cluster.client.status(refused).rows_done == 0
    assert not list(tmp_path.iterdir())
