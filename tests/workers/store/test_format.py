"""A store of each released format opens in this one. A sample is never made again: a new format adds its own."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests import naive


@pytest.fixture(params=[1, 2])
def store(tmp_path, request):
    """A job in each state, named by its key. Each has 12 rows; those that stopped lack rows 5 to 9."""
    shutil.unpack_archive(Path(__file__).with_name(f"store_format_{request.param}.zip"), tmp_path)
    return tmp_path / "store"


@pytest.fixture
def data(store):
    with np.load(store.parent / "data.npz") as arrays:
        return arrays["X"], arrays["y"], arrays["queries"]


@pytest.fixture
def jobs(client):
    return {status.key: status for status in client.jobs()}


def test_every_job_keeps_its_state(jobs):
    progress = {"done": 12, "interrupted": 7, "failed": 7, "cancelled": 7, "queued": 0}
    assert {key: (job.state, job.rows_done) for key, job in jobs.items()} == {k: (k, n) for k, n in progress.items()}
    assert jobs["failed"].error == "No space left on device"
    assert (jobs["failed"].certificate.basis, jobs["failed"].certificate.risk) == ("stored", 0.1)


def test_a_finished_job_keeps_its_results(client, jobs, data):
    found = client.results(jobs["done"].job)
    assert found.ids.tolist() == [f"plot {number}" for number in range(12)]
    assert np.array_equal(found.labels, naive.predict(*data, 3))
    assert np.allclose(found.shares, naive.vote_shares(*data, 3))
    assert np.array_equal(found.neighbours, naive.kneighbors(data[0], data[2], 3)[1])


@pytest.mark.parametrize("key", ["interrupted", "failed", "cancelled", "queued"])
def test_an_unfinished_job_can_be_finished(client, jobs, data, key):
    client.retry(jobs[key].job)
    assert np.array_equal(client.results(jobs[key].job).labels, naive.predict(*data, 3))


def test_purging_some_jobs_keeps_the_model_of_the_others(client, jobs, store):
    client.cancel(jobs["queued"].job)
    *others, last = (status.job for status in jobs.values())
    client.purge(*others)
    assert (store / "models" / jobs["done"].provenance.model).is_dir()
    client.purge(last)
    assert not list(store.glob("models/*"))
