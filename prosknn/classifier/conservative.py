"""The paper's conservative rule: stop a classification when its neighbours, and so its label, are likely exact."""

from typing import Any

import numpy as np

from prosknn.classifier.classification import Classification
from prosknn.classifier.model import Model
from prosknn.cpu_kernels.votes import Voting, vote_shares
from prosknn.errors import InputError
from prosknn.estimators.class_model import probability
from prosknn.neighbours.answering import answer
from prosknn.neighbours.criteria import ExactProbability, TimeBound
from prosknn.neighbours.searcher import Searcher
from prosknn.scanning import Neighbours
from prosknn.settings import Runtime

_SHARE_CELLS = 2**22


def classify_conservatively(
    model: Model,
    searcher: Searcher,
    queries: np.ndarray,
    stop: Any,
    risk: float | None,
    certify: bool,
    runtime: Runtime,
) -> Classification:
    """`searcher` is over the model's rows, and keeps what it calibrates for the next call."""
    if not isinstance(stop, ExactProbability | TimeBound):
        raise InputError(
            "Only ExactProbability(risk=...) and TimeBound(risk=...) can stop a classification, as a bound on "
            f"distances says nothing of labels. Got {stop!r}."
        )
    if risk is not None:
        raise InputError(f"Give the risk once, in the criterion: stop={type(stop).__name__}(risk={risk!r}).")
    plan = searcher.plan(queries, model.settings.n_neighbors, stop, runtime, certify=certify)
    answers = answer(model.collection, queries, plan, runtime, voting=model.voting)
    squared, ids, log_odds, leaves_visited, rows_scanned = answers
    labels = model.classes[_winners(model.voting, Neighbours(squared, ids.astype(np.int32)))]
    certificate = plan.stopping.certificate
    return Classification(labels, probability(log_odds), log_odds == np.inf, leaves_visited, rows_scanned, certificate)


def _winners(voting: Voting, best: Neighbours) -> np.ndarray:
    winners, step = np.empty(len(best.ids), np.intp), max(1, _SHARE_CELLS // voting.classes)
    for start in range(0, len(winners), step):
        block = slice(start, start + step)
        shares = np.zeros((len(winners[block]), voting.classes))
        vote_shares(voting, Neighbours(best.squared[block], best.ids[block]), shares)
        winners[block] = shares.argmax(1)
    return winners
