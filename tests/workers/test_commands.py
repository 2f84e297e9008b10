"""The job commands and the guide's pipeline as users run them, mostly with no broker or with one that is down."""

import csv
import json
import os
import re
import signal

import numpy as np
import pytest
import rasterio

from prosknn import ProgressiveKNNClassifier
from prosknn.workers.health import check_service
from prosknn.workers.store.root import job_id_for
from tests import naive
from tests.formats.raster.samples import BANDS, write_raster
from tests.support import ROOT, run_prosknn, run_python
from tests.workers.cluster import CHUNK_ROWS, CHUNKS, PATIENCE, SEED, Faults, assert_same
from tests.workers.rabbit import reserve_port


@pytest.fixture
def prosknn(store):
    def run(*arguments, status=0):
        finished = run_prosknn(*arguments, env={"PROSKNN_STORE": str(store)})
        assert finished.returncode == status, finished.stderr
        assert "Traceback" not in finished.stderr
        return finished

    return run


@pytest.fixture
def dead_broker():
    with reserve_port() as holder:
        yield f"amqp://user:hunter2@127.0.0.1:{holder.getsockname()[1]}/"


def test_a_file_goes_from_submit_to_purge_with_its_ids_and_labels(prosknn, batch, tmp_path):
    ids = ["=1+1", "007", "café, au lait", "x"]
    with (tmp_path / "queries.csv").open("w", newline="", encoding="utf-8") as file:
        rows = ([name, label, *row] for name, label, row in zip(ids, [*batch.y[:3], 99], batch.X, strict=False))
        csv.writer(file).writerows([["id", "label", *(f"t{step}" for step in range(128))], *rows])
    options = ("--risk", 0, "--chunk-size", 3, "--neighbours", "--shares", "--key", "[bold]night")
    submitted = prosknn("submit", batch.model, tmp_path / "queries.csv", *options)
    assert re.fullmatch(r"[0-9a-f]{20}\n", submitted.stdout)
    job = submitted.stdout.strip()

    status = json.loads(prosknn("status", job, "--json").stdout)
    assert (status["state"], status["rows_done"], status["rows_total"]) == ("done", 4, 4)
    assert "Every label is the exact k-NN label." in prosknn("status", job).stdout
    assert re.search(rf"{job} +done +4 +4 .* \[bold\]night", prosknn("jobs").stdout)

    fetched = prosknn("results", job)
    table = list(csv.DictReader(fetched.stdout.splitlines()))
    assert [row["id"] for row in table] == ["'=1+1", *ids[1:]]
    assert [row["neighbour_1"] for row in table] == ["0", "1", "2", "3"]
    assert all(float(row[f"share_{row['label']}"]) >= 0.4 for row in table)
    right = sum(row["label"] == str(label) for row, label in zip(table[:3], batch.y, strict=False))
    assert f"({right} of 4)" in fetched.stderr
    prosknn("results", job, "--out", tmp_path / "labels.jsonl")
    assert [json.loads(line)["id"] for line in (tmp_path / "labels.jsonl").read_text().splitlines()] == ids

    assert "Purged 1 job." in prosknn("purge", "--older-than", 0).stderr
    assert json.loads(prosknn("jobs", "--json").stdout) == []


def test_a_scene_gives_the_map_that_classify_gives(prosknn, client, tmp_path):
    pixels = BANDS.reshape(len(BANDS), -1).T
    ProgressiveKNNClassifier().fit(pixels[::3], pixels[::3, 0] // 2000).save(model := tmp_path / "scene.model")
    scene = write_raster(tmp_path / "scene.tif", np.where(np.arange(50) < 5, 0, BANDS), nodata=0)
    prosknn("classify", model, scene, "--out", tmp_path / "direct.tif")
    job = client.submit(model, scene, chunk_size=700, key="scene", out=tmp_path / "job.tif")
    prosknn("results", job, "--out", tmp_path / "fetched.tif", "--probability", tmp_path / "probability.tif")
    for name in ("job.tif", "fetched.tif"):
        with rasterio.open(tmp_path / "direct.tif") as direct, rasterio.open(tmp_path / name) as found:
            assert (found.transform, found.read().tolist()) == (direct.transform, direct.read().tolist())
            assert json.loads(found.tags()["PROSKNN_JOB"])["job"] == job
    assert (tmp_path / "probability.tif").is_file()
    assert f"out          {tmp_path / 'job.tif'}" in prosknn("status", "--key", "scene").stdout
    assert job in prosknn("jobs", "--state", "done", "--newer-than", 1).stdout


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_resumes_with_retry(prosknn, client, batch, store, tmp_path, ending):
    faults, job = Faults(tmp_path / "faults"), job_id_for("night")
    faults.set("night", 4, "hold")
    options = ("--seed", SEED, "--chunk-size", CHUNK_ROWS, "--key", "night", "--store", store)
    submitter = faults.start("submit", batch.model, batch.queries_file, *options)
    try:
        faults.wait_for_visit("night", 4)
        assert client.status(job).state == "running"
    finally:
        submitter.send_signal(ending)
        printed, said = submitter.communicate(timeout=PATIENCE)
    assert printed == f"{job}\n"
    if ending == signal.SIGINT:
        assert f"`prosknn retry {job}` resumes" in said
    else:
        os.utime(store / "jobs" / job / "pulse", (0, 0))  # in place of waiting for its silence to be noticed
    refused = prosknn("results", job, "--wait", status=1)
    assert "was interrupted after 4,000 of 11,700 rows" in refused.stderr
    assert refused.stdout == ""

    faults.clear("night", 4)
    resumed = faults.start("retry", job, "--store", store)
    assert "The job is done" in resumed.communicate(timeout=PATIENCE)[1]
    assert [len(faults.visits("night", chunk)) for chunk in range(CHUNKS)] == [1] * 4 + [2] + [1] * (CHUNKS - 5)
    assert_same(client.results(job), batch.undisturbed)


def test_queries_of_the_wrong_length_are_refused_in_one_line(prosknn, batch, tmp_path):
    np.save(tmp_path / "short.npy", np.zeros((3, 100)))
    refused = prosknn("submit", batch.model, tmp_path / "short.npy", status=1)
    assert re.fullmatch(r"error: .*short\.npy: .*100.*128.*\n", refused.stderr)
    assert refused.stdout == ""


def test_submit_says_that_the_broker_is_down_and_records_nothing(prosknn, batch, store, dead_broker):
    refused = prosknn("submit", batch.model, batch.queries_file, "--broker", dead_broker, status=1)
    assert "cannot reach the broker at amqp://user@127.0.0.1" in refused.stderr
    assert "hunter2" not in refused.stderr
    assert refused.stdout == ""
    assert not store.exists()


def test_a_worker_does_not_start_without_a_broker_or_its_device(prosknn, dead_broker):
    assert "needs --broker" in prosknn("worker", status=1).stderr
    assert "device must be" in prosknn("worker", "--broker", dead_broker, "--device", "gpu", status=1).stderr
    refused = prosknn("worker", "--broker", dead_broker, "--device", "cuda:99", status=1)
    assert refused.stderr.splitlines()[-1].startswith("error: ")
    assert "connect" not in refused.stderr


def test_looking_after_jobs_loads_neither_celery_nor_the_kernels():
    script = "import sys, prosknn.workers.client; print({'celery', 'kombu', 'numba', 'sklearn'} & set(sys.modules))"
    assert run_python("-c", script).stdout == "set()\n"


def test_the_health_checks_pass_with_nothing_set_and_name_what_is_wrong(dead_broker, tmp_path):
    assert [check.healthy for check in check_service()] == [True, True]
    (tmp_path / "file").touch()
    broker, store = check_service(dead_broker, tmp_path / "file")
    assert (broker.healthy, store.healthy) == (False, False)
    assert "Connection refused" in broker.detail
    assert "is not a folder" in store.detail


def test_the_guides_pipeline_runs_on_workers_and_a_second_run_makes_no_job(cluster, tmp_path):
    cluster.scale(1)
    batch, settings = cluster.batch, {"PROSKNN_BROKER": cluster.rabbit.url, "PROSKNN_STORE": str(cluster.store)}
    np.save(tmp_path / "monday.npy", batch.queries[:40])
    counts = []
    for _ in range(2):
        finished = run_python(ROOT / "examples" / "pipeline.py", batch.model, "monday.npy", env=settings, cwd=tmp_path)
        assert finished.returncode == 0, finished.stderr
        counts.append(len(cluster.client.jobs()))
    labels = np.loadtxt(tmp_path / "labels" / "monday.npy.labels.csv", str, delimiter=",", skiprows=1, usecols=1)
    assert labels.tolist() == naive.predict(batch.X, batch.y, batch.queries[:40], 5).tolist()
    assert counts[0] == counts[1]
    assert cluster.client.status(key="cbf.model:monday.npy").job in cluster.logs()
