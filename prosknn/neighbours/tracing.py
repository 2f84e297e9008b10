"""Reading a round's state for the estimators, live and when recording training queries."""

from typing import NamedTuple

import numpy as np

from prosknn.cpu_kernels.progress import read_progress
from prosknn.estimators.search_traces import Observed, SearchTraces, family_wise_error
from prosknn.index.collection import Collection
from prosknn.search.exact import as_distances
from prosknn.search.loop import Batch, Round, geometric_moments, search
from prosknn.settings import Runtime

_HISTORY_CELLS = 2**24  # every neighbour's distance is kept at every moment until the exact one is known


class Answers(NamedTuple):
    """Where each query stopped."""

    squared: np.ndarray  # (queries, k)
    ids: np.ndarray  # (queries, k)
    log_odds: np.ndarray  # that the answer is exact; inf where that is proven
    leaves_visited: np.ndarray
    rows_scanned: np.ndarray

    @classmethod
    def empty(cls, size: int, k: int) -> "Answers":
        leaves_visited, rows_scanned = np.empty((2, size), np.int64)
        return cls(
            np.empty((size, k)), np.empty((size, k), np.int64), np.full(size, np.inf), leaves_visited, rows_scanned
        )

    def keep_block(self, state: Round, places: slice | np.ndarray) -> None:
        """Keep the state of a block whose queries have all stopped."""
        self.squared[places], self.ids[places] = state.best
        self.leaves_visited[places] = state.frontier.leaves_visited
        self.rows_scanned[places] = state.frontier.rows_scanned


class Observer:
    """Turns each round of a batch into `Observed`, remembering the distances of the first answers."""

    def __init__(self, metric: str, size: int) -> None:
        self._cosine, self._first = metric == "cosine", np.full(size, np.inf)

    def observe(self, state: Round) -> Observed:
        seen, first = np.empty((len(Observed._fields), len(state.active))), self._first[state.offset :]
        keys, stretch = (state.frontier.first, state.frontier.upcoming), state.queries.stretch
        read_progress(state.best.squared, *keys, state.active, stretch, self._cosine, first, seen)
        return Observed(*seen)


class _Recorder:
    def __init__(self, collection: Collection, size: int, k: int) -> None:
        self.k = self.tracked = k
        self.moments, self.expected_rows = geometric_moments(collection.n_leaves), float(collection.n_rows)
        self._metric, shape = collection.space.metric, (len(self.moments), size)
        self._observer, self.answers = Observer(self._metric, size), Answers.empty(size, k)
        self._squared, self._last_ids = np.empty((*shape, k)), np.empty(shape, np.int32)
        self._next_leaf, self._lag = np.zeros((2, *shape), np.float32)
        self._proven, self._rows = np.empty(shape, np.bool_), np.empty(shape, np.int32)

    def stops(self, state: Round) -> np.ndarray:
        seen, active, places = self._observer.observe(state), state.active, state.active + state.offset
        self._next_leaf[state.step, places], self._lag[state.step, places] = seen.next_leaf, seen.lag
        onwards = np.s_[state.step :, places]
        self._squared[onwards], self._last_ids[onwards] = state.best.squared[active], state.best.ids[active, -1]
        self._proven[onwards], self._rows[onwards] = state.finished, state.frontier.rows_scanned[active]
        if state.finished.all():
            self.answers.keep_block(state, slice(state.offset, state.offset + len(state.best.ids)))
        return state.finished

    def traces(self) -> SearchTraces:
        distances = as_distances(self._squared, self._metric)
        error = family_wise_error(distances, distances[-1])
        # Rows are in one strict order, so an answer that ends with the true k-th neighbour holds all before it.
        exact = self._last_ids == self._last_ids[-1]
        return SearchTraces(
            distances[..., -1].copy(), self._next_leaf, self._lag, error, exact, self._proven, self._rows
        )


def record(collection: Collection, batch: Batch, k: int, runtime: Runtime, stage: str) -> tuple[SearchTraces, Answers]:
    """Search the chosen rows of a batch exactly, and keep their state at every moment."""
    assert batch.chosen is not None
    step = max(1, _HISTORY_CELLS // (k * len(geometric_moments(collection.n_leaves))))
    traces, answers = [], []
    for start in range(0, batch.size, step):
        part = slice(start, start + step)
        some = batch._replace(
            chosen=batch.chosen[part], excluded=None if batch.excluded is None else batch.excluded[part]
        )
        recorder = _Recorder(collection, some.size, k)
        search(collection, some, recorder, runtime.for_chunk(start, batch.size), stage)
        traces.append(recorder.traces())
        answers.append(recorder.answers)
    joined = SearchTraces(*map(np.hstack, zip(*traces, strict=True)))
    return joined, Answers(*map(np.concatenate, zip(*answers, strict=True)))
