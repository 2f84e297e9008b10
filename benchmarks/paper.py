"""The ProS paper's experiments at a size that fits a small machine. docs/paper.md sums up its tables.

python -m benchmarks.paper [--quick] [--only search|classification] [--sets NAME ...]
"""

import argparse
import sys
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks import paper_protocol as protocol
from benchmarks.ciaccia_patella import DistanceDistributions, euclidean
from benchmarks.harness import Dataset, load_dataset, machine, print_table, timed
from benchmarks.paper_protocol import CRITERIA, RISK, Results
from benchmarks.walks import random_walks
from prosknn.classifier.model import Model
from prosknn.evaluation.measures import savings
from prosknn.neighbours.searcher import Searcher
from prosknn.neighbours.tracing import trace
from prosknn.search.batch import Batch
from prosknn.search.exact import nearest
from prosknn.settings import Runtime, Settings

NAMES = {"walks": "Random walks", "ecg": "ECG", "fashion": "Embeddings", "cbf1": "CBF1", "cbf3": "CBF3", "crop": "Crop"}
KS = (1, 10)
PAPERS_LEAST_SAVING = 0.65
WITNESS_POOL = 500
RUNTIME = Runtime("cpu")


class Size(NamedTuple):
    rows: int  # of the generated sets
    dtw_rows: int
    pool: int
    repeats: int


class Case(NamedTuple):
    name: str
    k: int = 10
    metric: str = "euclidean"
    index: str = "kmeans"


FULL, QUICK = Size(200_000, 5000, 6000, 20), Size(20_000, 2000, 1200, 2)
CASES = (
    *(Case(name, k) for name in ("cbf1", "cbf3", "crop", "fashion", "ecg") for k in KS),
    Case("cbf3", index="isax"),
    Case("cbf3", index="dstree"),
    *(Case(name, metric="dtw") for name in ("cbf1", "cbf3", "crop")),
)


@cache
def dataset(name: str, rows: int, queries: int) -> Dataset:
    if name == "walks":
        return Dataset(random_walks(rows), np.zeros(rows), random_walks(queries, seed=1), np.zeros(queries))
    return load_dataset(name, rows, queries)


def search_tables(names: list[str], size: Size) -> None:
    before, during = {}, {}
    for name in names:
        print(f"Searching {name}", file=sys.stderr)
        data = dataset(name, size.rows, size.pool + WITNESS_POOL)
        collection = Searcher.fit(data.X, Settings(seed=0), RUNTIME).collection
        pool, witnesses = data.queries[: size.pool], data.queries[size.pool :]
        known = nearest(collection, Batch(witnesses), 3 * max(KS), RUNTIME)[0]
        baseline = DistanceDistributions.measure(data.X, witnesses, known.max())
        to_witnesses = euclidean(pool, witnesses)
        for k in KS:
            traces = trace(collection, Batch(pool, np.arange(len(pool))), k, RUNTIME, "")[0]
            exact, row = traces.distance[-1], (NAMES[name], k)
            before[row] = protocol.before_search(exact, known[:, k - 1], to_witnesses, baseline, k, size.repeats)
            during[row] = protocol.during_search(traces, size.repeats)

    methods = list(next(iter(before.values())))
    _table(
        "Before the search: coverage / width / RMSE, %",
        methods,
        before,
        lambda found: [_means(found[m]) for m in methods],
    )
    header = ["2-D density", "3-D density", "Linear", "2-D: worst moment", "2-D: family-wise", "2-D: 100 queries"]
    _table("During the search: coverage / width / RMSE, %", header, during, _distance_cells)
    title = "Stopping criteria: level kept / exact answers / rows saved, %"
    _table(title, list(CRITERIA), during, lambda found: [_means(found[name]) for name in CRITERIA])

    rows = []
    for name in CRITERIA:
        ours, papers = (np.array([found[key] for found in during.values()]) for key in (name, f"{name}, uncalibrated"))
        rows.append([name, *_level_cells(ours), *_level_cells(papers)])
    measures = ("splits at 95% or more", "worst split", "rows saved")
    print("\nWhat calibration changes, over all sets and both k\n")
    print_table(["Criterion", *(f"{how}: {what}" for how in ("Calibrated", "Uncalibrated") for what in measures)], rows)


def _table(title: str, header: list[str], results: dict[tuple[str, int], Results], cells) -> None:
    print(f"\n{title}\n")
    print_table(["Data", "k", *header], [[*row, *cells(found)] for row, found in results.items()])


def _means(results: np.ndarray) -> str:
    return " / ".join(f"{100 * mean:.1f}" for mean in results.mean(0))


def _distance_cells(found: Results) -> list[str]:
    coverages = (found["by moment"].mean(0).min(), found["family-wise"][:, 0].mean(), found["few"][:, 0].mean())
    return [*(_means(found[name]) for name in ("kde2d", "kde3d", "linear")), *(f"{100 * c:.1f}" for c in coverages)]


def _level_cells(outcomes: np.ndarray) -> list[str]:
    kept = outcomes[..., 0]
    return [f"{np.mean(kept >= 1 - RISK):.0%}", f"{kept.min():.1%}", f"{outcomes[..., 2].mean():.1%}"]


def classification_table(names: list[str], size: Size) -> None:
    paper = ["The paper", "1M to 200M", "1 to 20", "iSAX2+", "about 95%", "97% to 103%", "", "65% to 95%", ""]
    rows = [paper, *(_classification_row(case, size) for case in CASES if case.name in names)]
    print(f"\nClassification at risk {RISK}\n")
    measures = ["Exact classes", "Accuracy ratio", "Rows saved", "Time saved", "Below the paper's range"]
    print_table(["Data", "Rows", "k", "Index", *measures], rows)


_built: dict[Case, Model] = {}


def _model(case: Case, data: Dataset) -> Model:
    """Cases that differ only in k share an index."""
    key = case._replace(k=0)
    if key not in _built:
        _built.clear()
        settings = Settings(case.k, RISK, metric=case.metric, index=case.index, seed=0)
        classes, labels = np.unique(data.y, return_inverse=True)
        _built[key] = Model(
            settings, Searcher.fit(data.X, settings, RUNTIME).collection, classes, labels.astype(np.int32)
        )
    return replace(_built[key], settings=replace(_built[key].settings, n_neighbors=case.k))


def _classification_row(case: Case, size: Size) -> list[str]:
    print(f"Classifying {case}", file=sys.stderr)
    warps = case.metric == "dtw"
    data = dataset(case.name, size.dtw_rows if warps else size.rows, size.pool + WITNESS_POOL)
    model, pool = _model(case, data), data.queries[: size.pool // 2 if warps else size.pool]
    true_classes = np.searchsorted(model.classes, data.query_labels[: len(pool)])
    found = protocol.classification(
        model.trace(Batch(pool), RUNTIME)[0], true_classes, len(model.classes), size.repeats
    )
    exact_classes, accuracy_ratio, scanned = found.mean(0)

    # One live run, against the paper's baseline: the k-NN search taken to its end.
    training, test = np.split(pool, 2)
    model, searcher = model.calibrated(training, RUNTIME, rough=False), model.searcher
    plan, to_the_end = model.plan(test, RUNTIME, certify=False), searcher.plan(test, case.k, None, RUNTIME)
    early = timed(lambda: model.label(test, plan, RUNTIME), budget=1)
    full = timed(lambda: searcher.search(test, case.k, to_the_end, RUNTIME), budget=1)
    time_saved = savings(early.seconds, full.seconds)
    return [
        NAMES[case.name] + ", DTW" * warps,
        f"{model.n_rows:,}",
        str(case.k),
        case.index,
        f"{exact_classes:.1%}",
        f"{accuracy_ratio:.1%}",
        f"{savings(scanned, full.result.rows_scanned.mean()):.1%}",
        f"{time_saved:.0%}",
        "**yes**" if time_saved < PAPERS_LEAST_SAVING else "no",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--only", choices=("search", "classification"), help="only classification is timed")
    parser.add_argument("--sets", nargs="+", choices=NAMES, default=list(NAMES))
    arguments = parser.parse_args()
    size = QUICK if arguments.quick else FULL
    print(machine())
    if arguments.only != "search":
        classification_table(arguments.sets, size)
    if arguments.only != "classification":
        search_tables(arguments.sets, size)


if __name__ == "__main__":
    main()
