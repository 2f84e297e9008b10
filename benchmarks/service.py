"""The job service against a private RabbitMQ: the queue's cost, scaling, and a soak under random kills.

python -m benchmarks.service [--quick] [--only rates|soak]
"""

import argparse
import os
import random
import signal
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from benchmarks.harness import machine, print_table
from prosknn.classifier.model import Model
from prosknn.evaluation.generators import cbf
from prosknn.settings import Runtime, Settings
from prosknn.workers.client import Client
from tests.workers.processes import Worker
from tests.workers.rabbit import Rabbit, installed, wait_until

SEED = 0
VICTIMS = ("child", "worker", "broker")
COLUMNS = ("labels", "probability", "exact", "leaves_visited", "rows_scanned")
ONE_WORKER, TWO_WORKERS = "queue, 1 worker of 1 thread", "queue, 2 workers of 1 thread"
LIBRARY, NO_BROKER = "library, no job, 2 threads", "job with no broker, 2 threads"


def in_library(model: Model, queries: np.ndarray, threads: int, risk: float | None = None, seed: int = SEED):
    runtime = Runtime("cpu", threads)
    return model.label(queries, model.plan(queries, runtime, risk=risk, seed=seed), runtime)


def same(found, expected) -> bool:
    return all(np.array_equal(getattr(found, name), getattr(expected, name)) for name in COLUMNS)


@contextmanager
def running_workers(count: int, rabbit: Rabbit, store: Path) -> Iterator[list[Worker]]:
    workers = [Worker(rabbit.url, store, store.with_name(f"worker-{number}.log")) for number in range(count)]
    try:
        yield [worker.wait_until_connected() for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


def rates(rabbit: Rabbit, folder: Path, rows: int, query_rows: int, risks: list[float], repeats: int) -> None:
    model_path, store = folder / "large.model", folder / "store"
    Model.fit(*cbf(rows, 3.0, seed=0), Settings(seed=SEED), Runtime("cpu")).save(model_path)
    np.save(folder / "queries.npy", cbf(query_rows, 3.0, seed=1)[0])
    model, queries = Model.load(model_path), np.load(folder / "queries.npy", mmap_mode="r")
    local, queued = Client("", store, device="cpu", n_jobs=2), Client(rabbit.url, store)
    seconds, expected, submitting = defaultdict(list), {}, []

    def as_job(client: Client, risk: float) -> float:
        start = time.perf_counter()
        job = client.submit(model_path, queries, risk=risk, random_state=SEED)
        submitted = time.perf_counter()
        found = client.results(job)
        end = time.perf_counter()
        if not same(found, expected[risk]):
            raise SystemExit("a job's answers differ from the library's")
        if client is queued:
            submitting.append(submitted - start)
        client.purge(job)
        return end - start

    def as_library(risk: float) -> float:
        start = time.perf_counter()
        expected[risk] = in_library(model, queries, 2, risk)
        return time.perf_counter() - start

    def measure(name: str, run) -> None:
        for risk in risks:
            seconds[name, risk].append(run(risk))

    def warm_up(workers: list[Worker]) -> None:
        """Until each worker has imported what certifying needs, and opened the model."""
        while not all("certified" in log and "chunk=" in log for log in (worker.log.read_text() for worker in workers)):
            for job in [queued.submit(model_path, queries[:20_000], chunk_size=5000) for _ in workers]:
                queued.results(job)

    local.submit(model_path, queries[:20_000])  # never purged, so that the store keeps its copy of the model
    in_library(model, queries[:20_000], 2)
    for _ in range(repeats):  # the cases take turns, so that a drift in the machine's speed falls on all of them
        measure(LIBRARY, as_library)
        measure(NO_BROKER, lambda risk: as_job(local, risk))
        for name, count in ((TWO_WORKERS, 2), (ONE_WORKER, 1)):
            with running_workers(count, rabbit, store) as workers:
                warm_up(workers)
                measure(name, lambda risk: as_job(queued, risk))

    median = {key: np.median(times) for key, times in seconds.items()}
    print(f"\nCBF3, {rows:,} rows, {query_rows:,} queries; from submitting to holding the results\n")
    table = [
        [
            risk,
            name,
            f"{median[name, risk]:.2f}",
            f"{query_rows / median[name, risk]:,.0f}",
            spread(seconds[name, risk]),
        ]
        for risk in risks
        for name in (LIBRARY, NO_BROKER, TWO_WORKERS, ONE_WORKER)
    ]
    print_table(["risk", "how", "seconds", "rows a second", "spread"], table)
    print()
    table = [
        [
            risk,
            *(f"{median[name, risk] / median[TWO_WORKERS, risk]:.0%}" for name in (LIBRARY, NO_BROKER)),
            f"{median[ONE_WORKER, risk] / median[TWO_WORKERS, risk]:.2f}x",
        ]
        for risk in risks
    ]
    print_table(["risk", "queue against library", "queue against no broker", "2 workers against 1"], table)
    print(f"\nOf each queued job, {np.median(submitting):.2f} s went on checking, copying and syncing its queries.")


def spread(times: list[float]) -> str:
    return f"{(max(times) - min(times)) / np.median(times):.0%} in {len(times)} runs" if len(times) > 1 else "one run"


def soak(rabbit: Rabbit, folder: Path, count: int) -> None:
    """Jobs arrive in waves. During each a child or a whole worker is killed, or the broker."""
    model_path, store, chance = folder / "small.model", folder / "soak-store", random.Random(SEED)
    model = Model.fit(*cbf(10_000, 3.0, seed=0), Settings(seed=SEED), Runtime("cpu"))
    model.save(model_path)
    pool, client = cbf(20_000, 3.0, seed=1)[0], Client(rabbit.url, store)
    victims = [*VICTIMS, *chance.choices(VICTIMS, weights=(4, 4, 1), k=count)]
    jobs, kills, start = {}, Counter(), time.perf_counter()

    def rows_done() -> int:
        return sum(client.status(job).rows_done for job in jobs)

    workers = [Worker(rabbit.url, store, folder / f"soak-{number}.log") for number in range(2)]
    try:
        for wave in range(0, count, 10):
            for seed in range(wave, min(wave + 10, count)):
                first = chance.randrange(10_000)
                queries = pool[first : first + chance.randrange(1, 10_000)]
                jobs[client.submit(model_path, queries, random_state=seed, chunk_size=1000)] = queries, seed
            total, done = sum(len(queries) for queries, _ in jobs.values()), rows_done()
            moment = done + chance.uniform(0.1, 0.7) * (total - done)
            wait_until(lambda: rows_done() >= moment, "the next kill", interval=0.05)  # noqa: B023
            victim, place = victims[wave // 10], chance.randrange(len(workers))
            kills[victim] += 1
            if victim == "child":
                for child in wait_until(workers[place].children, "a child to kill"):
                    with suppress(ProcessLookupError):
                        os.kill(child, signal.SIGKILL)
            elif victim == "worker":
                workers[place].kill()
                workers[place] = Worker(rabbit.url, store, folder / f"soak-after-{wave}.log")
            else:
                rabbit.kill()
                rabbit.start()
        wait_until(lambda: all(s.state not in ("queued", "running") for s in client.jobs()), "the jobs", 600, 0.5)
    finally:
        for worker in workers:
            worker.kill()
    seconds = time.perf_counter() - start
    done = [job for job in jobs if client.status(job).state == "done"]
    equal = sum(same(client.results(job), in_library(model, jobs[job][0], 2, seed=jobs[job][1])) for job in done)
    print()
    print_table(
        ["jobs", "children killed", "workers killed", "brokers killed", "done", "equal to undisturbed", "seconds"],
        [[count, kills["child"], kills["worker"], kills["broker"], len(done), equal, f"{seconds:.0f}"]],
    )
    if equal != count:
        raise SystemExit(f"{count - equal} jobs were lost or wrong")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--only", choices=("rates", "soak"))
    parser.add_argument("--risks", type=float, nargs="+", default=[0.05])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if not installed():
        raise SystemExit("install rabbitmq-server and openssl (docs/development.md)")
    print(machine())
    with tempfile.TemporaryDirectory() as name, Rabbit(Path(name)) as rabbit:
        if arguments.only != "soak":
            rows = 50_000 if arguments.quick else 1_000_000
            rates(rabbit, Path(name), rows, rows, arguments.risks, arguments.repeats)
        if arguments.only != "rates":
            soak(rabbit, Path(name), 30 if arguments.quick else 200)


if __name__ == "__main__":
    main()
