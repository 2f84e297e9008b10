"""How often the public calls break the bound.

A draw is one call of `predict` or `classify` on the whole batch, under a seed of its own, and it breaks the bound when
more than `risk` of the labels differ from exact k-NN. The paper's rule is `confidence=None` after `calibrate` on 300
of the queries, a third of which fit it.
"""

import argparse
import copy
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import load_dataset, print_table
from prosknn import ProgressiveKNNClassifier

RISKS = (0.05, 0.01)
_PAPER_QUERIES, _PAPER_DRAWS, _GENERATED_ROWS = 300, 20, 50_000


class Case(NamedTuple):
    title: str
    data: str
    k: int
    weights: str = "uniform"
    copies: int = 1
    jitter: float = 0.0  # of the copies, in deviations of the data
    protect: str | None = None
    metric: str = "euclidean"


CASES = {
    "crop": Case("Crop", "crop", 10),
    "weights": Case("Crop, distance weights", "crop", 5, "distance"),
    "copies": Case("Crop, each row twice", "crop", 1, copies=2),
    "near": Case("Crop, four near copies", "crop", 3, copies=4, jitter=0.01),
    "ecg": Case("ECG (other patients)", "ecg", 1),
    "protected": Case("ECG, rare classes protected", "ecg", 5, protect="rare"),
    "intents": Case("intents (harder requests)", "intents", 10),
    "softmax": Case("intents, softmax weights", "intents", 20, "softmax", metric="cosine"),
    "fashion": Case("Fashion", "fashion", 10),
    "images": Case("Fashion, softmax weights", "fashion", 20, "softmax", metric="cosine"),
    "cbf3": Case("CBF3", "cbf3", 10),
}


def one_case(case: Case, queries: int, draws: int) -> list[list[str]]:
    threadpool_limits(1)
    data, rng = load_dataset(case.data, _GENERATED_ROWS, queries), np.random.default_rng(0)
    X, y, Q = np.tile(data.X, (case.copies, 1)), np.tile(data.y, case.copies), data.queries
    if case.jitter:
        X += rng.normal(0, case.jitter * X.std(), X.shape).astype(X.dtype)
    options = {"weights": case.weights, "protect": case.protect, "metric": case.metric}
    classifier = ProgressiveKNNClassifier(case.k, n_jobs=1, random_state=0, **options).fit(X, y)
    exact = classifier.classify(Q, risk=0).labels
    ours, papers = np.empty((len(RISKS), draws)), np.empty((len(RISKS), _PAPER_DRAWS))
    for draw in range(draws):
        for at, risk in enumerate(RISKS):
            classifier.set_params(risk=risk, random_state=len(RISKS) * draw + at)
            labels = classifier.predict(Q) if draw % 2 else classifier.classify(Q).labels
            ours[at, draw] = np.mean(labels != exact)
    for draw in range(_PAPER_DRAWS):
        paper = copy.copy(classifier).set_params(confidence=None, random_state=draw)
        paper.calibrate(Q[rng.choice(len(Q), _PAPER_QUERIES, replace=False)])
        papers[:, draw] = [np.mean(paper.set_params(risk=risk).predict(Q) != exact) for risk in RISKS]

    def cells(shares: np.ndarray, risk: float) -> list[str]:
        return [str((shares > risk).sum()), f"{1 - shares.mean():.1%}"]

    rows = zip(RISKS, ours, papers, strict=True)
    return [[case.title, str(case.k), str(risk), *cells(our, risk), *cells(paper, risk)] for risk, our, paper in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--queries", type=int, default=5000, help="at most, in a batch")
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--processes", type=int, help="default: one a core")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as pool:
        cases = [pool.submit(one_case, CASES[name], options.queries, options.draws) for name in options.cases]
        rows = [row for case in cases for row in case.result()]
    header = [f"Broken of {options.draws}", "Agreement", f"Paper's rule: broken of {_PAPER_DRAWS}", "Agreement"]
    print_table(["Data", "k", "Risk", *header], rows)
    print()
    for rule, column, draws in (("Certified", 3, options.draws), ("The paper's rule", 5, _PAPER_DRAWS)):
        total = len(rows) * draws
        print(f"{rule}: broken in {sum(int(row[column]) for row in rows) / total:.1%} of {total:,} draws.")


if __name__ == "__main__":
    main()
