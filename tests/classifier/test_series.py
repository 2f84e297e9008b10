"""Early stopping, the commands and jobs under DTW and with every index."""

import csv

import numpy as np
import pytest

from prosknn.classifier.model import Model
from prosknn.evaluation.generators import cbf
from prosknn.settings import Runtime, Settings
from prosknn.workers.client import Client
from tests import naive
from tests.series_cases import CPU, INDEXES, series
from tests.support import run_prosknn


def short_cbf(rows, seed):
    X, y = cbf(rows, 3.0, seed=seed)
    return np.ascontiguousarray(X[:, ::4]), y


@pytest.mark.parametrize("metric", ["euclidean", "dtw"])
@pytest.mark.parametrize("index", INDEXES)
def test_a_certified_batch_keeps_its_bound_for_less_work_however_it_is_cut(index, metric):
    settings = Settings(10, risk=0.1, metric=metric, index=index, leaf_size=100, seed=0)
    model, Q = Model.fit(*short_cbf(3000, 0), settings, CPU), short_cbf(2000 if metric == "dtw" else 40_000, 1)[0]
    plan = model.plan(Q, CPU)
    early, exact = model.label(Q, plan, CPU), model.label(Q, model.plan(Q, CPU, risk=0), CPU)
    assert plan.certificate.basis == "batch"
    assert 0 < (early.labels != exact.labels).mean() <= 0.1
    assert early.rows_scanned.sum() < exact.rows_scanned.sum() / 2
    part = model.label(Q[700:733], plan, Runtime("cpu", 1), first_row=700)
    for column in ("labels", "probability", "rows_scanned"):
        np.testing.assert_array_equal(getattr(part, column), getattr(early, column)[700:733])


def test_the_commands_fit_and_classify_multivariate_series(tmp_path):
    X, Q = np.split(series("walks", 70, (2, 20)), [60])
    y, model, out = np.arange(60) % 3, tmp_path / "model", tmp_path / "labels.csv"
    np.savez(tmp_path / "train.npz", X=X, y=y)
    np.save(tmp_path / "queries.npy", Q)
    flags = ["--metric", "dtw", "--window", "3", "--znorm", "--index", "dstree"]
    fit = run_prosknn("fit", tmp_path / "train.npz", "--out", model, *flags)
    assert fit.returncode == 0, fit.stderr
    classify = run_prosknn("classify", model, tmp_path / "queries.npy", "--out", out)
    assert classify.returncode == 0, classify.stderr
    labels = [int(row["label"]) for row in csv.DictReader(out.read_text().splitlines())]
    assert labels == naive.predict(X, y, Q, 5, metric="dtw", normalise=True, radius=3).tolist()


def test_a_job_gives_the_librarys_labels_for_multivariate_dtw(tmp_path, monkeypatch):
    monkeypatch.delenv("PROSKNN_BROKER", raising=False)
    (X, y), Q = short_cbf(2000, 0), short_cbf(3000, 1)[0].reshape(-1, 2, 16)
    model = Model.fit(
        X.reshape(-1, 2, 16), y, Settings(risk=0.1, metric="dtw", index="isax", leaf_size=80, seed=0), CPU
    )
    model.save(tmp_path / "model")
    client = Client(store=tmp_path / "store", device="cpu", n_jobs=1)
    result = client.results(client.submit(tmp_path / "model", Q, chunk_size=700, random_state=3))
    expected = model.label(Q, model.plan(Q, CPU, seed=3), CPU)
    assert result.certificate == expected.certificate
    assert result.certificate.basis == "batch"
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_array_equal(result.rows_scanned, expected.rows_scanned)
