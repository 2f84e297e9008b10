"""The k-NN distance before the search starts, from witnesses: sample queries whose k-NN distances are known."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np

from prosknn.estimators.traces import typical_distance

_EXPONENT = 5  # of the witnesses' weights; the paper found it best
_WILD = 1000  # times the typical distance: one such row would widen every query's interval beyond use


class Interval(NamedTuple):
    """An estimate of the distance to the true k-th neighbour, with its prediction interval.

    Attributes
    ----------
    expected, low, high : float, or ndarray of shape (queries,)
        The mean, and the interval's ends.
    """

    expected: Any
    low: Any
    high: Any


@dataclass(frozen=True)
class QuerySensitiveModel:
    """A linear model on the witnesses' k-NN distances, each weighted by how near that witness is to the query."""

    known: np.ndarray  # (witnesses,)
    line: np.ndarray  # the intercept, the slope, and the standard error of a prediction

    @classmethod
    def fit(cls, known: np.ndarray, to_witnesses: np.ndarray, exact: np.ndarray) -> Self:
        """`to_witnesses` is `(training queries, witnesses)`, and `exact` holds those queries' k-NN distances."""
        from prosknn.estimators.linear import Line

        unit, weighted = typical_distance(exact), weighted_distance(known, to_witnesses)
        tame = np.maximum(weighted, exact) <= _WILD * unit
        if tame.sum() < 4:
            return cls(known, np.array([0, 1, np.inf]))
        line = Line.fit(weighted[tame] / unit, exact[tame] / unit)
        return cls(known, np.array([line.intercept * unit, line.slope, line.standard_error(line.centre) * unit]))

    def interval(self, to_witnesses: np.ndarray, confidence: float) -> Interval:
        intercept, slope, deviation = self.line
        expected = np.maximum(intercept + slope * weighted_distance(self.known, to_witnesses), 0)
        margin = NormalDist().inv_cdf((1 + confidence) / 2) * deviation
        return Interval(expected, np.maximum(expected - margin, 0), expected + margin)


def witness_weights(to_witnesses: np.ndarray, exponent: float = _EXPONENT) -> np.ndarray:
    """`d ** -exponent`, scaled to sum to 1 for each query. Witnesses at distance 0 take all the weight."""
    nearest = to_witnesses.min(1, keepdims=True)
    weights = np.divide(nearest, to_witnesses, out=np.ones_like(to_witnesses), where=to_witnesses > 0) ** exponent
    return weights / weights.sum(1, keepdims=True)


def weighted_distance(known: np.ndarray, to_witnesses: np.ndarray) -> np.ndarray:
    """The paper's `dw`."""
    return (witness_weights(to_witnesses) * known).sum(1)
