"""What every benchmark shares: data sets, timing and tables."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.clouds import clouds
from prosknn.evaluation.generators import cbf

UCR_FOLDER = "ucr"
THREADS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
MOST_TURNS = 9
_SETTLE_SECONDS = 0.1  # OpenMP and BLAS threads spin for a while after their work


class Dataset(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    queries: np.ndarray
    query_labels: np.ndarray


class Timing(NamedTuple):
    seconds: float  # the median run
    spread: float  # (slowest - fastest) / median
    result: Any


@dataclass
class Runner:
    """One side of a race. `run` takes the number of the turn, and does `work` queries or other units."""

    run: Callable[[int], Any]
    work: float
    seconds: list[float] = field(default_factory=list)
    results: list[Any] = field(default_factory=list)

    @property
    def rate(self) -> float:
        return self.work / statistics.median(self.seconds)

    def against(self, other: "Runner") -> "Ratio":
        """How many times as fast, over the turns in which both ran."""
        pairs = zip(self.seconds, other.seconds, strict=False)
        ratios = [theirs / ours * self.work / other.work for ours, theirs in pairs]
        return Ratio(statistics.median(ratios), min(ratios), max(ratios))


class Ratio(NamedTuple):
    median: float
    lowest: float
    highest: float

    def __str__(self) -> str:
        digits = 2 if self.median < 3 else 1
        return f"**{self.median:.{digits}f}** ({self.lowest:.{digits}f}-{self.highest:.{digits}f})"


def load_dataset(name: str, rows: int = 1_000_000, queries: int = 10_000) -> Dataset:
    """`cbf1`, `cbf3` or `clouds` with `rows` generated rows, or a real set from PROSKNN_DATA. All are float32.

    Real sets are `crop`, `ecg`, `intents`, `fashion`, `tracts` and `matogrosso`; their queries are a seeded draw.
    Series come z-normalised and text embeddings at unit length, so that every peer sees the same numbers.
    """
    if name in ("cbf1", "cbf3"):
        amplitude = float(name[-1])
        return Dataset(*cbf(rows, amplitude, seed=0), *cbf(queries, amplitude, seed=1))
    if name == "clouds":
        return Dataset(*clouds(rows, seed=0), *clouds(queries, seed=1))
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


def take_turns(runners: Sequence[Runner], budget: float) -> None:
    """Time warm runners in turn, so that all meet the same noise. Each stops once it has had `budget` seconds."""
    for turn in range(MOST_TURNS):
        for runner in runners:
            if sum(runner.seconds) < budget:
                time.sleep(_SETTLE_SECONDS)
                start = time.perf_counter()
                runner.results.append(runner.run(turn))
                runner.seconds.append(time.perf_counter() - start)


def folder_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def machine() -> str:
    from prosknn.cpu_kernels.target import PATH, processor_name

    return f"{processor_name()}, {os.cpu_count()} cores, {PATH} path, Python {platform.python_version()}"


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
