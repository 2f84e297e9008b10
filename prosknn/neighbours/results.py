"""What a search gives: a batch's result, or one query's steps with every estimate."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from prosknn.estimators.distance_model import DistanceDistribution
from prosknn.estimators.plan import Plan
from prosknn.estimators.stopping_model import probability
from prosknn.estimators.witnesses import Interval
from prosknn.index.collection import Collection
from prosknn.neighbours.criteria.criterion import SearchCertificate
from prosknn.neighbours.criteria.time_bound import TimeBound
from prosknn.neighbours.pacing import Pacer
from prosknn.neighbours.tracing import NeighbourObserver
from prosknn.neighbours.training import Training
from prosknn.scanning import NO_ROW, Observation
from prosknn.search.batch import Batch
from prosknn.search.devices import scanner_for
from prosknn.search.exact import as_distances
from prosknn.search.loop import Going, Round, rounds
from prosknn.search.stopping import PlanRule
from prosknn.settings import Runtime


@dataclass(frozen=True)
class SearchResult:
    """The result of `ProgressiveIndex.search`.

    Attributes
    ----------
    distances, indices : ndarray of shape (queries, k)
        The neighbours' distances and row numbers, nearest first.
    probability : ndarray of shape (queries,)
        The estimated probability that these are the exact k nearest.
    exact : ndarray of shape (queries,)
        Whether that is proven.
    leaves_visited, rows_scanned : ndarray of shape (queries,)
        The work done.
    certificate : SearchCertificate
        The promise that covers the batch.
    """

    distances: np.ndarray
    indices: np.ndarray
    probability: np.ndarray
    exact: np.ndarray
    leaves_visited: np.ndarray
    rows_scanned: np.ndarray
    certificate: SearchCertificate


@dataclass(frozen=True)
class Step:
    """One update of `ProgressiveIndex.iter_search`: the neighbours so far, and how good they are estimated to be.

    Attributes
    ----------
    distances, indices : ndarray of shape (k,)
        The neighbours' distances and row numbers, nearest first. No distance ever grows.
    probability : float
        The estimated probability that these are the exact k nearest.
    exact : bool
        Whether that is proven.
    estimate : Interval
        Of the distance to the true k-th neighbour. Its `high` is the current distance.
    error : float
        The upper end of the interval of the worst relative error among the k distances.
    leaves_needed : int
        The time bound, set at the first step: a number of leaves within which the exact answer should come.
    leaves_visited, rows_scanned : int
        The work so far.
    distribution : DistanceDistribution
        The whole distribution that `estimate` sums up.
    """

    distances: np.ndarray
    indices: np.ndarray
    probability: float
    exact: bool
    estimate: Interval
    error: float
    leaves_needed: int
    leaves_visited: int
    rows_scanned: int
    distribution: DistanceDistribution | None = None


def follow(
    collection: Collection,
    training: Training,
    query: np.ndarray,
    k: int,
    plan: Plan,
    level: float,
    runtime: Runtime,
    pacer: Pacer | None = None,
) -> Iterator[Step]:
    """Search a batch of one row, yielding a step at every moment from the first that has k neighbours.

    A `pacer` adds steps in between. They are estimated as at the moment before, which errs on the doubtful side.
    """
    metric, scanner = collection.space.metric, scanner_for(collection, runtime.device)
    observer, begun = NeighbourObserver(metric, 1, k), False
    rule = PlanRule(collection, observer, plan, 1)
    rule.look_at(training.estimates.moments.tolist())  # an exact search would look less often
    steps, pace = range(len(rule.moments)), pacer.stops if pacer else None
    for state in rounds(collection, scanner, Batch(query), Going.at_start(1), rule, steps, pace):
        is_due = begun and pacer is not None and pacer.is_due
        if not (is_due or (state.is_moment and state.best.ids[0, -1] != NO_ROW)):
            continue
        step, begun = _step(state, observer.observe(state), metric, training, level), True
        with pacer.updating() if pacer else nullcontext():
            yield step
        if step.exact:
            return


def _step(state: Round, seen: Observation, metric: str, training: Training, level: float) -> Step:
    (current, first, *_), proven, estimates = seen.predictors, bool(seen.proven[0]), training.estimates
    if proven:
        chance, interval, error = np.ones(1), Interval(current, current, current), np.zeros(1)
        distribution = DistanceDistribution(current, np.zeros(1))
    else:
        chance = probability(estimates.exact_model.log_odds(state.step, seen))
        interval = estimates.distance_model.interval(state.step, current, level)
        error = estimates.family_wise_model.error_bound(state.step, current, level)
        distribution = estimates.distance_model.distribution(state.step, current)
    return Step(
        as_distances(state.best.squared[0], metric),
        state.best.ids[0].astype(np.int64),
        float(chance[0]),
        proven,
        Interval(*(float(end[0]) for end in interval)),
        float(error[0]),
        _leaves_needed(training, first, TimeBound(round(1 - level, 12) or 1 - level)),
        int(state.frontier.leaves_visited[0]),
        int(state.frontier.rows_scanned[0]),
        distribution,
    )


def _leaves_needed(training: Training, first: np.ndarray, bound: TimeBound) -> int:
    moments, model = training.estimates.moments, training.estimates.time_model
    margin = training.rule(bound).plan(bound._certificate()).threshold
    moment = np.searchsorted(np.log(moments), model.log_leaves(first, model.line(bound.risk))[0] + margin)
    return int(moments[min(int(moment), len(moments) - 1)])
