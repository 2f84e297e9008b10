"""Searching a batch under a `Plan`, and recording the traces that plans are made from."""

from typing import Protocol

import numpy as np

from prosknn.estimators.certificate import Certificate
from prosknn.estimators.plan import Answers, Plan
from prosknn.estimators.traces import Looks, Traces
from prosknn.index.collection import Collection
from prosknn.scanning import EXACT, Observation
from prosknn.search.batch import Batch
from prosknn.search.loop import Round, exact_moments, geometric_moments, search
from prosknn.settings import Runtime


class Observer(Protocol):
    """Reads one kind of answer, a label or the neighbours, from each round of one search."""

    k: int
    tracked: int  # best rows that the predictors need: k or more
    n_predictors: int

    def observe(self, state: Round) -> Observation: ...


class PlanRule:
    """Stop a query when its answer is proven, or when its score reaches the plan's threshold."""

    def __init__(self, collection: Collection, observer: Observer, plan: Plan, size: int, kept: int = 0) -> None:
        self._observer, self._plan, self.answers = observer, plan, Answers.empty(size, kept)
        self.k, self.expected_rows = observer.k, plan.rows_per_query
        self.settled = np.zeros(size, np.bool_)  # whose answers are known, so that they stop at once
        self.tracked = observer.tracked if plan.model else observer.k
        if plan.model:
            self.look_at(*(part.tolist() for part in plan.model.looks))
        else:
            self.look_at(exact_moments(collection.n_leaves))

    def look_at(self, moments: list[int], precisions: list[int] | None = None) -> None:
        self.moments, self.precisions = moments, precisions or [EXACT] * len(moments)

    def stops(self, state: Round) -> np.ndarray:
        seen, answers, queries = self._observer.observe(state), self.answers, state.positions[state.active]
        stops = self._decide(state, seen, queries)
        stops = stops if state.step else stops | self.settled[queries]
        answers.answers[queries] = seen.answers  # those that go on will be overwritten
        last = state.step + 1 == len(self.moments) or self.precisions[state.step + 1] != state.queries.precision
        if last or stops.all():
            block, kept = state.positions, answers.ids.shape[1]
            answers.leaves_visited[block] = state.frontier.leaves_visited
            answers.rows_scanned[block] = state.frontier.rows_scanned
            if kept:
                answers.squared[block] = state.best.squared[:, :kept] * state.scale
                answers.ids[block] = state.best.ids[:, :kept]
        return stops

    def _decide(self, state: Round, seen: Observation, queries: np.ndarray) -> np.ndarray:
        if not self._plan.model:
            return seen.proven
        self.answers.log_odds[queries], scores = self._plan.model.judge(state.step, seen)
        return scores >= self._plan.threshold


class _Recorder(PlanRule):
    def __init__(self, collection: Collection, observer: Observer, size: int, kept: int, looks: Looks | None) -> None:
        super().__init__(collection, observer, _exact_plan(collection), size, kept)
        self.tracked = observer.tracked
        self.look_at(*((part.tolist() for part in looks) if looks else [geometric_moments(collection.n_leaves)]))
        shape, predictors = (len(self.moments), size), np.zeros((len(self.moments), observer.n_predictors, size))
        self.columns = np.zeros(shape, np.int32), *np.zeros((2, *shape), bool), predictors, np.zeros(shape, np.int64)

    def _decide(self, state: Round, seen: Observation, queries: np.ndarray) -> np.ndarray:
        for column, values in zip(self.columns, (*seen, state.frontier.rows_scanned[state.active]), strict=True):
            column[state.step][..., queries] = values
        return seen.proven


class _UntilFinished:
    def __init__(self, k: int) -> None:
        self.k, self.tracked, self.n_predictors = k, k, 0

    def observe(self, state: Round) -> Observation:
        finished = state.finished
        return Observation(state.active, finished, finished, np.empty((0, len(state.active))))


def _exact_plan(collection: Collection) -> Plan:
    return Plan(Certificate(0, None, "exact"), collection.n_rows)


def neighbours_of(collection: Collection, batch: Batch, k: int, runtime: Runtime, stage: str = "") -> Answers:
    """The exact k nearest."""
    rule = PlanRule(collection, _UntilFinished(k), _exact_plan(collection), batch.size, k)
    search(collection, batch, rule, runtime, stage)
    return rule.answers


def record(
    collection: Collection,
    observer: Observer,
    batch: Batch,
    runtime: Runtime,
    stage: str = "",
    kept: int = 0,
    looks: Looks | None = None,
) -> tuple[Traces, Answers]:
    """Search until every answer is proven, and keep the state at each look. By default all are exact."""
    recorder = _Recorder(collection, observer, batch.size, kept, looks)
    search(collection, batch, recorder, runtime, stage)
    traces = Traces(Looks(*np.array([recorder.moments, recorder.precisions], np.int64)), *recorder.columns)
    for moment in range(1, len(traces.moments)):
        for column in recorder.columns:
            np.copyto(column[moment], column[moment - 1], where=traces.proven[moment - 1])
    if batch.without_copies and not traces.complete[-1].all():  # fewer than k rows are not copies
        return record(collection, observer, batch._replace(without_copies=False), runtime, stage, kept, looks)
    return traces, recorder.answers


def answer(
    collection: Collection, observer: Observer, batch: Batch, plan: Plan, runtime: Runtime, stage: str, kept: int = 0
) -> Answers:
    """Search a run of the planned batch's rows, keeping `kept` neighbours of each. The sample keeps its answers."""
    inside = slice(*np.searchsorted(plan.sampled, [batch.first_row, batch.first_row + batch.size]))
    sampled, sample = plan.sampled[inside] - batch.first_row, plan.sample.part(inside)
    rule = PlanRule(collection, observer, plan, batch.size, kept)
    rule.settled[sampled] = True  # their first look costs less than copying the other rows would
    search(collection, batch, rule, runtime, stage)
    if not len(sampled):
        return rule.answers
    if sample.ids.shape[1] != kept:
        found = neighbours_of(collection, batch.part(sampled), kept, runtime, stage)
        sample = sample._replace(squared=found.squared, ids=found.ids)
    for whole, known in zip(rule.answers, sample, strict=True):
        whole[sampled] = known
    return rule.answers
