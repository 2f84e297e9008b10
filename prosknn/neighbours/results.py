"""What a search gives: a batch's result, or one query's steps with every estimate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from prosknn.estimators.plan import Plan
from prosknn.estimators.stopping_model import probability
from prosknn.estimators.witnesses import Interval
from prosknn.index.collection import Collection
from prosknn.neighbours.criteria.criterion import SearchCertificate
from prosknn.neighbours.criteria.time_bound import TimeBound
from prosknn.neighbours.tracing import NeighbourObserver
from prosknn.neighbours.training import Training
from prosknn.search.devices import scanner_for
from prosknn.search.exact import as_distances
from prosknn.search.loop import Batch, rounds
from prosknn.search.stopping import PlanRule
from prosknn.settings import Runtime


@dataclass(frozen=True)
class SearchResult:
    """The result of `search`: arrays with one entry per query, and the promise that covers them."""

    distances: np.ndarray
    """`(queries, k)`, nearest first."""
    indices: np.ndarray
    """`(queries, k)`: the neighbours' row numbers."""
    probability: np.ndarray
    """The estimated probability that these are the exact k nearest."""
    exact: np.ndarray
    """Whether that is proven."""
    leaves_visited: np.ndarray
    rows_scanned: np.ndarray
    certificate: SearchCertificate


@dataclass(frozen=True)
class Step:
    """The neighbours so far, and how good they are estimated to be."""

    distances: np.ndarray
    """`(k,)`, nearest first. None of them ever grows."""
    indices: np.ndarray
    """`(k,)`: the neighbours' row numbers."""
    probability: float
    """The estimated probability that these are the exact k nearest."""
    exact: bool
    """Whether that is proven."""
    estimate: Interval
    """The distance of the true k-th neighbour: `expected`, and a prediction interval from `low` to `high`."""
    error: float
    """The upper end of the interval of the worst relative error among the k distances."""
    leaves_needed: int
    """The time bound: a number of leaves within which the exact answer should come. It is set at the first step."""
    leaves_visited: int
    rows_scanned: int


def follow(
    collection: Collection, training: Training, query: np.ndarray, k: int, plan: Plan, level: float, runtime: Runtime
) -> Iterator[Step]:
    """Search a batch of one row, yielding a step at every moment from the first that has k neighbours."""
    metric, estimates = collection.space.metric, training.estimates
    observer = NeighbourObserver(metric, 1, k)
    rule = PlanRule(collection, observer, plan, 1)
    rule.look_at(estimates.moments.tolist())  # an exact search would look less often
    for state in rounds(collection, scanner_for(collection, runtime.device), Batch(query), slice(0, 1), rule):
        seen = observer.observe(state)
        (current, first, *_), proven = seen.predictors, bool(seen.proven[0])
        if current[0] == np.inf:
            continue
        if proven:
            chance, interval, error = np.ones(1), Interval(current, current, current), np.zeros(1)
        else:
            chance = probability(estimates.exact_model.log_odds(state.step, seen))
            interval = estimates.distance_model.interval(state.step, current, level)
            error = estimates.family_wise_model.error_bound(state.step, current, level)
        yield Step(
            as_distances(state.best.squared[0], metric),
            state.best.ids[0].astype(np.int64),
            float(chance[0]),
            proven,
            Interval(*(float(end[0]) for end in interval)),
            float(error[0]),
            _leaves_needed(training, first, TimeBound(round(1 - level, 12) or 1 - level)),
            int(state.frontier.leaves_visited[0]),
            int(state.frontier.rows_scanned[0]),
        )


def _leaves_needed(training: Training, first: np.ndarray, bound: TimeBound) -> int:
    moments, model = training.estimates.moments, training.estimates.time_model
    margin = training.rule(bound).plan(bound._certificate()).threshold
    moment = np.searchsorted(np.log(moments), model.log_leaves(first, model.line(bound.risk))[0] + margin)
    return int(moments[min(int(moment), len(moments) - 1)])
