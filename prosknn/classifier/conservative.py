"""The paper's conservative rule: stop a classification when its neighbours, and so its label, are likely exact."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from prosknn.classifier.classification import Classification
from prosknn.classifier.model import Model
from prosknn.classifier.voting import VoteObserver, shares_of
from prosknn.errors import InputError
from prosknn.estimators.plan import Plan
from prosknn.neighbours.criteria.criterion import SearchCertificate
from prosknn.neighbours.criteria.exact_probability import ExactProbability
from prosknn.neighbours.criteria.time_bound import TimeBound
from prosknn.neighbours.tracing import NeighbourObserver
from prosknn.scanning import Observation
from prosknn.search.batch import Batch
from prosknn.search.loop import Round
from prosknn.search.stopping import answer
from prosknn.settings import Runtime

_SHARE_CELLS = 2**22


class _UntilVoteProven(NeighbourObserver):
    """The answer is a label, so a proven vote is proof enough."""

    def __init__(self, model: Model, size: int, plan: Plan) -> None:
        super().__init__(model.settings.metric, size, model.settings.n_neighbors)
        self._votes = VoteObserver(model.voting, model.guard if plan.model else None)

    def observe(self, state: Round) -> Observation:
        return self._votes.observe(state)._replace(predictors=super().observe(state).predictors)


def classify_conservatively(
    model: Model, queries: np.ndarray, stop: Any, risk: float | None, certify: bool, runtime: Runtime
) -> Classification:
    if not isinstance(stop, ExactProbability | TimeBound):
        raise InputError(
            "Only ExactProbability(risk=...) and TimeBound(risk=...) can stop a classification, as a bound on "
            f"distances says nothing of labels. Got {stop!r}."
        )
    if risk is not None:
        raise InputError(f"Give the risk once, in the criterion: stop={type(stop).__name__}(risk={risk!r}).")
    k, size, step = model.settings.n_neighbors, len(queries), max(1, _SHARE_CELLS // len(model.classes))
    plan = model.searcher.plan(queries, k, stop, runtime, certify=certify)
    found = answer(model.collection, _UntilVoteProven(model, size, plan), Batch(queries), plan, runtime, "Searching", k)
    for block in (slice(start, start + step) for start in range(0, size, step)):
        found.answers[block] = shares_of(model.voting, found.part(block)).argmax(1)
    certificate = replace(cast(SearchCertificate, model.with_rare_classes(plan).certificate), of_labels=True)
    return Classification._of(model.classes[found.answers], found, certificate)
