"""How often the bound is broken, over many calibration draws on recorded traces.

Each set's queries are traced once and stand for a batch. A draw samples it as certification does, fits and
calibrates, and replays the rule. The paper's rule is fitted on 100 queries and stops at a probability
of 1 - risk. A draw breaks the bound when the rule mislabels more than `risk` of the rows that it was not fitted on,
which are the rows that the calibration queries were drawn from. A real batch does better: its sample is exact.
"""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import load_dataset, print_table
from prosknn import Certificate
from prosknn.classifier.model import Model
from prosknn.estimators.certification import CalibratedRule
from prosknn.estimators.class_model import ClassModel
from prosknn.estimators.traces import Traces
from prosknn.search.loop import Batch
from prosknn.settings import Runtime, Settings

SETS = {"cbf1": "CBF1", "cbf3": "CBF3", "crop": "Crop", "intents": "intents", "fashion": "Fashion"}
RISKS, CONFIDENCE = (0.05, 0.01), 0.95
_FIT_QUERIES, _PAPER_QUERIES = 300, 100
_PAPER_PREDICTORS = 2  # distance and agreement; the class has its own terms


def outcome(scores: np.ndarray, traces: Traces, threshold: float, judged: np.ndarray) -> tuple[float, float]:
    """The share of the judged queries that differ from exact k-NN, and their mean rows scanned."""
    stops = (scores >= threshold).argmax(0)[judged], judged
    return float((traces.answers[stops] != traces.answers[-1, judged]).mean()), float(traces.rows[stops].mean())


def one_case(name: str, k: int, rows: int, draws: int) -> list[list[str]]:
    threadpool_limits(1)
    data, runtime = load_dataset(name, rows, 20_000), Runtime(n_jobs=1)
    model = Model.fit(data.X, data.y, Settings(k, seed=0), runtime)
    traces, classes = model.trace(Batch(data.queries), runtime)[0], len(model.classes)
    ours: dict[float, list[tuple[float, float]]] = {risk: [] for risk in RISKS}
    papers: dict[float, list[tuple[float, float]]] = {risk: [] for risk in RISKS}
    rng = np.random.default_rng(k)
    papers_traces = replace(traces, predictors=traces.predictors[:, :_PAPER_PREDICTORS])
    for _ in range(draws):
        order = rng.permutation(len(data.queries))
        paper_scores = ClassModel.fit(papers_traces.part(order[:_PAPER_QUERIES]), classes).replay(papers_traces)
        for risk in RISKS:
            size = _FIT_QUERIES + math.ceil(15 / risk)
            refitted = ClassModel.fit(traces.part(order[:_FIT_QUERIES]), classes, model.rule.model)
            rule = CalibratedRule.of(refitted, traces.part(order[_FIT_QUERIES:size]))
            threshold = rule.plan(Certificate(risk, CONFIDENCE, "exact"), "batch").threshold
            ours[risk].append(outcome(rule.model.replay(traces), traces, threshold, order[_FIT_QUERIES:]))
            papers[risk].append(outcome(paper_scores, traces, math.log((1 - risk) / risk), order[_PAPER_QUERIES:]))

    def cells(results: list[tuple[float, float]], risk: float) -> list[str]:
        differing, scanned = np.array(results).T
        return [f"{(differing > risk).sum()}", f"{1 - differing.mean():.1%}", f"{scanned.mean() / model.n_rows:.1%}"]

    return [[SETS[name], str(k), str(risk), *cells(ours[risk], risk), *cells(papers[risk], risk)] for risk in RISKS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--rows", type=int, default=200_000, help="of the generated sets")
    parser.add_argument("--draws", type=int, default=100)
    options = parser.parse_args()
    with ProcessPoolExecutor(Runtime().threads, get_context("spawn")) as pool:
        cases = [pool.submit(one_case, name, k, options.rows, options.draws) for name in options.sets for k in (1, 10)]
        rows = [row for case in cases for row in case.result()]
    broken = f"Broken of {options.draws}"
    print_table(
        ["Data", "k", "Risk", broken, "Agreement", "Scanned", "Paper's rule: broken", "Agreement", "Scanned"], rows
    )
    total = len(rows) * options.draws
    for rule, column in (("Calibrated", 3), ("The paper's rule", 6)):
        print(f"\n{rule}: broken in {sum(int(row[column]) for row in rows) / total:.1%} of {total:,} draws.", end="")
    print()


if __name__ == "__main__":
    main()
