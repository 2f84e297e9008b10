"""The probability that the current answer is the exact k nearest: one logistic regression per moment.

The paper's predictor is the current k-th distance. Two more, which say how promising the next leaf is, cost
almost nothing and stop sooner.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from prosknn.estimators.search_traces import FEWEST_OPEN, Observed, SearchTraces, squashed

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
        for moment, (seen, undecided) in enumerate(zip(traces.observed(), traces.open, strict=True)):
            if undecided.sum() >= FEWEST_OPEN:
                predictors = np.column_stack(_predictors(seen, typical))[undecided]
                terms[moment:, 0], terms[moment:, 1:] = fit_logistic(predictors, traces.exact[moment, undecided])
        return cls(typical, terms)

    def log_odds(self, moment: int, seen: Observed) -> np.ndarray:
        intercept, *slopes = self.terms[moment]
        scores = np.full(len(seen.distance), intercept)
        # Term by term: a matrix product would round a query's sum differently in different batches.
        for slope, predictor in zip(slopes, _predictors(seen, self.typical), strict=True):
            scores += slope * predictor
        return scores


def _predictors(seen: Observed, typical: float) -> tuple[np.ndarray, ...]:
    return squashed(seen.distance, typical), seen.next_leaf, seen.lag
