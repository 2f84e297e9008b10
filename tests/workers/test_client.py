"""Jobs with no broker: the same store and chunks, run in the submitting process."""

import ast
import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from prosknn import ProgressiveKNNClassifier, ProsknnError, load
from prosknn.classifier.model import Model
from prosknn.estimators.plan import Certificate, Plan
from prosknn.settings import Runtime, Settings
from prosknn.storage.directory import fingerprint
from prosknn.workers.client import Client
from prosknn.workers.steps.execution import chunk_rows
from prosknn.workers.store.records import Options
from tests import naive
from tests.workers.cluster import CHUNK_ROWS, SEED, assert_same


def submit(client, batch, **options):
    return client.submit(batch.model, batch.queries, **{"random_state": SEED, "chunk_size": CHUNK_ROWS, **options})


def job_file(store, job, name):
    return store / "jobs" / job / name


def spoil(path, offset=-200):
    data = bytearray(path.read_bytes())
    data[offset] ^= 0xFF
    path.write_bytes(data)


@pytest.mark.parametrize("chunk_size", [None, 777, 10**6])
def test_a_job_gives_the_librarys_answers_whatever_its_chunks(client, batch, chunk_size):
    job = submit(client, batch, chunk_size=chunk_size)
    assert_same(client.results(job), batch.undisturbed)
    status = client.status(job)
    assert (status.state, status.rows_done, status.rows_total) == ("done", 11_700, 11_700)
    assert status.certificate == batch.undisturbed.certificate


def test_a_job_with_no_seed_gives_the_librarys_answers_and_keeps_its_protected_classes(client, batch, tmp_path):
    y = np.where(batch.X[:, 60] > np.quantile(batch.X[:, 60], 0.99), "rare", batch.y)
    ProgressiveKNNClassifier(leaf_size=100, protect="rare").fit(batch.X, y).save(path := tmp_path / "unseeded.model")
    found = client.results(job := client.submit(path, batch.queries, chunk_size=CHUNK_ROWS))
    assert_same(found, load(path).classify(batch.queries))
    assert (found.certificate.basis, client.status(job).certificate.protected) == ("batch", ("rare",))
    exact = load(path).classify(batch.queries, risk=0).labels
    assert set(found.labels[exact == "rare"]) == {"rare"}
    assert found.provenance == client.status(job).provenance
    assert (found.provenance.model, found.provenance.seed) == (fingerprint(path), found.certificate.seed)
    assert client.status(job).submitted <= found.provenance.started <= found.provenance.ended


def test_an_exact_job_gives_the_oracles_labels_and_neighbours(client, batch):
    queries = batch.queries[:40]
    found = client.results(client.submit(batch.model, queries, risk=0, chunk_size=7, shares=True, neighbours=True))
    distances, neighbours = naive.kneighbors(batch.X, queries, 5)
    assert np.array_equal(found.labels, naive.predict(batch.X, batch.y, queries, 5))
    assert np.array_equal(found.neighbours, neighbours)
    assert np.allclose(found.distances, distances)
    assert np.allclose(found.shares, naive.vote_shares(batch.X, batch.y, queries, 5))
    assert found.exact.all()


def test_with_nothing_set_the_store_is_in_the_users_data_folder(batch, tmp_path):
    assert Client().jobs() == []
    assert not (tmp_path / "data-home").exists()
    job = Client().submit(batch.model, batch.queries[:3])
    assert [status.job for status in Client(store=tmp_path / "data-home/prosknn/store").jobs()] == [job]


@pytest.mark.parametrize(
    "convert",
    [np.asfortranarray, lambda rows: rows.astype(">f8"), lambda rows: np.repeat(rows, 2, 1)[:, ::2], np.ndarray.tolist],
)
def test_any_layout_of_the_queries_gives_the_same_answers(client, batch, convert):
    plain, other = (client.submit(batch.model, rows) for rows in (batch.queries[:50], convert(batch.queries[:50])))
    assert_same(client.results(other), client.results(plain))


@pytest.mark.parametrize("classes", [["b", "=a"], np.array(["b", "007"], object), [-1, 4], [True, False]])
def test_labels_of_a_fitted_multivariate_classifier_come_back_as_given(client, classes):
    X = np.random.default_rng(0).normal(size=(40, 3, 8))
    y = np.tile(classes, 20)
    found = client.results(client.submit(ProgressiveKNNClassifier(1).fit(X, y), X, chunk_size=9))
    assert found.labels.dtype == y.dtype
    assert found.labels.tolist() == y.tolist()


def test_a_dataframes_columns_are_matched_by_name(client):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["a", "b", "c"])
    classifier = ProgressiveKNNClassifier(1).fit(X, np.arange(30) % 7)
    assert client.results(client.submit(classifier, X[["c", "a", "b"]])).labels.tolist() == [n % 7 for n in range(30)]
    with pytest.raises(ProsknnError, match="lack 1 of the model's columns, such as 'c'"):
        client.submit(classifier, X.rename(columns={"c": "d"}))


@pytest.mark.parametrize("ids", [["é", "", "plot 7"], ["", "", ""], [7, -1, 2**40]])
def test_a_files_ids_come_back_as_given(client, batch, tmp_path, ids):
    np.savez(tmp_path / "queries.npz", X=batch.queries[:3], ids=ids)
    assert client.results(client.submit(batch.model, tmp_path / "queries.npz", chunk_size=2)).ids.tolist() == ids


def test_a_job_of_no_rows_is_done_and_has_a_header(client, batch, tmp_path):
    job = client.submit(batch.model, batch.queries[:0])
    assert client.results(job).labels.shape == (0,)
    client.results(job, out=tmp_path / "none.csv")
    assert (tmp_path / "none.csv").read_text() == "id,label,probability,exact,leaves_visited\n"


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"model": "absent.model"}, "no model at absent.model"),
        ({"model": 3}, "a path or a fitted classifier"),
        ({"queries": np.zeros((2, 5))}, "length 5, but the model was fitted on rows of length 128"),
        ({"queries": np.full((2, 128), np.nan)}, "NaN at row 0, column 0"),
        ({"queries": "absent.csv"}, "absent.csv: No such file"),
        ({"queries": "absent.csv", "read": {"colour": 1}}, "'colour'"),
        ({"read": {"header": True}}, "not a path"),
        ({"risk": 1}, "risk must be"),
        ({"confidence": 95}, "confidence must be"),
        ({"chunk_size": 0}, "chunk size must be"),
        ({"random_state": -1}, "seed must be"),
        ({"key": ""}, "key must be"),
    ],
)
def test_a_bad_job_is_refused_at_submission_and_leaves_nothing(client, batch, store, change, complaint):
    with pytest.raises(ProsknnError, match=complaint):
        client.submit(**{"model": batch.model, "queries": batch.queries[:2], **change})
    assert not list(store.glob("*/*"))


def test_a_damaged_model_is_refused_at_submission(client, batch, store, tmp_path):
    spoil(shutil.copytree(batch.model, tmp_path / "bad.model") / "values.npy")
    with pytest.raises(ProsknnError, match=r"bad\.model is damaged"):
        client.submit(tmp_path / "bad.model", batch.queries[:2])
    assert not list(store.glob("*/*"))


def test_a_full_disk_at_submission_is_named_and_leaves_no_job(client, batch, store, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    client.submit(batch.model, batch.queries[:2])
    before = sorted(store.glob("*/*"))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ProsknnError, match=f"in the store {store}: No space left"):
        client.submit(batch.model, batch.queries[:2])
    assert sorted(store.glob("*/*")) == before


def test_one_key_is_one_job_even_from_several_threads_at_once(client, batch):
    with ThreadPoolExecutor(4) as pool:
        (job,) = set(pool.map(lambda _: submit(client, batch, key="nightly", random_state=None), range(4)))
    assert submit(client, batch, key="nightly", random_state=None) == job
    assert [(status.job, status.key, status.state) for status in client.jobs()] == [(job, "nightly", "done")]


def test_a_job_does_not_depend_on_pythons_parser_which_fails_among_threads(client, batch, monkeypatch):
    def mismatch(*args, **kwargs):
        raise SystemError("AST constructor recursion depth mismatch")

    client.submit(batch.model, batch.queries_file)  # imports may parse
    with monkeypatch.context() as patch:
        patch.setattr(ast, "parse", mismatch)
        found = client.results(client.submit(batch.model, batch.queries_file, random_state=SEED))
    assert_same(found, batch.undisturbed)


def test_a_key_is_not_reused_for_a_different_job(client, batch):
    client.submit(batch.model, batch.queries[:5], key="nightly")
    other_model = ProgressiveKNNClassifier().fit(batch.X[:20], batch.y[:20])
    for model, queries, options, difference in (
        (batch.model, batch.queries[1:6], {}, "other queries"),
        (batch.model, batch.queries[:5], {"risk": 0.2}, "other options"),
        (other_model, batch.queries[:5], {}, "another model"),
    ):
        with pytest.raises(ProsknnError, match=difference):
            client.submit(model, queries, key="nightly", **options)


@pytest.mark.parametrize("name", ["results/3.npz", "plan/rule", "plan/layout.json"])
def test_retry_makes_a_damaged_result_or_plan_again(client, batch, store, tmp_path, name):
    job = submit(client, batch)
    spoil(job_file(store, job, name), 100)
    if name != "plan/rule":  # finished results need no rule
        (tmp_path / "labels.csv").write_text("earlier")
        with pytest.raises(ProsknnError, match=f"{name} is.* damaged"):
            client.results(job, out=tmp_path / "labels.csv")
        assert (tmp_path / "labels.csv").read_text() == "earlier"
    job_file(store, job, "results/5.npz").unlink()
    client.retry(job)
    assert_same(client.results(job), batch.undisturbed)


def test_truncated_queries_fail_the_job_until_they_are_restored(client, batch, store):
    job = submit(client, batch)
    job_file(store, job, "results/5.npz").unlink()
    os.truncate(job_file(store, job, "queries.npy"), 1000)
    client.retry(job)
    assert "queries.npy is missing or damaged" in client.status(job).error
    shutil.copy(batch.queries_file, job_file(store, job, "queries.npy"))
    client.retry(job)
    assert_same(client.results(job), batch.undisturbed)


def test_a_damaged_copy_whose_original_is_gone_is_restored_by_submitting_the_model_again(
    client, batch, store, tmp_path
):
    original = shutil.copytree(batch.model, tmp_path / "moved.model")
    first = client.submit(original, batch.queries[:5])
    shutil.rmtree(original)
    spoil(next(store.glob("models/*/values.npy")))
    job_file(store, first, "results/0.npz").unlink()
    client.retry(first)
    assert "does not match its checksum" in client.status(first).error
    with pytest.raises(ProsknnError, match="Submitting any job with the same model"):
        client.retry(first)
    second = client.submit(batch.model, batch.queries[:5])
    client.retry(first)
    assert_same(client.results(first), client.results(second))


def test_a_job_with_a_damaged_record_is_listed_as_failed_and_can_be_purged(client, batch, store):
    job = client.submit(batch.model, batch.queries[:5])
    job_file(store, job, "request.json").write_text("{")
    (status,) = client.jobs()
    assert status.state == "failed"
    assert "request.json is missing or damaged" in status.error
    assert client.purge(job) == [job]


def test_purge_removes_old_jobs_and_then_their_model_but_nothing_of_the_users(client, batch, store):
    old, new = (client.submit(batch.model, batch.queries[:5]) for _ in range(2))
    own = shutil.copytree(batch.model, store / "models" / "mine")
    abandoned, in_progress = store / "jobs" / ".draft-1", store / "jobs" / ".draft-2"
    abandoned.mkdir()
    in_progress.mkdir()
    for path in (abandoned, store / "jobs" / old, job_file(store, old, "results")):
        os.utime(path, (1e9, 1e9))
    with pytest.raises(ProsknnError, match="either name the jobs"):
        client.purge()
    assert client.purge(older_than=timedelta(days=7)) == [old]
    assert len(list(store.glob("models/*"))) == 2
    assert client.purge(new) == [new]
    assert sorted(store.glob("*/*")) == [in_progress, own]


def test_a_finished_job_cannot_be_cancelled(client, batch):
    job = client.submit(batch.model, batch.queries[:5])
    with pytest.raises(ProsknnError, match="already ended as done"):
        client.cancel(job)
    assert client.status(job).state == "done"


@pytest.mark.parametrize("verb", ["status", "results", "cancel", "retry", "purge"])
def test_a_job_id_cannot_name_another_folder(client, verb):
    for job in ("..", "../models", "", "0" * 20 + "\n", None):
        with pytest.raises(ProsknnError, match="is not a job id"):
            getattr(client, verb)(job)
    with pytest.raises(ProsknnError, match="there is no job"):
        getattr(client, verb)("0" * 20)


def test_a_newer_store_is_refused(store):
    store.mkdir()
    (store / "store.json").write_text('{"format": 3, "more": true}')
    with pytest.raises(ProsknnError, match=r"has format 3 .* Upgrade prosknn"):
        Client(store=store)


def test_chunks_shrink_as_queries_cost_more(batch):
    model = Model.load(batch.model)
    plan = Plan(Certificate(0.05, 0.95, "batch"), 0)

    def size(rows_per_query, threads=1, model=model):
        return chunk_rows(
            model, replace(plan, rows_per_query=rows_per_query), 10**7, Options(), Runtime("cpu", threads)
        )

    assert size(100) > size(100_000) > size(1_000_000) > size(10**9) > size(10**12) == 1
    assert size(100_000, threads=4) == pytest.approx(4 * size(100_000), rel=0.01)
    block = model.block_rows(replace(plan, rows_per_query=100), Runtime("cpu", 1))
    assert size(100) / block == pytest.approx(round(size(100) / block), rel=0.01)
    wide = Model.fit(np.tile(batch.X[:20], 8), batch.y[:20], Settings(), Runtime("cpu", 1))
    warping = Model.fit(batch.X[:20], batch.y[:20], Settings(metric="dtw"), Runtime("cpu", 1))
    assert size(100_000, model=warping) < size(100_000, model=wide) < size(100_000)
