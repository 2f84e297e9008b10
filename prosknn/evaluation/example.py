"""One query's progress, for the report's version of the paper's Figure 2."""

from typing import NamedTuple

import numpy as np

from prosknn.classifier.model import Model
from prosknn.estimators.witnesses import Interval
from prosknn.index.source import as_floats
from prosknn.neighbours.results import Step
from prosknn.settings import Runtime

CONFIDENCE = 0.95
CANDIDATES = 16
_TRAINING = 1500  # queries: enough for intervals, and no bound is drawn from them
_FEWEST_OTHERS = 300
_MOST_SNAPSHOTS = 4


class Snapshot(NamedTuple):
    step: Step
    neighbour: np.ndarray  # the k-th, as it is compared


class Example(NamedTuple):
    place: int  # among the queries
    series: np.ndarray  # as it is compared: normalised, with channels end to end
    before: Interval
    steps: list[Step]
    snapshots: list[Snapshot]


def follow_example(model: Model, queries: np.ndarray, runtime: Runtime, seed: int | None = None) -> Example:
    """Of a few random queries, the one whose answer improves most often. The estimates are trained without them."""
    searcher, k, collection = model.searcher, model.settings.n_neighbors, model.collection
    drawn = np.random.default_rng(seed).permutation(len(queries))
    candidates, others = drawn[:CANDIDATES], np.sort(drawn[CANDIDATES : CANDIDATES + _TRAINING])
    searcher.calibrate(queries[others] if len(others) >= _FEWEST_OTHERS else None, k, runtime, size=_TRAINING)
    followed = {int(at): list(searcher.steps(queries[at : at + 1], k, None, CONFIDENCE, runtime)) for at in candidates}
    place = max(followed, key=lambda at: len(_improvements(followed[at])))
    query, steps = queries[place : place + 1], followed[place]

    def compared(rows: np.ndarray) -> np.ndarray:
        return collection.space.normalise(as_floats(rows))[0][0]

    improved = _improvements(steps)
    spread = np.unique(np.linspace(0, len(improved) - 1, _MOST_SNAPSHOTS).round().astype(int))
    snapshots = [
        Snapshot(improved[at], compared(collection.rows.values[collection.positions[improved[at].indices[-1:]]]))
        for at in spread
    ]
    before = Interval(*(float(end[0]) for end in searcher.before_search(query, k, CONFIDENCE, runtime)))
    return Example(place, compared(query), before, steps, snapshots)


def _improvements(steps: list[Step]) -> list[Step]:
    return [step for at, step in enumerate(steps) if at == 0 or step.indices[-1] != steps[at - 1].indices[-1]]
