"""The paper's measures of a prediction interval, and its query-agnostic baseline."""

from dataclasses import dataclass

import numpy as np

from prosknn import Interval


@dataclass(frozen=True)
class QueryAgnosticModel:
    """The paper's baseline: every query is given the distribution of the witnesses' k-NN distances."""

    known: np.ndarray  # (witnesses,)

    def interval(self, confidence: float) -> Interval:
        # Weibull's plotting positions are those that a new draw falls between as often as promised.
        low, high = np.quantile(self.known, [(1 - confidence) / 2, (1 + confidence) / 2], method="weibull")
        return Interval(self.known.mean(), low, high)


def coverage(interval: Interval, truth: np.ndarray) -> float:
    """The share of prediction intervals that hold the true distance."""
    return float(np.mean((interval.low <= truth) & (truth <= interval.high)))


def interval_width(interval: Interval) -> float:
    return float(np.mean(interval.high - interval.low))


def rmse(interval: Interval, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((interval.expected - truth) ** 2)))
