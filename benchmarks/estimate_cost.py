"""What the estimates add to a batch search's time per leaf scanned.

python -m benchmarks.estimate_cost [--quick] [--sets NAME ...]

A search under a criterion is timed against one that scans the very same leaves and estimates nothing, because it is
told beforehand when each query stops. They take turns on one thread; the median ratio of their CPU times counts.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np

from benchmarks.harness import machine, print_table
from benchmarks.paper import NAMES, dataset
from prosknn import ErrorBound, ExactProbability, TimeBound
from prosknn.estimators.plan import Answers, Plan
from prosknn.evaluation.measures import savings
from prosknn.neighbours.searcher import Searcher
from prosknn.neighbours.tracing import NeighbourObserver
from prosknn.search.batch import Batch
from prosknn.search.loop import Round, search
from prosknn.search.stopping import PlanRule
from prosknn.settings import Runtime, Settings

K, TRAINING, FEWEST_TURNS = 10, 3000, 5
CRITERIA = {"ErrorBound(0.05)": ErrorBound(0.05), "ExactProbability": ExactProbability(), "TimeBound": TimeBound()}
ONE_THREAD = Runtime("cpu", 1)


class Noting(PlanRule):
    """The real rule, noting the moment at which each query stops."""

    last_steps: np.ndarray

    def stops(self, state: Round) -> np.ndarray:
        self.last_steps[state.positions[state.active]] = state.step
        return super().stops(state)


class Foretold:
    """Stops queries at given moments. Like every search, it checks for proofs and keeps the answers."""

    def __init__(self, real: Noting, answers: Answers) -> None:
        self.k, self.tracked, self.moments, self.expected_rows = real.k, real.tracked, real.moments, real.expected_rows
        self.precisions = real.precisions
        self._last_steps, self._answers = real.last_steps, answers

    def stops(self, state: Round) -> np.ndarray:
        stops = state.finished | (self._last_steps[state.positions[state.active]] == state.step)
        if stops.all():
            block, kept = state.positions, self._answers
            kept.squared[block], kept.ids[block] = state.best
            kept.leaves_visited[block] = state.frontier.leaves_visited
        return stops


def cpu_seconds(run: Callable[[], object]) -> float:
    started = time.thread_time()
    run()
    return time.thread_time() - started


def measure(searcher: Searcher, queries: np.ndarray, plan: Plan, budget: float) -> tuple[float, float, int]:
    """Seconds with the estimates and without, and the leaves scanned in either."""
    collection, batch = searcher.collection, Batch(queries)

    def rule(kind: type[PlanRule]) -> PlanRule:
        return kind(collection, NeighbourObserver(collection.space.metric, len(queries), K), plan, len(queries), K)

    noting = rule(Noting)
    ours, theirs = noting.answers, Answers.empty(len(queries), K)
    noting.last_steps = np.zeros(len(queries), np.int64)
    search(collection, batch, noting, ONE_THREAD)
    runs = (
        lambda: search(collection, batch, rule(PlanRule), ONE_THREAD),
        lambda: search(collection, batch, Foretold(noting, theirs), ONE_THREAD),
    )
    times: list[list[float]] = []
    while len(times) < FEWEST_TURNS or np.sum(times) < budget:
        times.append([cpu_seconds(run) for run in runs])
    with_estimates, without = np.array(times).T
    plain = np.median(without)
    estimating = plain * np.median(with_estimates / without)
    if not (np.array_equal(ours.leaves_visited, theirs.leaves_visited) and np.array_equal(ours.ids, theirs.ids)):
        raise SystemExit("The two searches scanned different leaves, so their times do not compare.")
    return estimating, plain, int(ours.leaves_visited.sum())


def rows_for(name: str, rows: int, count: int, budget: float) -> list[list[str]]:
    data = dataset(name, rows, TRAINING + count)
    searcher, queries = Searcher.fit(data.X, Settings(seed=0), Runtime("cpu")), data.queries[TRAINING:]
    searcher.calibrate(data.queries[:TRAINING], K, Runtime("cpu"))
    plan = searcher.plan(queries, K, None, ONE_THREAD)
    exact = np.median([cpu_seconds(lambda: searcher.search(queries, K, plan, ONE_THREAD)) for _ in range(3)])
    table = []
    for title, criterion in CRITERIA.items():
        estimating, plain, leaves = measure(searcher, queries, searcher.plan(queries, K, criterion, ONE_THREAD), budget)
        per_leaf = (f"{1e6 * seconds / leaves:.2f}" for seconds in (plain, estimating))
        table.append(
            [NAMES[name], title, *per_leaf, f"{estimating / plain - 1:+.1%}", f"{savings(estimating, exact):.0%}"]
        )
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--sets", nargs="+", choices=NAMES, default=["walks", "ecg", "fashion", "cbf3", "crop"])
    arguments = parser.parse_args()
    size = (20_000, 2000, 0.3) if arguments.quick else (200_000, 7000, 4.0)
    print(machine(), end="\n\n")
    header = ["Data", "Criterion", "µs per leaf, plain", "With estimates", "Added", "Time saved against exact search"]
    print_table(header, [row for name in arguments.sets for row in rows_for(name, *size)])


if __name__ == "__main__":
    main()
