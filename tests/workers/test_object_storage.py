"""Queries, models and results in object storage, against a real S3 server on loopback."""

import csv
import io

import numpy as np
import pytest

from prosknn import ProsknnError
from prosknn.storage import remote
from tests import naive
from tests.support import ROOT, run_prosknn, run_python
from tests.workers.cluster import PATIENCE, SEED, body
from tests.workers.rabbit import free_ports, kill_group
from tests.workers.s3 import BUCKET, KEY_ID, SECRET, serve


def labels_in(data):
    return [row["label"] for row in csv.DictReader(io.StringIO(data if isinstance(data, str) else data.decode()))]


@pytest.fixture
def model(s3, batch):
    return s3.put(batch.model, "models/cbf.model")


@pytest.fixture
def queries(s3, batch):
    return s3.put(batch.queries_file, "in/queries.npy")


def test_the_manuals_script_gets_its_labels_with_only_pika_and_an_s3_client(cluster, model, tmp_path):
    cluster.scale(1)
    batch, script = cluster.batch, ROOT / "examples" / "submit_with_pika.py"
    np.savetxt(tmp_path / "fields.csv", batch.queries[:40], delimiter=",")
    finished = run_python(script, cluster.rabbit.url + "%2F", model, tmp_path / "fields.csv", timeout=PATIENCE)
    assert finished.returncode == 0, finished.stderr
    assert labels_in(finished.stdout) == naive.predict(batch.X, batch.y, batch.queries[:40], 5).tolist()
    assert "import prosknn" not in script.read_text()


def test_the_commands_fit_and_classify_from_and_to_addresses(s3, batch, tmp_path):
    np.savez(tmp_path / "train.npz", X=batch.X[:60], y=batch.y[:60])
    train, model = s3.put(tmp_path / "train.npz", "in/träin set.npz"), f"s3://{BUCKET}/fitted.model"
    fitted = run_prosknn("fit", train, "--out", model, "-k", 1, env={"TMPDIR": str(tmp_path)})
    assert f"Read {train}: 60 rows" in fitted.stderr
    assert f"Uploaded {model}." in fitted.stderr
    run_prosknn("classify", model, train, "--out", f"s3://{BUCKET}/out/train.csv")
    assert labels_in(s3.get("out/train.csv")) == batch.y[:60].tolist()
    assert "cannot replace in one step" in run_prosknn("fit", train, "--out", model).stderr
    assert "with --out" in run_prosknn("add", model, train).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["train.npz"]


def test_a_job_reads_and_writes_addresses_and_downloads_a_known_model_no_more(client, batch, s3, model, queries):
    job = client.submit(model, queries, out=f"s3://{BUCKET}/out/job.csv", random_state=SEED)
    assert client.status(job).out == f"s3://{BUCKET}/out/job.csv"
    assert labels_in(s3.get("out/job.csv")) == batch.undisturbed.labels.tolist()
    s3.deny("models/cbf.model/values.npy")
    client.results(client.submit(model, batch.queries[:3], risk=0), out=f"s3://{BUCKET}/out/three.csv")
    assert labels_in(s3.get("out/three.csv")) == naive.predict(batch.X, batch.y, batch.queries[:3], 5).tolist()


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        ("missing key", f"there is no object s3://{BUCKET}/in/absent.npy"),
        ("missing model", f"no model at s3://{BUCKET}/in"),
        ("refusal", f"cannot read s3://{BUCKET}/in/queries.npy: .*Check the credentials"),
        ("broken transfer", f"cannot read s3://{BUCKET}/in/queries.npy: "),
        ("credentials in the address", "an address must read"),
        ("not queries", f"s3://{BUCKET}/models/cbf.model/manifest.json: line 2, .* is not one JSON object"),
    ],
)
def test_an_input_that_cannot_be_read_is_named_and_leaves_nothing(client, batch, store, s3, queries, fault, complaint):
    arguments = {"model": batch.model, "queries": queries}
    if fault == "refusal":
        s3.deny("in/")
    elif fault == "broken transfer":
        s3.most_bytes = 1 << 20
    elif fault == "missing model":
        arguments["model"] = f"s3://{BUCKET}/in"
    elif fault == "not queries":
        arguments["queries"] = s3.put(batch.model / "manifest.json", "models/cbf.model/manifest.json")
    else:
        bucket = BUCKET if fault == "missing key" else f"{KEY_ID}:{SECRET}@{BUCKET}"
        arguments["queries"] = f"s3://{bucket}/in/absent.npy"
    with pytest.raises(ProsknnError, match=complaint) as refusal:
        client.submit(**arguments)
    assert not [secret for secret in (KEY_ID, SECRET) if secret in str(refusal.value)]
    assert not list(store.glob("*/*"))


def test_missing_credentials_are_named_in_one_line(s3, batch, queries):
    refused = run_prosknn("classify", batch.model, queries, env={"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""})
    assert refused.returncode == 1
    assert refused.stderr.startswith(f"error: cannot read {queries}")
    assert refused.stderr.endswith("Check the credentials in the environment, and their rights.\n")


@pytest.mark.parametrize("fault", ["refusal", "broken transfer"])
def test_an_out_that_cannot_be_written_fails_the_job_with_no_object_until_it_is_retried(cluster, s3, fault):
    cluster.scale(1)
    cluster.fill_inbox()
    key = f"out/{fault}.csv"
    if fault == "refusal":
        s3.deny("out/")
    else:
        s3.most_bytes = 1 << 16
    with cluster.events() as next_event:
        cluster.send(body(fault, out=f"s3://{BUCKET}/{key}", seed=SEED))
        event = next_event(fault)
        s3.mend()
        assert (event["state"], s3.keys(key)) == ("failed", [])
        assert f"cannot write s3://{BUCKET}/{key}" in event["error"]
        cluster.client.retry(event["job"])
        assert next_event(fault)["state"] == "done"
    assert labels_in(s3.get(key)) == cluster.batch.undisturbed.labels.tolist()


def test_an_upload_that_breaks_after_its_first_part_leaves_the_old_object(s3, tmp_path):
    s3.client.put_object(Bucket=BUCKET, Key="large", Body=b"old")

    def break_off(*_):
        s3.most_bytes = 1 << 16

    with (
        pytest.raises(remote.TransferError, match="cannot write"),
        remote.staged(f"s3://{BUCKET}/large", tmp_path, break_off) as path,
    ):
        path.write_bytes(bytes(45 << 20))
    s3.mend()
    assert s3.get("large") == b"old"


def test_a_gs_address_is_written_and_read_through_an_emulator(client, batch, monkeypatch, tmp_path):
    (port,) = free_ports(1)
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{port}")
    options = ["start", "--host", "127.0.0.1", "--port", str(port), "--in-memory", "--default-bucket", BUCKET]
    server = serve(["gcp_storage_emulator", *options], port, tmp_path / "gcs.log")
    try:
        with remote.staged(f"gs://{BUCKET}/in/queries.npy") as path:
            np.save(path, batch.queries[:9])
        client.submit(batch.model, f"gs://{BUCKET}/in/queries.npy", out=f"gs://{BUCKET}/labels.csv", risk=0)
        with remote.fetched(f"gs://{BUCKET}/labels.csv") as path:
            assert labels_in(path.read_text()) == naive.predict(batch.X, batch.y, batch.queries[:9], 5).tolist()
    finally:
        kill_group(server)
