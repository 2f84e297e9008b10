"""One query, moment by moment, with every estimate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from prosknn.estimators.class_model import probability
from prosknn.estimators.witnesses import Interval
from prosknn.index.collection import Collection
from prosknn.neighbours.answering import CriterionRule, SearchPlan
from prosknn.neighbours.criteria import TimeBound
from prosknn.neighbours.estimates import Estimates
from prosknn.neighbours.tracing import Answers, Observer
from prosknn.search.devices import scanner_for
from prosknn.search.exact import as_distances
from prosknn.search.loop import Batch, rounds
from prosknn.settings import Runtime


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
    collection: Collection,
    estimates: Estimates,
    query: np.ndarray,
    plan: SearchPlan,
    confidence: float,
    runtime: Runtime,
) -> Iterator[Step]:
    """Search a batch of one row, yielding a step at every moment from the first that has k neighbours."""
    metric = collection.space.metric
    rule, observer = CriterionRule(collection, plan.stopping, Answers.empty(1, plan.k)), Observer(metric, 1)
    rule.moments = estimates.moments  # an exact search would look less often
    time_bound = TimeBound(round(1 - confidence, 12) or 1 - confidence)
    for state in rounds(collection, scanner_for(collection, runtime.device), Batch(query), slice(0, 1), rule):
        seen, proven = observer.observe(state), bool(state.finished[0])
        current = seen.distance
        if current[0] == np.inf:
            continue
        if proven:
            chance, interval, error = np.ones(1), Interval(current, current, current), np.zeros(1)
        else:
            chance = probability(estimates.exact_model.log_odds(state.step, seen))
            interval = estimates.distance_model.interval(state.step, current, confidence)
            error = estimates.family_wise_model.error_bound(state.step, current, confidence)
        yield Step(
            as_distances(state.best.squared[0], metric),
            state.best.ids[0].astype(np.int64),
            float(chance[0]),
            proven,
            Interval(*(float(end[0]) for end in interval)),
            float(error[0]),
            int(estimates.leaves_needed(seen.first, time_bound)[0]),
            int(state.frontier.leaves_visited[0]),
            int(state.frontier.rows_scanned[0]),
        )
