"""Searching a batch under a criterion: the stopping rule, the plan that it follows, and the result."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prosknn.cpu_kernels.votes import Voting, count_votes
from prosknn.estimators.class_model import probability
from prosknn.index.collection import Collection
from prosknn.neighbours.criteria import SearchCertificate
from prosknn.neighbours.estimates import Stopping
from prosknn.neighbours.tracing import Answers, Observer
from prosknn.search.exact import as_distances
from prosknn.search.loop import Batch, Round, exact_moments, search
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

    @classmethod
    def of(cls, answers: Answers, certificate: SearchCertificate, metric: str) -> "SearchResult":
        squared, ids, log_odds, leaves_visited, rows_scanned = answers
        distances, exact = as_distances(squared, metric), log_odds == np.inf
        return cls(distances, ids, probability(log_odds), exact, leaves_visited, rows_scanned, certificate)


class SearchPlan(NamedTuple):
    k: int
    stopping: Stopping
    sampled: np.ndarray  # ascending rows of the batch that certification has already searched exactly
    sample: Answers

    @classmethod
    def without_sample(cls, k: int, stopping: Stopping) -> "SearchPlan":
        return cls(k, stopping, np.empty(0, np.int64), Answers.empty(0, k))


class CriterionRule:
    """Stop a query when its answer is proven, or when its score reaches the threshold.

    With an voting the answer is a label, so a proven vote is proof enough.
    """

    def __init__(
        self,
        collection: Collection,
        stopping: Stopping,
        answers: Answers,
        chosen: np.ndarray | None = None,
        voting: Voting | None = None,
    ) -> None:
        self._stopping, self._answers, self._chosen, self._voting = stopping, answers, chosen, voting
        self._observer = Observer(collection.space.metric, len(answers.ids))
        self.k = self.tracked = answers.ids.shape[1]
        self.moments = list(stopping.moments) or exact_moments(collection.n_leaves)
        self.expected_rows = stopping.rows_per_query

    def stops(self, state: Round) -> np.ndarray:
        if self._voting:
            stops = count_votes(self._voting, state.frontier, state.queries, state.best, state.active).proven
        else:
            stops = state.finished
        block = slice(state.offset, state.offset + len(state.best.ids))
        if self._stopping.exact_model:
            log_odds, scores = self._stopping.judge(state.step, self._observer.observe(state))
            reached = scores >= self._stopping.threshold
            unproven = np.flatnonzero(reached & ~stops)
            places = state.active[unproven] + block.start
            self._answers.log_odds[places if self._chosen is None else self._chosen[places]] = log_odds[unproven]
            stops = stops | reached
        if stops.all():
            self._answers.keep_block(state, block if self._chosen is None else self._chosen[block])
        return stops


def answer(
    collection: Collection,
    queries: np.ndarray,
    plan: SearchPlan,
    runtime: Runtime,
    first_row: int = 0,
    voting: Voting | None = None,
) -> Answers:
    """Search the rows of the planned batch from `first_row` on."""
    answers = Answers.empty(len(queries), plan.k)
    inside = slice(*np.searchsorted(plan.sampled, [first_row, first_row + len(queries)]))
    sampled = plan.sampled[inside] - first_row
    for kept, known in zip(answers, plan.sample, strict=True):
        kept[sampled] = known[inside]
    chosen = np.delete(np.arange(len(queries)), sampled) if len(sampled) else None
    rule = CriterionRule(collection, plan.stopping, answers, chosen, voting)
    search(collection, Batch(queries, chosen, None, first_row), rule, runtime, "Searching")
    return answers
