"""A broker, a store and workers that the tests of the queue share, with the means to disturb them."""

import itertools
import json
import shutil
import subprocess
import sys
from collections import defaultdict
from contextlib import contextmanager
from typing import NamedTuple

import amqp
import numpy as np

from prosknn.workers.client import Client
from prosknn.workers.queue import topology
from prosknn.workers.queue.address import Address
from tests.workers.processes import ROOT, Worker, environment
from tests.workers.rabbit import wait_until
from tests.workers.s3 import BUCKET

SEED, CHUNK_ROWS, CHUNKS, PATIENCE = 7, 1000, 12, 120
COLUMNS = ("labels", "probability", "exact", "leaves_visited", "rows_scanned")


class Batch(NamedTuple):
    model: object  # its path
    X: np.ndarray
    y: np.ndarray
    queries: np.ndarray
    queries_file: object
    undisturbed: object  # the batch labelled in one piece, with no job


def assert_same(found, expected):
    assert np.array_equal(found.ids, np.arange(len(expected.labels)))
    assert found.certificate == expected.certificate
    for name in COLUMNS:
        assert np.array_equal(getattr(found, name), getattr(expected, name)), name


def fill_inbox(store, batch):
    shutil.copytree(batch.model, store / "inbox" / "cbf.model", dirs_exist_ok=True)
    shutil.copy(batch.queries_file, store / "inbox")


def body(key="key", **fields):
    """An intake message about the files of `fill_inbox`."""
    message = {"version": 1, "key": key, "model": "inbox/cbf.model", "queries": "inbox/queries.npy", **fields}
    return json.dumps(message).encode()


class Faults:
    """The switches of tests.workers.faulty."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()

    def set(self, key, step, fault):
        (self.folder / f"{key}.{step}").write_text(fault)

    def clear(self, key, step):
        (self.folder / f"{key}.{step}").unlink()

    def clear_all(self):
        for path in self.folder.iterdir():
            path.unlink()

    def visits(self, key, step):
        """The ids of the processes that began the step."""
        path = self.folder / f"{key}.{step}.visits"
        return [int(line) for line in path.read_text().split()] if path.exists() else []

    def wait_for_visit(self, key, step):
        return wait_until(lambda: self.visits(key, step), f"step {step} of {key} to begin")[-1]

    def start(self, *arguments, **settings):
        command = [sys.executable, "-m", "tests.workers.faulty", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, env=environment(FAULTS=self.folder, **settings), cwd=ROOT, **pipes)


class Cluster:
    def __init__(self, rabbit, folder, batch):
        self.rabbit, self.folder, self.batch = rabbit, folder, batch
        self.store, self.faults = folder / "store", Faults(folder / "faults")
        self.client = Client(rabbit.url, self.store)
        self.workers, self._numbers = [], itertools.count()

    def add_worker(self, url=None, store=None, options=(), **settings):
        log = self.folder / f"worker-{next(self._numbers)}.log"
        settings["FAULTS"] = self.faults.folder
        settings["PROSKNN_ALLOW"] = f"{self.folder / 'allowed'} s3://{BUCKET}"
        place = url or self.rabbit.url, store or self.store
        self.workers.append(Worker(*place, log, "tests.workers.faulty", options=options, **settings))
        return self.workers[-1]

    def scale(self, count):
        """Have exactly `count` workers, keeping the oldest, whose imports are paid for."""
        self.workers = [worker for worker in self.workers if worker.alive()]
        while len(self.workers) > count:
            self.workers.pop().kill()
        while len(self.workers) < count:
            self.add_worker()
        for worker in self.workers:
            self._wait_until_ready(worker)
        wait_until(lambda: self.count(topology.WORK).consumer_count == count, f"{count} consumers")
        return self.workers

    def _wait_until_ready(self, worker):
        """A chunk that waited for a child to start would be published again by the tests' hurried sweeps."""
        worker.wait_until_connected()
        wait_until(lambda: any(f"child {pid} is" in worker.log.read_text() for pid in worker.children()), "a child")

    def submit(self, key, model=None, **options):
        model = model or self.batch.model
        return self.client.submit(
            model, self.batch.queries, random_state=SEED, chunk_size=CHUNK_ROWS, key=key, **options
        )

    def submit_small(self, key=None, model=None, **options):
        return self.client.submit(model or self.batch.model, self.batch.queries[:20], key=key, **options)

    def fill_inbox(self):
        fill_inbox(self.store, self.batch)

    def send(self, message, **properties):
        with self.channel() as channel:
            channel.basic_publish(amqp.Message(message, delivery_mode=2, **properties), "", "prosknn.intake")

    def submit_and_hold(self, key, chunk):
        """Returns the job, and the id of the child that is in the middle of `chunk` until the fault is cleared."""
        self.faults.set(key, chunk, "hold")
        return self.submit(key), self.faults.wait_for_visit(key, chunk)

    def assert_finishes_undisturbed(self, job):
        assert_same(self.client.results(job, timeout=PATIENCE), self.batch.undisturbed)

    def wait_for_end(self, job):
        wait_until(lambda: self.client.status(job).state not in ("queued", "running"), f"job {job} to end")
        return self.client.status(job)

    def wait_until_idle(self):
        wait_until(lambda: not any((self.store / "open").glob("*")), "every job to be closed")
        wait_until(lambda: self.count(topology.WORK).message_count == 0, "the queue to empty")

    def logs(self):
        return "".join(path.read_text() for path in sorted(self.folder.glob("worker-*.log")))

    def count(self, queue):
        with self.channel() as channel:
            return channel.queue_declare(queue.name, passive=True)

    @contextmanager
    def channel(self):
        with Address.parse(self.rabbit.url).connection() as connection:
            channel = connection.channel()
            topology.declare(channel)
            yield channel

    @contextmanager
    def events(self):
        """Yields a function that waits for the next event about a key."""
        with self.channel() as channel:
            queue = channel.queue_declare(exclusive=True).queue
            channel.queue_bind(queue, "prosknn.events", "job.*")

            unread = defaultdict(list)

            def next_event(key):
                while not unread[key]:
                    message = wait_until(lambda: channel.basic_get(queue, no_ack=True), f"an event about {key}")
                    event = json.loads(message.body)
                    assert message.delivery_info["routing_key"] == f"job.{event['state']}"
                    unread[event["key"]].append(event)
                return unread[key].pop(0)

            yield next_event
