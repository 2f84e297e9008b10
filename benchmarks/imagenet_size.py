"""The whole `fit` and `classify` commands at ImageNet's size, on generated rows, against faiss Flat.

Cosine, k = 20, risk 0.01. Flat is timed on a part of the queries, with its index already in memory. The data takes
4 GB in PROSKNN_BENCH_CACHE (default ~/.cache/prosknn-bench), and the model 6 GB more while it runs.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
from pyarrow.csv import read_csv

from benchmarks.cache import FOLDER, cached_array
from benchmarks.clouds import WIDTH, clouds
from benchmarks.faiss_peer import faiss, version
from benchmarks.harness import Runner, folder_bytes, machine, print_table, take_turns

K, RISK = 20, 0.01
_WARM_UP_ROWS = 20_000


def generated(rows: int, seed: int) -> tuple[Path, Path]:
    """The files of the rows and of their classes."""
    data, name = cache(lambda: clouds(rows, seed)), f"imagenet-size/{rows}-{seed}"
    return cached_array(f"{name}-rows", lambda: data()[0]), cached_array(f"{name}-classes", lambda: data()[1])


def prosknn(*arguments: object) -> float:
    """Run the command in a process of its own, and return its seconds."""
    start = time.perf_counter()
    if status := subprocess.run([sys.executable, "-m", "prosknn", *map(str, arguments)]).returncode:
        raise SystemExit(f"prosknn {arguments[0]} failed with status {status}.")
    return time.perf_counter() - start


def fit(rows: Path, classes: Path, model: Path) -> float:
    return prosknn("fit", rows, "--labels", classes, "--metric", "cosine", "-k", K, "--seed", 0, "--out", model)


def classify(model: Path, queries: Path, seed: int) -> Path:
    out = model.with_name(f"labels-{seed}.csv")
    prosknn("classify", model, queries, "--risk", RISK, "--seed", seed, "--out", out)
    return out


def flat_labels(neighbours: np.ndarray, classes: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(votes).argmax() for votes in classes[neighbours]])


def measure(folder: Path, rows: int, count: int, flat_count: int, seconds: float) -> None:
    (X, y), (queries, truth), model = generated(rows, seed=0), generated(count, seed=1), folder / "model"
    fit(*generated(min(rows, _WARM_UP_ROWS), seed=2), model)  # compiles the kernels
    classify(model, queries, seed=0)
    fit_seconds = fit(X, y, model)
    # The rows have unit length, so the inner product is the cosine. Mapping them spares a second copy in memory.
    reference, part = np.load(X, mmap_mode="r"), np.load(queries)[:flat_count]
    faiss.knn(part[:20], reference, K, faiss.METRIC_INNER_PRODUCT)
    ours = Runner(lambda turn: classify(model, queries, seed=turn), count)
    flat = Runner(lambda _: faiss.knn(part, reference, K, faiss.METRIC_INNER_PRODUCT)[1], len(part))
    take_turns([ours, flat], seconds)
    exact = flat_labels(flat.results[0], np.load(y))
    found = [read_csv(path)["label"].to_numpy() for path in ours.results]
    figures = {
        "`prosknn fit`": f"{fit_seconds:.0f} s",
        "Model / data": f"{folder_bytes(model) / reference.nbytes:.2f}",
        "`prosknn classify`": f"{count / ours.rate:.1f} s, {ours.rate:,.0f} q/s",
        "faiss Flat": f"{flat.rate:,.1f} q/s, on {len(part):,} queries",
        "Ratio (range)": ours.against(flat),
        "Agreement with Flat on those": f"{min((labels[: len(part)] == exact).mean() for labels in found):.1%}",
        "Accuracy": f"{(found[0] == np.load(truth)).mean():.1%}",
    }
    print_table([f"{rows:,} x {WIDTH}, {count:,} queries", ""], list(figures.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_280_000)
    parser.add_argument("--queries", type=int, default=50_000)
    parser.add_argument("--flat-queries", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=30, help="after which a side is not run again")
    options = parser.parse_args()
    print(f"{machine()}, {version()}\n", flush=True)
    FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
        measure(Path(folder), options.rows, options.queries, options.flat_queries, options.seconds)


if __name__ == "__main__":
    main()
