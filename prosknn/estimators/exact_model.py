"""The probability that the current answer is the exact k nearest: one logistic regression per moment.

The paper's predictor is the current k-th distance. Two more, which say how near the next leaf is, cost
almost nothing and stop sooner.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from prosknn.estimators.stopping_model import add_terms
from prosknn.estimators.traces import FEWEST_OPEN, SearchTraces, squashed
from prosknn.scanning import Observation

TERMS = 4  # the intercept and the predictors


@dataclass(frozen=True)
class ExactModel:
    typical: float  # distance
    terms: np.ndarray  # (moments, TERMS); the intercept is -inf at a moment that has no model

    @classmethod
    def fit(cls, traces: SearchTraces, typical: float) -> Self:
        from prosknn.estimators.logistic import fit_logistic

        terms = np.zeros((len(traces.distance), TERMS))
        terms[:, 0] = -np.inf
        for moment, undecided in enumerate(traces.open):
            if undecided.sum() >= FEWEST_OPEN:
                predictors = np.column_stack(_predictors(traces.at(moment), typical))[undecided]
                terms[moment:, 0], terms[moment:, 1:] = fit_logistic(predictors, ~traces.wrong[moment, undecided])
        return cls(typical, terms)

    def log_odds(self, moment: int, seen: Observation) -> np.ndarray:
        terms = self.terms[moment]
        return add_terms(np.full(len(seen.answers), terms[0]), terms[1:], _predictors(seen, self.typical))


def _predictors(seen: Observation, typical: float) -> tuple[np.ndarray, ...]:
    distance, _, next_leaf, lag = seen.predictors
    return squashed(distance, typical), next_leaf, lag
