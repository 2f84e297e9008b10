"""Jobs under random kills, freezes, purges and a broker alarm, each compared with an undisturbed run.

python -m benchmarks.service_soak [--jobs 1000] [--seed 0]
"""

import argparse
import json
import os
import random
import re
import shutil
import signal
import threading
import time
import warnings
from collections import Counter, defaultdict
from contextlib import nullcontext, suppress
from pathlib import Path

import psutil

from benchmarks.harness import print_table
from benchmarks.service import SEED, in_library, private_broker, same
from prosknn import Client, ProsknnError
from prosknn.classifier.model import Model
from prosknn.evaluation.generators import cbf
from prosknn.settings import Runtime, Settings
from prosknn.workers.queue import topology
from prosknn.workers.queue.address import Address
from tests.workers.processes import Worker
from tests.workers.rabbit import Rabbit, group_members, wait_until

WAVE = 40  # jobs between two disturbances
STALL_SECONDS = 5
DISTURBANCES = ("kill a child", "freeze a child", "kill a worker", "freeze a worker", "purge the queue")
ONCE = ("kill the broker", "alarm")


class Soak:
    def __init__(self, rabbit: Rabbit, folder: Path, seed: int) -> None:
        self.rabbit, self.folder, self.store, self.chance = rabbit, folder, folder / "store", random.Random(seed)
        self.model = Model.fit(*cbf(10_000, 3.0, seed=0), Settings(seed=SEED), Runtime("cpu"))
        self.model.save(folder / "small.model")
        self.pool, self.client = cbf(20_000, 3.0, seed=1)[0], Client(rabbit.url, self.store)
        self.started: list[Worker] = []
        self.workers = [self.start_worker() for _ in range(2)]
        self.pending, self.counts, self.events = {}, Counter(), defaultdict(set)
        self.on_channel(self.listen)
        for worker in self.workers:
            worker.wait_until_connected()

    def start_worker(self) -> Worker:
        log, options = self.folder / f"worker-{len(self.started)}.log", ("--stall-timeout", str(STALL_SECONDS))
        self.started.append(Worker(self.rabbit.url, self.store, log, options=options))
        return self.started[-1]

    def on_channel(self, operation):
        with Address.parse(self.rabbit.url).connection() as connection:
            return operation(connection.channel())

    def listen(self, channel) -> None:
        topology.declare(channel)
        channel.queue_declare("soak", durable=True, auto_delete=False, arguments={"x-queue-type": "quorum"})
        channel.queue_bind("soak", "prosknn.events", "job.*")

    def read_events(self, channel) -> None:
        while message := channel.basic_get("soak", no_ack=True):
            event = json.loads(message.body)
            self.events[event["key"]].add(event["state"])

    def submit(self, number: int) -> None:
        """Most jobs are small. One in eight is certified on a sample and has several chunks."""
        rows = self.chance.randrange(3000, 6000) if self.chance.random() < 1 / 8 else self.chance.randrange(1, 200)
        queries = self.pool[(first := self.chance.randrange(10_000)) : first + rows]
        options = {"random_state": number, "chunk_size": 1000, "key": str(number)}
        job = self.client.submit(self.folder / "small.model", queries, **options)
        self.pending[job] = queries, number
        if self.chance.random() < 0.05:
            with suppress(ProsknnError):  # it may be done already
                self.client.cancel(job)
                self.client.retry(job)
                self.counts["cancel and retry a job"] += 1

    def collect(self) -> int:
        """Check and at once purge each job that has ended. Returns how many are left."""
        for job, (queries, seed) in list(self.pending.items()):
            if (status := self.client.status(job)).state in ("queued", "running"):
                continue
            found = self.client.results(job) if status.state == "done" else print(status)
            self.client.purge(job)
            del self.pending[job]
            self.counts["equal"] += found is not None and same(found, in_library(self.model, queries, 1, seed=seed))
        return len(self.pending)

    def disturb(self, how: str) -> None:
        worker = self.workers[place := self.chance.randrange(len(self.workers))]
        if how in ("kill a child", "freeze a child"):
            worker.wait_until_connected()  # Celery gives up on a worker whose very first child dies before that
            with suppress(ProcessLookupError):
                child = wait_until(worker.children, "a child")[0]
                os.kill(child, signal.SIGKILL if how == "kill a child" else signal.SIGSTOP)
        elif how == "kill a worker":
            worker.kill()
            self.workers[place] = self.start_worker()
        elif how == "freeze a worker":
            os.killpg(worker.process.pid, signal.SIGSTOP)
            threading.Timer(self.chance.uniform(1, 3 * STALL_SECONDS), thaw, (worker,)).start()
        elif how == "purge the queue":
            self.on_channel(lambda channel: channel.queue_purge(topology.WORK.name))
        elif how == "kill the broker":
            self.rabbit.kill()
            self.rabbit.start()
        else:
            time.sleep(15)  # in the alarm
        self.counts[how] += 1

    def run(self, jobs: int) -> None:
        waves = range(0, jobs, WAVE)
        plan = [*ONCE, *DISTURBANCES, *self.chance.choices(DISTURBANCES, k=len(waves))][: len(waves)]
        self.chance.shuffle(plan)
        for first, how in zip(waves, plan, strict=True):
            wait_until(lambda: self.collect() <= 3 * WAVE, "the backlog to shrink", 300, 0.2)
            with self.rabbit.memory_alarm() if how == "alarm" else nullcontext():
                for number in range(first, min(first + WAVE, jobs)):
                    self.submit(number)
                self.disturb(how)
            print(f"{time.strftime('%X')} {min(first + WAVE, jobs):5} jobs; {how}", flush=True)
        wait_until(lambda: not self.collect(), "the last jobs", 300, 0.2)
        wait_until(lambda: not [*self.store.glob("open/*"), *self.store.glob("outbox/*.json")], "the last events")
        self.on_channel(self.read_events)

    def leaks(self) -> dict[str, int]:
        """A worker has its consumer's connection, and one each for its parent and its child to publish on."""
        self.client.close()
        time.sleep(1)
        gone = [worker for worker in self.started if worker not in self.workers]
        return {
            "connections": max(0, self.rabbit.connections() - 3 * len(self.workers)),
            "processes": sum(len(group_members(worker.process.pid)) for worker in gone)
            + sum(max(0, len(spawned(worker)) - 1) for worker in self.workers),
            "dead workers": sum(not worker.alive() for worker in self.workers),
            "rejected messages": self.on_channel(lambda c: c.queue_declare(topology.REJECTED.name, True).message_count),
            "jobs and models": len([*self.store.glob("jobs/[!.]*"), *self.store.glob("models/[!.]*")]),
        }


def spawned(worker: Worker) -> list[psutil.Process]:
    """Its children and any zombies, but not the helper that multiprocessing keeps."""
    children = psutil.Process(worker.process.pid).children(recursive=True) if worker.alive() else []
    return [p for p in children if p.status() == psutil.STATUS_ZOMBIE or "_tracker" not in " ".join(p.cmdline())]


def thaw(worker: Worker) -> None:
    if worker.alive():
        os.killpg(worker.process.pid, signal.SIGCONT)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--jobs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--logs", type=Path, help="a folder in which to keep the workers' logs")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Job .* is recorded")
    with private_broker() as (rabbit, folder):
        soak, start = Soak(rabbit, folder, arguments.seed), time.perf_counter()
        try:
            soak.run(arguments.jobs)
            leaks = soak.leaks()
        finally:
            for worker in soak.workers:
                worker.kill()
            for worker in soak.started if arguments.logs else ():
                shutil.copy(worker.log, arguments.logs)
        logs = "".join(worker.log.read_text() for worker in soak.started)
    tracebacks = re.findall(r"^.*\nTraceback.*\n(?: .*\n)*.*", logs, re.MULTILINE)
    print(*tracebacks[:6], sep="\n")
    equal = soak.counts.pop("equal", 0)
    announced = sum("done" in soak.events[str(number)] for number in range(arguments.jobs))
    totals = {"jobs": arguments.jobs, "equal to an undisturbed run": equal, "announced": announced}
    rows = {**totals, **soak.counts, **{f"left over: {name}": count for name, count in leaks.items()}}
    print()
    print_table(["", "count"], [*map(list, rows.items()), ["tracebacks in logs", len(tracebacks)]])
    print(f"\n{time.perf_counter() - start:.0f} seconds")
    if not equal == announced == arguments.jobs or any(leaks.values()):
        raise SystemExit("a job was lost, wrong or not announced, or something leaked")


if __name__ == "__main__":
    main()
