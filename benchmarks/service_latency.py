"""A small job beside a bare Celery task, and one job's verbs in a small store and in a large one.

python -m benchmarks.service_latency [--quick]
"""

import argparse
import os
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.harness import print_table
from benchmarks.service import SEED, private_broker, running_workers
from prosknn import Client, ProgressiveKNNClassifier, load
from prosknn.evaluation.generators import cbf
from prosknn.workers.store import usage
from prosknn.workers.store.root import Store
from tests.workers.processes import ROOT, environment
from tests.workers.rabbit import Rabbit, kill_group


def timed(times: list[float], call: Callable, *arguments, **options):
    start = time.perf_counter()
    outcome = call(*arguments, **options)
    times.append(1000 * (time.perf_counter() - start))
    return outcome


def small_job(rabbit: Rabbit, client: Client, model: Path, queries: np.ndarray, repeats: int) -> None:
    os.environ["BARE_BROKER"] = rabbit.url
    from benchmarks.bare_celery import app, nothing

    command = "celery -A benchmarks.bare_celery -q worker -c 1 --without-mingle --without-gossip --without-heartbeat"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "start_new_session": True}
    peer = subprocess.Popen([sys.executable, "-m", *command.split()], env=environment(), cwd=ROOT, **quiet)
    classifier = load(model)
    cases = {
        "the library alone": lambda: classifier.classify(queries),
        "bare Celery task": lambda: nothing.delay().get(timeout=120),
        f"job of {len(queries)} rows": lambda: client.results(client.submit(model, queries), timeout=120),
    }
    times = defaultdict(list)
    try:
        for _ in range(10 + repeats):
            for name, case in cases.items():
                time.sleep(0.03)  # so that neither pays for the other's acknowledgement
                timed(times[name], case)
    finally:
        app.close()
        kill_group(peer)
    quartiles = {name: np.percentile(found[10:], [25, 50, 75]) for name, found in times.items()}
    bare = quartiles["bare Celery task"][1]
    table = [
        [name, f"{mid:.1f}", f"{lo:.1f} to {hi:.1f}", f"{mid / bare:.2f}"] for name, (lo, mid, hi) in quartiles.items()
    ]
    print()
    print_table(["round trip", "ms", "middle half", "against the bare task"], table)


def fill(store: Store, template: str, count: int) -> None:
    """Add jobs like `template` until there are `count`. Their files are links, to save time and space."""
    job = store.job(template)
    files = [path.relative_to(job.folder) for path in job.folder.rglob("*") if path.is_file()]
    for number in range(len(store.all_jobs()), count):
        copy = store.job(f"{number:020x}")
        for name in files:
            (copy.folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.link(job.folder / name, copy.folder / name)
        usage.record_use(usage.use_of(store, copy.id, job.request))
    os.sync()


def verbs(client: Client, store: Store, model: Path, queries: np.ndarray, sizes: list[int], repeats: int) -> None:
    client.purge(*(status.job for status in client.jobs()))
    client.results(template := client.submit(model, queries))
    medians, listing = {}, []
    for size in sizes:
        fill(store, template, size)
        times = defaultdict(list)
        for _ in range(repeats):
            job = timed(times["submit"], client.submit, model, queries, key="timed")
            while store.job(job).is_open():
                time.sleep(0.005)
            timed(times["status"], client.status, job)
            timed(times["status by key"], client.status, key="timed")
            timed(times["results"], client.results, job)
            timed(times["retry"], client.retry, job)
            timed(times["purge"], client.purge, job)
        medians[size] = {verb: np.median(found) for verb, found in times.items()}
        timed(listing, client.jobs)
    table = [[verb, *(f"{medians[size][verb]:.2f}" for size in sizes)] for verb in medians[sizes[0]]]
    print()
    print_table(["ms", *(f"{size:,} jobs" for size in sizes)], [*table, ["list all", *(f"{ms:.0f}" for ms in listing)]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    quick = parser.parse_args().quick
    with private_broker() as (rabbit, folder):
        model, store, queries = folder / "small.model", folder / "store", cbf(100, 3.0, seed=1)[0]
        ProgressiveKNNClassifier(random_state=SEED).fit(*cbf(10_000, 3.0, seed=0)).save(model)
        with running_workers(1, rabbit, store, threads=2), Client(rabbit.url, store) as client:
            small_job(rabbit, client, model, queries, 40 if quick else 150)
            verbs(client, Store(store), model, queries, [100, 300 if quick else 10_000], 10 if quick else 60)


if __name__ == "__main__":
    main()
