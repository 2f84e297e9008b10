"""What the job service costs beside the bare library, for one large job, against a private RabbitMQ.

python -m benchmarks.service [--quick]
"""

import argparse
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.harness import machine, print_table
from prosknn.classifier.model import Model
from prosknn.evaluation.generators import cbf
from prosknn.settings import Runtime, Settings
from prosknn.workers.client import Client
from tests.workers.processes import Worker
from tests.workers.rabbit import Rabbit, installed

SEED = 0
COLUMNS = ("labels", "probability", "exact", "leaves_visited", "rows_scanned")
ONE_WORKER, TWO_WORKERS = "queue, 1 worker of 2 threads", "queue, 2 workers of 1 thread"
LIBRARY, NO_BROKER = "library, no job, 2 threads", "job with no broker, 2 threads"


def in_library(model: Model, queries: np.ndarray, threads: int, risk: float | None = None, seed: int = SEED):
    runtime = Runtime("cpu", threads)
    return model.label(queries, model.plan(queries, runtime, risk=risk, seed=seed), runtime)


def same(found, expected) -> bool:
    return all(np.array_equal(getattr(found, name), getattr(expected, name)) for name in COLUMNS)


@contextmanager
def running_workers(count: int, rabbit: Rabbit, store: Path, threads: int = 1) -> Iterator[list[Worker]]:
    logs = [store.with_name(f"worker-{number}.log") for number in range(count)]
    workers = [Worker(rabbit.url, store, log, threads=threads) for log in logs]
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
            print(f"{name}, risk {risk}: {seconds[name, risk][-1]:.2f} s", flush=True)

    def warm_up(workers: list[Worker]) -> None:
        """Until each worker has imported what certifying needs, and opened the model."""
        while not all("certified" in log and "chunk=" in log for log in (worker.log.read_text() for worker in workers)):
            for job in [queued.submit(model_path, queries[:20_000], chunk_size=5000) for _ in workers]:
                queued.results(job)

    local.submit(model_path, queries[:20_000])  # never purged, so that the store keeps its copy of the model
    in_library(model, queries[:20_000], 2)
    for name, count in ((TWO_WORKERS, 2), (ONE_WORKER, 1)):
        with running_workers(count, rabbit, store, 2 // count) as workers:
            warm_up(workers)
            for _ in range(repeats):  # the cases take turns, so that a drift in the machine's speed falls on all
                measure(LIBRARY, as_library)
                measure(name, lambda risk: as_job(queued, risk))
                if count == 1:
                    measure(NO_BROKER, lambda risk: as_job(local, risk))

    median = {key: np.median(times) for key, times in seconds.items()}
    print(f"\nCBF3, {rows:,} rows, {query_rows:,} queries; from submitting to holding the results\n")
    table = [
        [
            risk,
            name,
            f"{median[name, risk]:.2f}",
            f"{query_rows / median[name, risk]:,.0f}",
            f"{median[LIBRARY, risk] / median[name, risk]:.0%}",
            spread(seconds[name, risk]),
        ]
        for risk in risks
        for name in (LIBRARY, NO_BROKER, ONE_WORKER, TWO_WORKERS)
    ]
    print_table(["risk", "how", "seconds", "rows a second", "of the library's", "spread"], table)
    print(f"\nOf each queued job, {np.median(submitting):.2f} s went on checking, copying and syncing its queries.")


def spread(times: list[float]) -> str:
    return f"{(max(times) - min(times)) / np.median(times):.0%} in {len(times)} runs" if len(times) > 1 else "one run"


@contextmanager
def private_broker() -> Iterator[tuple[Rabbit, Path]]:
    """Yields the broker, and a temporary folder for the rest."""
    if not installed():
        raise SystemExit("install rabbitmq-server and openssl (docs/development.md)")
    print(machine())
    with tempfile.TemporaryDirectory() as name, Rabbit(Path(name)) as rabbit:
        yield rabbit, Path(name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--risks", type=float, nargs="+", default=[0.05])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    rows = 50_000 if arguments.quick else 1_000_000
    with private_broker() as (rabbit, folder):
        rates(rabbit, folder, rows, rows, arguments.risks, arguments.repeats)


if __name__ == "__main__":
    main()
