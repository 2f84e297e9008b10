import os

import numpy as np
import pytest

from prosknn.classifier.model import Model
from prosknn.evaluation.generators import cbf
from prosknn.settings import Runtime, Settings
from prosknn.workers.client import Client
from tests.support import unavailable
from tests.workers.cluster import CHUNK_ROWS, CHUNKS, SEED, Batch, Cluster
from tests.workers.rabbit import Rabbit, free_ports, installed
from tests.workers.s3 import S3, SECRET, s3_environment


@pytest.fixture(autouse=True)
def _no_broker_or_store_of_the_user(monkeypatch, tmp_path):
    monkeypatch.delenv("PROSKNN_BROKER", raising=False)
    monkeypatch.delenv("PROSKNN_STORE", raising=False)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data-home"))


@pytest.fixture(scope="package", autouse=True)
def s3_port():
    """Every client of object storage, here or in a worker, is pointed at this port before it is made."""
    (port,) = free_ports(1)
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in s3_environment(port).items():
            patch.setenv(name, value)
        yield port


@pytest.fixture(scope="package")
def _shared_s3(s3_port, tmp_path_factory):
    with S3(s3_port, tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture
def s3(_shared_s3):
    yield _shared_s3
    _shared_s3.mend()


@pytest.fixture(scope="package")
def batch(tmp_path_factory):
    folder, runtime = tmp_path_factory.mktemp("batch"), Runtime("cpu", 1)
    (X, y), (queries, _) = cbf(8000, 3.0, seed=0), cbf(CHUNKS * CHUNK_ROWS - 300, 3.0, seed=1)
    model = Model.fit(X, y, Settings(seed=0, leaf_size=100), runtime)
    model.save(folder / "cbf.model")
    np.save(folder / "queries.npy", queries)
    undisturbed = model.label(queries, model.plan(queries, runtime, seed=SEED), runtime)
    # Only then does the seed matter, and with it the sharing of one rule among the chunks.
    assert undisturbed.certificate.basis == "batch"
    return Batch(folder / "cbf.model", X, y, queries, folder / "queries.npy", undisturbed)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def client(store):
    """With no broker."""
    return Client(store=store, device="cpu", n_jobs=1)


@pytest.fixture(scope="package")
def rabbit(tmp_path_factory):
    if not installed():
        unavailable("install rabbitmq-server and openssl (docs/development.md)")
    with Rabbit(tmp_path_factory.mktemp("rabbit")) as rabbit:
        yield rabbit


@pytest.fixture(scope="package")
def _shared_cluster(rabbit, batch, tmp_path_factory):
    cluster = Cluster(rabbit, tmp_path_factory.mktemp("cluster"), batch)
    yield cluster
    cluster.client.close()
    for worker in cluster.workers:
        worker.kill()


@pytest.fixture
def cluster(_shared_cluster):
    cluster, earlier = _shared_cluster, {path: path.stat().st_size for path in _shared_cluster.folder.glob("*.log")}
    yield cluster
    cluster.faults.clear_all()
    for path in cluster.folder.glob("*.log"):
        print(f"--- {path.name}\n{path.read_bytes()[earlier.get(path, 0) :].decode()}")  # shown if the test failed
    assert not [secret for secret in (cluster.rabbit.password, SECRET) if secret in cluster.logs()]
