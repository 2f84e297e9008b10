"""The stopping rules of classification: one that labels under a plan, and one that records traces."""

import numpy as np

from prosknn.classifier.classification import Classification
from prosknn.cpu_kernels.votes import PREDICTORS, Voting, count_votes, vote_shares
from prosknn.estimators.class_model import Traces, probability
from prosknn.estimators.plan import Certificate, Plan
from prosknn.index.collection import Collection
from prosknn.scanning import Neighbours
from prosknn.search.exact import as_distances
from prosknn.search.loop import Batch, Round, exact_moments, geometric_moments, search
from prosknn.settings import Runtime

_WIDER_VOTE = 10  # for small k, agreement among this many neighbours tells more than the vote itself


class Outcomes:
    """The arrays of a `Classification` while they are being filled."""

    def __init__(self, size: int, voting: Voting, shares: bool, neighbours: bool) -> None:
        self.voting = voting
        self.labels, self.log_odds = np.empty(size, np.int32), np.empty(size)
        self.leaves_visited, self.rows_scanned = np.empty((2, size), np.int64)
        self.shares = np.empty((size, voting.classes)) if shares else None
        self.best = Neighbours.empty(size, voting.k) if neighbours else None

    @property
    def detailed(self) -> bool:
        return self.shares is not None or self.best is not None

    def keep_block(self, state: Round, places: np.ndarray | slice) -> None:
        """Keep the state of a block whose queries have all stopped."""
        self.leaves_visited[places], self.rows_scanned[places] = (
            state.frontier.leaves_visited,
            state.frontier.rows_scanned,
        )
        if self.shares is not None:
            shares = np.zeros((len(state.best.ids), self.voting.classes))
            vote_shares(self.voting, state.best, shares)
            self.shares[places] = shares
        if self.best is not None:
            for kept, found in zip(self.best, state.best, strict=True):
                kept[places] = found[:, : state.k]

    def finish(self, classes: np.ndarray, certificate: Certificate, metric: str) -> Classification:
        return Classification(
            classes[self.labels],
            probability(self.log_odds),
            self.log_odds == np.inf,
            self.leaves_visited,
            self.rows_scanned,
            certificate,
            self.shares,
            None if self.best is None else self.best.ids.astype(np.int64),
            None if self.best is None else as_distances(self.best.squared, metric),
        )


class ClassRule:
    """Stop a query when its label is proven, or when the class model's log-odds reach the plan's threshold.

    With no class model and details wanted, the neighbours must be proven too, and not just their vote.
    """

    def __init__(self, collection: Collection, plan: Plan, outcomes: Outcomes, chosen: np.ndarray | None) -> None:
        self._plan, self._outcomes, self._chosen = plan, outcomes, chosen
        self.k, self.expected_rows = outcomes.voting.k, plan.rows_per_query
        self.tracked = max(self.k, _WIDER_VOTE) if plan.class_model else self.k
        self.moments = plan.class_model.moments.tolist() if plan.class_model else exact_moments(collection.n_leaves)

    def stops(self, state: Round) -> np.ndarray:
        outcomes, model = self._outcomes, self._plan.class_model
        votes = count_votes(outcomes.voting, state.frontier, state.queries, state.best, state.active)
        if model:
            log_odds = model.log_odds(state.step, votes.predictors, votes.labels, votes.complete, votes.proven)
            stops = log_odds >= self._plan.threshold
        else:
            log_odds, stops = np.array(np.inf), state.finished if outcomes.detailed else votes.proven
        block = slice(state.offset, state.offset + len(state.best.ids))
        places = state.active + block.start if self._chosen is None else self._chosen[block][state.active]
        # Written for all who are active: those who go on will be overwritten.
        outcomes.labels[places], outcomes.log_odds[places] = votes.labels, log_odds
        if stops.all():
            outcomes.keep_block(state, block if self._chosen is None else self._chosen[block])
        return stops


class _Recorder:
    def __init__(self, collection: Collection, voting: Voting, size: int) -> None:
        self._voting = voting
        self.k, self.tracked = voting.k, max(voting.k, _WIDER_VOTE)
        self.moments, self.expected_rows = geometric_moments(collection.n_leaves), float(collection.n_rows)
        shape = (len(self.moments), size)
        complete, proven = np.zeros((2, *shape), np.bool_)
        leaves, rows = np.zeros((2, *shape), np.int64)
        predictors = np.zeros((len(self.moments), len(PREDICTORS), size))
        self.traces = Traces(
            np.array(self.moments, np.int64), predictors, np.zeros(shape, np.int32), complete, proven, leaves, rows
        )

    def stops(self, state: Round) -> np.ndarray:
        traces, frontier, places = self.traces, state.frontier, state.active + state.offset
        votes = count_votes(self._voting, frontier, state.queries, state.best, state.active)
        traces.predictors[state.step][:, places] = votes.predictors
        onwards = np.s_[state.step :, places]
        traces.labels[onwards], traces.complete[onwards] = votes.labels, votes.complete
        traces.proven[onwards] = votes.proven
        traces.leaves[onwards] = frontier.leaves_visited[state.active]
        traces.rows[onwards] = frontier.rows_scanned[state.active]
        return votes.proven


def record_traces(collection: Collection, voting: Voting, batch: Batch, runtime: Runtime, stage: str) -> Traces:
    recorder = _Recorder(collection, voting, batch.size)
    search(collection, batch, recorder, runtime, stage)
    return recorder.traces
