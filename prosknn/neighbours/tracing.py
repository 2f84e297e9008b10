"""Reading the neighbours from each round, live and when recording training queries."""

from functools import reduce

import numpy as np

from prosknn.cpu_kernels.progress import read_progress
from prosknn.estimators.plan import Answers
from prosknn.estimators.traces import SEARCH_PREDICTORS, SearchTraces, family_wise_error
from prosknn.index.collection import Collection
from prosknn.scanning import Observation
from prosknn.search.batch import Batch
from prosknn.search.exact import as_distances
from prosknn.search.loop import Round, geometric_moments
from prosknn.search.stopping import record
from prosknn.settings import Runtime

_HISTORY_CELLS = 2**24  # every neighbour's distance is kept at every moment until the exact one is known


class NeighbourObserver:
    """With `history`, the k squared distances follow the predictors."""

    def __init__(self, metric: str, size: int, k: int, history: bool = False) -> None:
        self._cosine, self._first, self._history = metric == "cosine", np.full(size, np.inf), history
        self.k, self.tracked, self.n_predictors = k, k, len(SEARCH_PREDICTORS) + k * history

    def observe(self, state: Round) -> Observation:
        best, active, frontier = state.best, state.active, state.frontier
        predictors, first = np.empty((self.n_predictors, len(active))), self._first[state.positions[0] :]
        keys, stretch = (frontier.first, frontier.upcoming), state.queries.stretch
        read_progress(best.squared, *keys, active, stretch, self._cosine, first, predictors)
        if self._history:
            predictors[-self.k :] = best.squared[active].T
        # Rows are in one strict order, so an answer that ends with the true k-th neighbour holds all before it.
        return Observation(best.ids[active, -1], state.finished, predictors[0] < np.inf, predictors)


def trace(collection: Collection, batch: Batch, k: int, runtime: Runtime, stage: str) -> tuple[SearchTraces, Answers]:
    """Search the chosen rows of a batch exactly, and keep their state at every moment."""
    step = max(1, _HISTORY_CELLS // (k * len(geometric_moments(collection.n_leaves))))
    metric, parts, answers = collection.space.metric, [], []
    for start in range(0, batch.size, step):
        some = batch.part(slice(start, start + step))
        observer = NeighbourObserver(metric, some.size, k, history=True)
        traces, found = record(collection, observer, some, runtime.for_chunk(start, batch.size), stage, k)
        distances = as_distances(traces.predictors[:, -k:].swapaxes(1, 2), metric)
        states = traces.answers, traces.proven, traces.complete, traces.predictors[:, :-k].copy(), traces.rows
        parts.append(SearchTraces(traces.looks, *states, family_wise_error(distances, distances[-1])))
        answers.append(found)
    return reduce(SearchTraces.joined, parts), Answers(*map(np.concatenate, zip(*answers, strict=True)))
