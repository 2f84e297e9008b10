"""A store is shared by machines that have their own clocks and caches, and it may hold any number of jobs."""

import errno
import json
import os
import pickle
import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta

import pytest

from prosknn import Client, ProgressiveKNNClassifier, ProsknnError
from prosknn.storage.directory import fingerprint
from prosknn.workers.steps.execution import Executor
from tests.workers.cluster import PATIENCE

_watchers = []
sys.addaudithook(lambda event, arguments: [watch(event, arguments) for watch in _watchers])


@contextmanager
def recording(*events):
    """Yields a list of the arguments of these audit events in this thread."""
    seen, thread = [], threading.get_ident()
    _watchers.append(
        lambda event, args: seen.append(args) if event in events and threading.get_ident() == thread else 0
    )
    try:
        yield seen
    finally:
        _watchers.pop()


@pytest.fixture(scope="module")
def models(batch, tmp_path_factory):
    paths = [tmp_path_factory.mktemp("models") / "small.model" for _ in range(5)]
    for number, path in enumerate(paths):
        ProgressiveKNNClassifier(1).fit(batch.X[:20], [number] * 20).save(path)
    return paths


@contextmanager
def crowded(cluster, count):
    """The store with `count` more jobs, which have ended."""
    request = (cluster.store / "jobs" / cluster.submit_small() / "request.json").read_bytes()
    folders = [cluster.store / "jobs" / f"{number:020x}" for number in range(1, count + 1)]
    for folder in folders:
        folder.mkdir()
        (folder / "request.json").write_bytes(request)
        (folder / "cancelled").touch()
    try:
        yield
    finally:
        for folder in folders:
            shutil.rmtree(folder)


def test_purging_a_models_last_job_while_another_is_submitted_fails_neither(cluster, models):
    cluster.scale(1)
    with crowded(cluster, 3000), ThreadPoolExecutor(1) as purger:
        job = cluster.submit_small(model=models[0])
        for delay in (0, 0.001, 0.003, 0.01, 0.02, 0.03, 0.05):
            assert cluster.client.results(job, timeout=PATIENCE).labels.tolist() == [0] * 20
            purging = purger.submit(cluster.client.purge, job)
            time.sleep(delay)
            job = cluster.submit_small(model=models[0])
            purging.result()


def test_a_model_that_a_killed_purge_had_set_aside_is_put_back(cluster, models):
    cluster.scale(1)
    cluster.faults.set("set aside", "plan", "hold")
    job, copy = cluster.submit_small("set aside", models[1]), cluster.store / "models" / fingerprint(models[1])
    copy.rename(copy.with_name(f".unused-{copy.name}-0"))
    cluster.faults.clear("set aside", "plan")
    assert cluster.client.results(job, timeout=PATIENCE).labels.tolist() == [1] * 20


def test_one_jobs_verbs_touch_no_other_job(cluster):
    cluster.scale(1)
    with crowded(cluster, 20), recording("open", "os.listdir", "os.scandir") as touched:
        job = cluster.submit_small("alone")
        cluster.client.results(job, timeout=PATIENCE)
        cluster.client.status(job)
        cluster.client.retry(job)
        cluster.client.purge(job)
        paths = [str(arguments[0]) for arguments in touched]
    assert not [path for path in paths if "/jobs/0000" in path]
    assert [arguments for arguments in touched if arguments == (str(cluster.store / "jobs"),)] == []


def test_a_worker_verifies_each_model_once_however_many_take_turns(cluster, models):
    cluster.scale(1)
    for _ in range(2):
        for number, model in enumerate(models):
            assert cluster.client.results(cluster.submit_small(model=model), timeout=PATIENCE).labels[0] == number
    assert [len(cluster.faults.visits(fingerprint(model), "verify")) for model in models[2:]] == [1] * 3


def test_a_client_connects_once_and_reads_a_model_once(cluster):
    cluster.scale(1)
    cluster.submit_small()
    with recording("socket.connect", "open") as seen:
        job = cluster.submit_small()
    assert not [args for args in seen if "socket" in str(args[0]) or str(cluster.batch.model) in str(args[0])]
    with pickle.loads(pickle.dumps(cluster.client)) as twin:
        twin.retry(job)
        assert len(twin.results(job, timeout=PATIENCE).labels) == 20


def test_a_client_that_caches_missing_names_sees_its_job_finish(cluster, monkeypatch):
    missing, stat = {}, os.stat

    def cached_stat(path, **options):
        if time.monotonic() < missing.get(str(path), 0):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
        try:
            return stat(path, **options)
        except FileNotFoundError:
            missing[str(path)] = time.monotonic() + 30  # as NFS does by default
            raise

    cluster.scale(1)
    job, _ = cluster.submit_and_hold("cached", 2)
    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", cached_stat)
        threading.Timer(0.3, cluster.faults.clear, ("cached", 2)).start()
        assert len(cluster.client.results(job, timeout=25).labels) == len(cluster.batch.queries)


def test_a_client_whose_clock_is_ahead_neither_calls_a_live_job_interrupted_nor_purges_it(store, batch, monkeypatch):
    client, label, now = Client("", store, device="cpu", n_jobs=1), Executor.label, time.time
    fresh, held, released = client.submit(batch.model, batch.queries[:5]), threading.Event(), threading.Event()
    monkeypatch.setattr(Executor, "label", lambda *args: (held.set(), released.wait(PATIENCE), label(*args))[2])
    with ThreadPoolExecutor(1) as thread:
        thread.submit(client.submit, batch.model, batch.queries[:5], key="live")
        try:
            assert held.wait(PATIENCE)
            monkeypatch.setattr(time, "time", lambda: now() + 7200)
            states = {status.key: (status.job, status.state) for status in client.jobs()}
            assert states == {None: (fresh, "done"), "live": (states["live"][0], "running")}
            with pytest.raises(ProsknnError, match="has not ended"):
                client.purge(states["live"][0])
            assert client.purge(older_than=timedelta(hours=1)) == []
        finally:
            released.set()


def test_jobs_are_found_by_key_state_and_age(client, batch, store):
    old, new = (client.submit(batch.model, batch.queries[:5], key=key) for key in ("old", "new"))
    path = store / "jobs" / old / "request.json"
    path.write_text(json.dumps({**json.loads(path.read_text()), "submitted": "2020-01-01T00:00:00Z"}))
    (store / "jobs" / old / "cancelled").touch()

    def found(**filters):
        return [status.job for status in client.jobs(**filters)]

    assert client.status(key="new").job == new
    assert found(key="old") == found(state="cancelled") == found(older_than=timedelta(days=1)) == [old]
    assert found(state=["done", "failed"]) == found(newer_than=timedelta(days=1)) == [new]
    assert found(key="absent") == found(key="old", state="done") == []
    with pytest.raises(ProsknnError, match="no job with the key 'absent'"):
        client.status(key="absent")
    with pytest.raises(ProsknnError, match="'finished' is not a state"):
        client.jobs(state="finished")
