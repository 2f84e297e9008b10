"""Compare the three indexes on 10-NN: build time, rows scanned and queries a second, exact and at risk 0.05.

The early figures use a rule calibrated on queries of the same kind as those timed, so that every index keeps the
same priorities.
"""

import argparse
import time
from dataclasses import replace

import numpy as np

from benchmarks.harness import Dataset, load_dataset, machine, print_table, timed
from benchmarks.walks import random_walks
from prosknn.classifier.classes import encode_labels
from prosknn.classifier.classification import Classification
from prosknn.classifier.model import Model
from prosknn.index.collection import INDEX_TYPES
from prosknn.index.source import as_floats
from prosknn.search.fitted import fit_collection
from prosknn.search.ordering import leaves_of, rows_to_reach
from prosknn.settings import Runtime, Settings

K, RISK, RECALL = 10, 0.05, 0.95
CASES = {
    "crop": ("Crop", "euclidean"),
    "ecg": ("ECG", "euclidean"),
    "cbf3": ("CBF3", "euclidean"),
    "intents": ("intents", "cosine"),
    "crop-dtw": ("Crop", "dtw"),
    "matogrosso-dtw": ("MatoGrosso", "dtw"),
    "walks-dtw": ("walks", "dtw"),
    "ecg-dtw": ("ECG", "dtw"),
    "cbf3-dtw": ("CBF3", "dtw"),
}
_CALIBRATION_QUERIES = 1200
_EXACT_QUERIES, _EXACT_DTW_QUERIES = 2000, 400
RUNTIME = Runtime("cpu")


def measure(data: Dataset, settings: Settings, budget: float) -> list[str]:
    start = time.perf_counter()
    collection = fit_collection(data.X, settings, np.random.default_rng(0), RUNTIME)
    build_seconds = time.perf_counter() - start
    sample, queries = np.split(data.queries, [min(_CALIBRATION_QUERIES, len(data.queries) * 2 // 3)])
    model = Model(settings, collection, *encode_labels(data.y, len(data.y))).calibrated(sample, RUNTIME, rough=False)

    def scan(queries: np.ndarray, risk: float) -> tuple[list[str], Classification]:
        plan = model.plan(queries, RUNTIME, risk=risk, certify=False)
        # Asking for details makes exact search prove the neighbours, and not just their vote.
        timing = timed(lambda: model.label(queries, plan, RUNTIME, detail=not risk), budget=budget)
        share = timing.result.rows_scanned.mean() / model.n_rows
        return [f"{share:.1%}", f"{len(queries) / timing.seconds:,.0f}"], timing.result

    searched = queries[: _EXACT_DTW_QUERIES if settings.metric == "dtw" else _EXACT_QUERIES]
    exact, result = scan(searched, 0)
    priorities = collection.centres.priorities(collection.space.transform(as_floats(searched)))
    reached = rows_to_reach(collection, priorities, leaves_of(collection, result.neighbours))
    to_neighbours = np.quantile(reached, RECALL) / model.n_rows
    return [f"{build_seconds:.2f}", f"{to_neighbours:.1%}", *exact, *scan(queries, RISK)[0]]


def load(name: str, rows: int, queries: int) -> Dataset:
    if name == "walks":
        X = random_walks(rows + queries, 256)
        y = X[:, :128].mean(1) > X[:, 128:].mean(1)  # whether it falls
        return Dataset(X[:rows], y[:rows], X[rows:], y[rows:])
    data = load_dataset(name.lower(), rows, queries)
    kept = np.sort(np.random.default_rng(0).permutation(len(data.X))[:rows])
    return data._replace(X=data.X[kept], y=data.y[kept])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rows", type=int, default=1_000_000, help="the most reference rows of each set")
    parser.add_argument("--dtw-rows", type=int, default=30_000, help="the same under DTW")
    parser.add_argument("--queries", type=int, default=6000)
    parser.add_argument("--seconds", type=float, default=0.5, help="after which a timing is not repeated")
    options = parser.parse_args()
    print(machine(), end="\n\n", flush=True)
    table = []
    for name, metric in (CASES[case] for case in options.cases):
        rows = min(options.rows, options.dtw_rows) if metric == "dtw" else options.rows
        data, settings = load(name, rows, options.queries), Settings(K, metric=metric, seed=0)
        shape = " x ".join(f"{size:,}" for size in data.X.shape)
        for index in INDEX_TYPES:
            settings = replace(settings, index=index)
            fit_collection(data.X[:1100], settings, np.random.default_rng(0), RUNTIME)  # compile
            table.append([f"{name}, {shape}", metric, index, *measure(data, settings, options.seconds)])
    header = ["Data", "Metric", "Index", "Build, s", f"Rows to reach {RECALL:.0%} of neighbours"]
    header += ["Exact: rows scanned", "Exact: queries/s"]
    print_table([*header, f"Risk {RISK}: rows scanned", f"Risk {RISK}: queries/s"], table)


if __name__ == "__main__":
    main()
