"""A job through a real broker and a Celery worker that scans on a GPU."""

import subprocess
import sys

import numpy as np
import pytest

from prosknn import Client, ProgressiveKNNClassifier
from prosknn.evaluation.generators import cbf
from tests.support import ROOT, unavailable
from tests.workers.processes import environment
from tests.workers.rabbit import Rabbit, installed, kill_group

pytestmark = pytest.mark.gpu


def test_a_worker_on_a_gpu_labels_as_the_cpu_does(process_environment, tmp_path):
    """On the stand-in, GPU 0 is busy. Under `cuda:N` a worker never falls back on the CPU."""
    if not installed():
        unavailable("install rabbitmq-server and openssl (docs/development.md)")
    gpus, (X, y), queries = process_environment(busy_0=1, reverse=1), cbf(8000, seed=0), cbf(3200, seed=1)[0]
    model, store, options = tmp_path / "model", tmp_path / "store", {"random_state": 0, "chunk_size": 2000}
    ProgressiveKNNClassifier(risk=0.3, leaf_size=100, device="cpu", random_state=0).fit(X, y).save(model)
    local = Client(None, tmp_path / "local", device="cpu")
    expected = local.results(local.submit(model, queries, **options))
    assert not expected.exact.all(), "nothing stopped early"

    (tmp_path / "rabbit").mkdir()
    with Rabbit(tmp_path / "rabbit") as rabbit:
        worker = subprocess.Popen(
            [sys.executable, "-m", "prosknn", "worker", "--device", "cuda:1" if gpus else "cuda"],
            env=environment(PROSKNN_BROKER=rabbit.url, PROSKNN_STORE=store, TMPDIR=tmp_path, **gpus),
            cwd=ROOT,
            start_new_session=True,
        )
        try:
            client = Client(rabbit.url, store)
            found = client.results(client.submit(model, queries, **options), timeout=300)
        finally:
            kill_group(worker)
    assert found.certificate == expected.certificate
    for name in ("labels", "probability", "exact", "leaves_visited", "rows_scanned"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), err_msg=name)
