"""What every stopping rule has in common: a score, fitted on traces, that is held against a threshold."""

import math
from abc import ABC, abstractmethod

import numpy as np

from prosknn.estimators.calibration import LOG_ODDS_THRESHOLDS
from prosknn.estimators.traces import Looks, Traces
from prosknn.scanning import Observation


class StoppingModel(ABC):
    """A query stops at the first of the `looks` when its score reaches the threshold."""

    looks: Looks
    thresholds = LOG_ODDS_THRESHOLDS  # that calibration chooses from, strictest first

    @abstractmethod
    def log_odds(self, moment: int, seen: Observation) -> np.ndarray:
        """That each answer is the exact one."""

    def score(self, moment: int, seen: Observation, log_odds: np.ndarray) -> np.ndarray:
        return log_odds

    def nominal(self, risk: float) -> tuple["StoppingModel", float]:
        """The paper's score and threshold, which trust the model without calibration."""
        return self, math.log((1 - risk) / risk)

    def failed(self, traces: Traces) -> np.ndarray:
        """Where stopping would count against the risk."""
        return traces.wrong

    def judge(self, moment: int, seen: Observation) -> tuple[np.ndarray, np.ndarray]:
        """The log-odds and the scores. A proven answer always stops, and an incomplete one never does."""
        log_odds = self.log_odds(moment, seen)
        scores = self.score(moment, seen, log_odds)
        scores[~seen.complete] = -np.inf
        scores[seen.proven] = log_odds[seen.proven] = np.inf
        return log_odds, scores

    def replay(self, traces: Traces) -> np.ndarray:
        """The scores `(moments, queries)` that a live search of these queries would have seen."""
        return np.array([self.judge(moment, traces.at(moment))[1] for moment in range(len(traces.moments))])


def add_terms(totals: np.ndarray, slopes: np.ndarray, predictors: np.ndarray | tuple[np.ndarray, ...]) -> np.ndarray:
    """Term by term: a matrix product would round a query's sum differently in different batches."""
    for slope, predictor in zip(slopes, predictors, strict=True):
        totals += slope * predictor
    return totals


def probability(log_odds: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(log_odds / 2)
