"""Reading labels from neighbours: each row's class, which classes each leaf holds, and each round's vote."""

import numpy as np

from prosknn.classifier.protection import Guard
from prosknn.cpu_kernels.keys import LANES
from prosknn.cpu_kernels.votes import FULL_SHARE, MIXED, PREDICTORS, Voting, count_votes, vote_shares
from prosknn.estimators.plan import Answers
from prosknn.index.collection import Collection
from prosknn.scanning import Neighbours, Observation, padded, read_only
from prosknn.search.loop import Round
from prosknn.settings import WEIGHTS, Settings

_LISTED_CLASSES = 1024  # the commonest have their share of each leaf listed; the rest count as absent
_WIDER_VOTE = 10  # for small k, agreement among this many neighbours tells more than the vote itself


def make_voting(collection: Collection, labels: np.ndarray, classes: int, settings: Settings) -> Voting:
    leaves = collection.n_leaves
    common = np.argsort(-np.bincount(labels[collection.rows.ids], minlength=classes), kind="stable")[:_LISTED_CLASSES]
    listed = np.full(classes, len(common), np.int32)
    listed[common] = np.arange(len(common))
    leaf_classes = np.full(padded(leaves, LANES), MIXED, np.int32)
    shares = np.zeros((len(common) + 1, 1 << leaves.bit_length()), np.uint8)
    for leaf, members in enumerate(labels[numbers] for numbers in collection.members):
        if (members == members[0]).all():
            leaf_classes[leaf] = members[0]
        shares[:-1, leaf] = np.bincount(listed[members], minlength=len(shares))[:-1] * FULL_SHARE // len(members)
    arrays = map(read_only, (labels, leaf_classes, shares, listed))
    weights = WEIGHTS.index(settings.weights), float(settings.temperature)
    return Voting._make((*arrays, classes, settings.n_neighbors, *weights, settings.metric == "cosine"))


class VoteObserver:
    """With `exact_neighbours`, only a proof of the neighbours counts, and not one of their vote."""

    n_predictors = len(PREDICTORS)

    def __init__(self, voting: Voting, guard: Guard | None = None, exact_neighbours: bool = False) -> None:
        self._voting, self.k, self.tracked = voting, voting.k, max(voting.k, _WIDER_VOTE)
        self._guard, self._exact_neighbours = guard, exact_neighbours

    def observe(self, state: Round) -> Observation:
        seen = count_votes(self._voting, state.frontier, state.queries, state.best, state.scale, state.active)
        if self._guard:
            seen = self._guard.restrict(state, seen)
        return seen._replace(proven=state.finished) if self._exact_neighbours else seen


def shares_of(voting: Voting, answers: Answers) -> np.ndarray:
    """`(queries, classes)`: each class's share of the vote among the kept neighbours."""
    shares = np.zeros((len(answers.ids), voting.classes))
    vote_shares(voting, Neighbours(answers.squared, answers.ids), shares)
    return shares
