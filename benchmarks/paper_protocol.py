"""The paper's Monte Carlo validation: trace a pool of queries once, then train and test on many random splits of it.

Replaying a rule on a trace gives what a live search would (the tests check that), so a split costs no search.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from benchmarks.ciaccia_patella import DistanceDistributions
from benchmarks.intervals import QueryAgnosticModel, coverage, interval_width, rmse
from prosknn import Certificate, ErrorBound, ExactProbability, TimeBound
from prosknn.estimators.certification import CalibratedRule
from prosknn.estimators.class_model import ClassModel
from prosknn.estimators.distance_fitting import fit_distance_model
from prosknn.estimators.distance_model import DistanceModel
from prosknn.estimators.traces import SearchTraces, Traces
from prosknn.estimators.witnesses import Interval, QuerySensitiveModel
from prosknn.evaluation.measures import savings
from prosknn.neighbours.estimates import Estimates

LEVEL, RISK = 0.95, 0.05
WITNESSES, PAPER_TRAINING = 200, 100
REPORTED_MOMENTS = (1, 4, 16, 64)  # leaves visited; the worst moment is taken over every look
CRITERIA = {
    "ErrorBound(0.01)": lambda **level: ErrorBound(0.01, RISK, **level),
    "ErrorBound(0.05)": lambda **level: ErrorBound(0.05, RISK, **level),
    "ExactProbability": lambda **level: ExactProbability(RISK, **level),
    "TimeBound": lambda **level: TimeBound(RISK, **level),
}
_FEWEST_AT_A_MOMENT = 100  # unproven test queries per split, for a moment's own coverage to mean something

Results = dict[str, np.ndarray]  # (splits, measures)


def splits(pool: int, repeats: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Half of the pool to train on, a third of which fits and the rest calibrates, and half to test."""
    rng = np.random.default_rng(0)
    for _ in range(repeats):
        order = rng.permutation(pool)
        yield order[: pool // 2], order[pool // 2 :]


def before_search(
    exact: np.ndarray,
    known: np.ndarray,
    to_witnesses: np.ndarray,
    baseline: DistanceDistributions,
    k: int,
    repeats: int,
) -> Results:
    """Coverage, width and RMSE. `exact` and `known` are the k-NN distances of the pool and of the witness pool."""
    results, rng = defaultdict(list), np.random.default_rng(1)
    for training, test in splits(len(exact), repeats):
        drawn, fitting = rng.choice(len(known), WITNESSES, replace=False), training[: len(training) // 3]
        near = to_witnesses[:, drawn]
        sensitive = QuerySensitiveModel.fit(known[drawn], near[fitting], exact[fitting])
        intervals = {
            "Ciaccia-Patella, agnostic": baseline.part(drawn).query_agnostic(k, LEVEL),
            "Ciaccia-Patella, sensitive": baseline.part(drawn).query_sensitive(near[test], k, LEVEL),
            "Query-agnostic": QueryAgnosticModel(known[drawn]).interval(LEVEL),
            "Query-sensitive": sensitive.interval(near[test], LEVEL),
        }
        for name, interval in intervals.items():
            results[name].append(_quality(interval, exact[test]))
    return {name: np.array(values) for name, values in results.items()}


def during_search(traces: SearchTraces, repeats: int) -> Results:
    """Coverage, width and RMSE of each distance model; the level kept and the rows saved by each criterion."""
    results = defaultdict(list)
    reported = [at for at, moment in enumerate(traces.moments) if moment in REPORTED_MOMENTS]
    for training, tested in splits(traces.size, repeats):
        test, fit_size = traces.part(tested), len(training) // 3
        fitting, held_out = traces.part(training[:fit_size]), traces.part(training[fit_size:])
        ours, papers = Estimates.fit(fitting), Estimates.fit(traces.part(training[:PAPER_TRAINING]))
        models = {name: fit_distance_model(fitting, name) for name in ("linear", "kde3d")}
        truth = np.broadcast_to(test.distance[-1], test.distance.shape)
        for name, model in (models | {"kde2d": ours.distance_model, "few": papers.distance_model}).items():
            results[name].append(_quality(*_intervals(model, test, truth, reported)))
        results["family-wise"].append(_quality(*_intervals(ours.family_wise_model, test, test.corrected, reported)))
        busy = np.flatnonzero(traces.open.mean(1) * test.size >= _FEWEST_AT_A_MOMENT)
        results["by moment"].append([coverage(*_intervals(ours.distance_model, test, truth, [at])) for at in busy])
        for name, criterion in CRITERIA.items():
            results[name].append(_outcome(ours, criterion(), held_out, test))
            results[f"{name}, uncalibrated"].append(_outcome(papers, criterion(confidence=None), held_out, test))
    return {name: np.array(values) for name, values in results.items()}


def classification(traces: Traces, true_classes: np.ndarray, classes: int, repeats: int) -> np.ndarray:
    """`(splits, 3)`: exact classes, accuracy ratio and rows scanned per query, under the calibrated class rule."""
    results = []
    for training, tested in splits(len(true_classes), repeats):
        fitting, held_out = np.split(training, [len(training) // 3])
        rule = CalibratedRule.of(ClassModel.fit(traces.part(fitting), classes), traces.part(held_out))
        plan, test = rule.plan(Certificate(RISK, LEVEL, "exact")), traces.part(tested)
        stopped = _first(rule.model.replay(test) >= plan.threshold)
        labels, exact, truth = test.answers[stopped], test.answers[-1], true_classes[tested]
        results.append(
            [np.mean(labels == exact), np.mean(labels == truth) / np.mean(exact == truth), test.rows[stopped].mean()]
        )
    return np.array(results)


def _first(stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return stops.argmax(0), np.arange(stops.shape[1])


def _quality(interval: Interval, truth: np.ndarray) -> list[float]:
    """Width and RMSE are relative to the mean true distance, so that data sets compare."""
    return [coverage(interval, truth), interval_width(interval) / truth.mean(), rmse(interval, truth) / truth.mean()]


def _intervals(
    model: DistanceModel, test: SearchTraces, truth: np.ndarray, at: list[int]
) -> tuple[Interval, np.ndarray]:
    """Only where the answer is unproven: a proven one is always covered, and would flatter the model."""
    undecided = test.open
    parts = [model.interval(moment, test.distance[moment, undecided[moment]], LEVEL) for moment in at]
    return Interval(*np.hstack(parts)), truth[at][undecided[at]]


def _outcome(
    estimates: Estimates,
    criterion: ErrorBound | ExactProbability | TimeBound,
    held_out: SearchTraces,
    test: SearchTraces,
) -> list[float]:
    """The share of queries that meet the criterion, the share that are exact, and the rows saved."""
    rule = CalibratedRule.of(criterion._model(estimates), held_out)
    plan = rule.plan(criterion._certificate())
    stopped = _first(rule.model.replay(test) >= plan.threshold)
    met, exact = ~rule.model.failed(test)[stopped], ~test.wrong[stopped]
    return [met.mean(), exact.mean(), savings(test.rows[stopped].mean(), test.rows[-1].mean())]
