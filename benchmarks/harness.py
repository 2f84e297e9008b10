"""What every benchmark shares: data sets, timing and tables."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from prosknn.evaluation.generators import cbf

UCR_FOLDER = "ucr"


class Dataset(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    queries: np.ndarray
    query_labels: np.ndarray


class Timing(NamedTuple):
    seconds: float  # the median run
    spread: float  # (slowest - fastest) / median
    result: Any


def load_dataset(name: str, rows: int = 1_000_000, queries: int = 10_000) -> Dataset:
    """`cbf1` or `cbf3` with `rows` generated rows, or a real set from PROSKNN_DATA. All are float32.

    Real sets are `crop`, `ecg`, `intents`, `fashion` and `matogrosso`; their queries are a seeded random draw.
    Series come z-normalised and text embeddings at unit length, so that every peer sees the same numbers.
    """
    if name in ("cbf1", "cbf3"):
        amplitude = float(name[-1])
        return Dataset(*cbf(rows, amplitude, seed=0), *cbf(queries, amplitude, seed=1))
    (X, y), (Q, labels) = (_read(name, split) for split in ("train", "test"))
    drawn = np.random.default_rng(0).permutation(len(Q))[:queries]
    return Dataset(X, y, Q[drawn], labels[drawn])


def _read(name: str, split: str) -> tuple[np.ndarray, np.ndarray]:
    if name == "crop":
        table = np.loadtxt(_data_file(f"{UCR_FOLDER}/Crop_{split.upper()}.tsv"))
        X, y = table[:, 1:], table[:, 0].astype(int)
    else:
        with np.load(_data_file(f"{name}_{split}.npz")) as arrays:
            X, y = arrays["X"].astype(np.float64), arrays["y"]
    if name in ("crop", "ecg"):
        X = (X - X.mean(1, keepdims=True)) / X.std(1, keepdims=True)
    if name == "intents":
        X = X / np.linalg.norm(X, axis=1, keepdims=True)
    return X.astype(np.float32), y


def _data_file(name: str) -> Path:
    path = Path(os.environ.get("PROSKNN_DATA", "."), name)
    if not path.is_file():
        raise SystemExit(f"{path} is missing: set PROSKNN_DATA to the folder of real data sets (docs/development.md)")
    return path


def timed(run: Callable[[], Any], repeats: int = 5, budget: float = 10.0) -> Timing:
    """Time `run` after a warm-up that is dropped, stopping early once `budget` seconds are spent."""
    result = run()
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    median = statistics.median(times)
    return Timing(median, (max(times) - min(times)) / median, result)


def machine() -> str:
    from prosknn.cpu_kernels.target import PATH, processor_name

    return f"{processor_name()}, {os.cpu_count()} cores, {PATH} path, Python {platform.python_version()}"


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
