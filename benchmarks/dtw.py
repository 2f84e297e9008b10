"""Exact and early-stopping 10-NN DTW with a 10% band, against aeon and dtaidistance on the same cores.

A peer's time is linear in the queries, so each gets a few, and its answers to those are checked against ours.
dtaidistance runs both ways that it offers: its parallel distance matrix, and its k-NN search with LB_Keogh and
early abandoning, in a process for each core.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Dataset, load_dataset, machine, print_table
from prosknn import ProgressiveKNNClassifier
from prosknn.settings import Runtime, Settings

K, WINDOW, RISK = 10, 0.1, 0.05
SETS = {"crop": "Crop", "ecg": "ECG", "cbf3": "CBF3"}
CORES = Runtime().threads
Search = Callable[[np.ndarray], np.ndarray]  # queries to their K least distances

_worker_rows: list[np.ndarray] = []


@contextmanager
def aeon_classifier(X: np.ndarray, radius: int) -> Iterator[Search]:
    from aeon.classification.distance_based import KNeighborsTimeSeriesClassifier

    band = {"window": (radius + 0.5) / X.shape[1]}
    peer = KNeighborsTimeSeriesClassifier(distance="dtw", distance_params=band, n_neighbors=K, n_jobs=CORES)
    peer.fit(X[:, None], np.arange(len(X)) % 2)
    yield lambda queries: np.sqrt(peer.kneighbors(queries[:, None])[0])


@contextmanager
def dtaidistance_matrix(X: np.ndarray, radius: int) -> Iterator[Search]:
    from dtaidistance import dtw

    def search(queries: np.ndarray) -> np.ndarray:
        block = ((0, len(queries)), (len(queries), len(queries) + len(X)))
        series = np.concatenate([queries, X])
        distances = dtw.distance_matrix_fast(series, block=block, compact=True, window=radius + 1, use_pruning=False)
        return np.sort(np.partition(np.reshape(distances, (len(queries), -1)), K)[:, :K])

    yield search


@contextmanager
def dtaidistance_search(X: np.ndarray, radius: int) -> Iterator[Search]:
    with multiprocessing.get_context("spawn").Pool(CORES, _hold, (X,)) as pool:
        yield lambda queries: np.array(pool.map(partial(_best_matches, radius), queries, chunksize=1))


def _hold(X: np.ndarray) -> None:
    _worker_rows.extend(X)


def _best_matches(radius: int, query: np.ndarray) -> list[float]:
    from dtaidistance.subsequence.subsequencesearch import subsequence_search

    search = subsequence_search(query, _worker_rows, {"window": radius + 1, "use_pruning": False}, use_c=True)
    return [match.distance for match in search.kbest_matches(K)]


PEERS = {
    "aeon": aeon_classifier,
    "dtaidistance matrix": dtaidistance_matrix,
    "dtaidistance search": dtaidistance_search,
}


def clocked(run: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = run(*arguments, **options)
    return time.perf_counter() - start, result


def peer_rate(search: Search, queries: np.ndarray, expected: np.ndarray, seconds: float) -> float:
    """Queries a second, over whole turns of the cores."""
    first_turn = clocked(search, queries[:CORES])[0]  # also the warm-up
    if first_turn < seconds:
        first_turn = clocked(search, queries[:CORES])[0]
    count = max(1, int(seconds / first_turn)) * CORES
    elapsed, distances = clocked(search, queries[:count])
    np.testing.assert_allclose(distances, expected[:count], rtol=1e-9)
    return len(distances) / elapsed


def race(name: str, data: Dataset, checked: int, peer_seconds: float) -> tuple[list[object], list[object]]:
    queries, ours = data.queries, ProgressiveKNNClassifier(K, metric="dtw", window=WINDOW, device="cpu", random_state=0)
    ours.fit(data.X[:600], data.y[:600]).kneighbors(queries[:9])  # compile
    fit_seconds = clocked(ours.fit, data.X, data.y)[0]
    seconds, (distances, neighbours) = clocked(ours.kneighbors, queries[:checked])
    exact_rate = len(distances) / seconds
    votes = (data.y[neighbours][:, :, None] == ours.classes_).sum(1)
    exact_labels = ours.classes_[votes.argmax(1)]

    rates, radius = [], Settings(window=WINDOW).radius(data.X.shape[1])
    for peer in PEERS.values():
        with peer(data.X.astype(np.float64), radius) as search:
            rates.append(peer_rate(search, queries[:checked].astype(np.float64), distances, peer_seconds))
    shape = "{:,} x {}".format(*data.X.shape)
    against = [name, shape, f"{exact_rate:,.0f}", *(f"{rate:,.1f}" for rate in rates), f"{exact_rate / max(rates):.0f}"]

    early: list[object] = [name, f"{len(queries):,}", f"{fit_seconds:.1f}"]
    for certify in (True, False):
        seconds, result = clocked(ours.classify, queries, risk=RISK, certify=certify)
        rate, differing = len(queries) / seconds, (result.labels[:checked] != exact_labels).mean()
        early += [f"{rate:,.0f}", f"{rate / exact_rate:.1f}", f"{differing:.1%} ({result.certificate.basis})"]
    return against, early


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--rows", type=int, default=100_000, help="the most reference rows of each set")
    parser.add_argument("--queries", type=int, default=20_000, help="the most queries of each set")
    parser.add_argument("--checked", type=int, default=2000, help="queries that are also searched exactly")
    parser.add_argument("--peer-seconds", type=float, default=3.0, help="to time each peer for")
    options = parser.parse_args()
    print(machine(), end="\n\n", flush=True)
    results = []
    for name in options.sets:
        X, y, queries, labels = load_dataset(name, options.rows, options.queries)
        kept = np.sort(np.random.default_rng(0).permutation(len(X))[: options.rows])
        results.append(
            race(SETS[name], Dataset(X[kept], y[kept], queries, labels), options.checked, options.peer_seconds)
        )
    against, early = zip(*results, strict=True)
    print_table(["Data", "Rows", "prosknn, queries/s", *PEERS, "Times the fastest peer"], against)
    print()
    figures = ["Times exact", "Labels that differ (basis)"]
    print_table(
        ["Data", "Queries", "Fit, s", "Certified, queries/s", *figures, "Stored rule, queries/s", *figures], early
    )


if __name__ == "__main__":
    main()
