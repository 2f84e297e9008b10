"""Every estimator for one k, with the held-out traces on which any criterion can be calibrated."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from prosknn.estimators.calibration import LOG_ODDS_THRESHOLDS, Calibration
from prosknn.estimators.distance_model import DistanceModel
from prosknn.estimators.exact_model import ExactModel
from prosknn.estimators.search_traces import Observed, SearchTraces, typical_distance
from prosknn.estimators.time_model import MARGINS, TimeModel
from prosknn.neighbours.criteria import Criterion, ErrorBound, SearchCertificate, TimeBound

Score = Callable[[int, Observed, np.ndarray], np.ndarray]  # of the moment, the state and the log-odds of being exact
_SURE = 40.0  # log-odds beyond every threshold, and far from overflow
_MOST_REMEMBERED = 64


def _exact_score(moment: int, seen: Observed, log_odds: np.ndarray) -> np.ndarray:
    return log_odds


class Stopping(NamedTuple):
    """A criterion made ready: a query stops at the first moment when its score reaches the threshold."""

    certificate: SearchCertificate
    rows_per_query: float  # expected to be scanned
    exact_model: ExactModel | None = None  # None: search until each answer is proven
    moments: Sequence[int] = ()  # that the models were fitted for
    score: Score = _exact_score
    threshold: float = math.inf

    def judge(self, moment: int, seen: Observed) -> tuple[np.ndarray, np.ndarray]:
        """The log-odds that each answer is exact, and its score. Nothing stops before k rows have been seen."""
        assert self.exact_model is not None
        log_odds = self.exact_model.log_odds(moment, seen)
        scores = self.score(moment, seen, log_odds)
        scores[seen.distance == np.inf] = -np.inf
        return log_odds, scores

    def replay(self, traces: SearchTraces) -> np.ndarray:
        """The scores `(moments, queries)` that a live search of these queries would have seen."""
        scores = np.array([self.judge(moment, seen)[1] for moment, seen in enumerate(traces.observed())])
        return np.where(traces.proven, np.inf, scores)


@dataclass(frozen=True, eq=False)
class Estimates:
    moments: list[int]
    distance_model: DistanceModel
    family_wise_model: DistanceModel
    exact_model: ExactModel
    time_model: TimeModel
    held_out: SearchTraces
    _ready: dict[tuple[Criterion, str], Stopping] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def fit(cls, traces: SearchTraces, fit_size: int, moments: list[int], method: str = "kde2d") -> Self:
        """Fit on the first traces and keep the rest for calibration. They must come in random order."""
        from prosknn.estimators.distance_fitting import fit_distance_model

        fitting = traces.part(slice(fit_size))
        typical = typical_distance(fitting.distance[-1])
        return cls(
            moments,
            fit_distance_model(fitting, moments, method),
            fit_distance_model(fitting, moments, method, family_wise=True),
            ExactModel.fit(fitting, typical),
            TimeModel.fit(fitting, moments, typical),
            traces.part(slice(fit_size, None)),
        )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_ready": {}}  # scores are closures

    def stopping(self, criterion: Criterion, basis: str = "stored") -> Stopping:
        """Calibrate a criterion of positive risk, by replaying every look that it would take at the held-out traces."""
        stopping = self._ready.get((criterion, basis))
        if stopping is None:
            if len(self._ready) >= _MOST_REMEMBERED:
                self._ready.clear()
            stopping = self._ready[criterion, basis] = self._calibrate(criterion, basis)
        return stopping

    def leaves_needed(self, first: np.ndarray, criterion: TimeBound) -> np.ndarray:
        """The time bound of queries whose first answers are at these distances."""
        bound = self.time_model.log_leaves(first, self.time_model.line(criterion.risk))
        moment = np.searchsorted(np.log(self.moments), bound + self.stopping(criterion).threshold)
        return np.array(self.moments)[np.minimum(moment, len(self.moments) - 1)]

    def _calibrate(self, criterion: Criterion, basis: str) -> Stopping:
        traces, risk = self.held_out, float(criterion.risk)
        confidence = None if criterion.confidence is None else float(criterion.confidence)
        epsilon = float(criterion.epsilon) if isinstance(criterion, ErrorBound) else None
        exact_rows = float(traces.rows[-1].mean())
        wrong = ~traces.exact
        if epsilon is not None:
            score, nominal, thresholds = self._error_score(epsilon), 1 / risk, np.exp(LOG_ODDS_THRESHOLDS)
            wrong = traces.error > epsilon
        elif isinstance(criterion, TimeBound):
            score, nominal, thresholds = self._time_score(risk), 0.0, MARGINS
        else:
            score, nominal, thresholds = _exact_score, math.log((1 - risk) / risk), LOG_ODDS_THRESHOLDS
        no_promise = SearchCertificate(risk, None, "uncalibrated", epsilon=epsilon)
        stopping = Stopping(no_promise, exact_rows, self.exact_model, self.moments, score, nominal)
        if confidence is None:
            return stopping

        calibration = Calibration.replay(stopping.replay(traces), wrong, traces.rows, thresholds)
        place = calibration.accepted(risk, confidence)
        if place is None:
            return Stopping(SearchCertificate(risk, confidence, "exact", traces.size, epsilon=epsilon), exact_rows)
        return stopping._replace(
            certificate=SearchCertificate(
                risk, confidence, basis, traces.size, int(calibration.failures[place]), epsilon
            ),
            rows_per_query=float(calibration.work[place]),
            threshold=float(thresholds[place]),
        )

    def _error_score(self, epsilon: float) -> Score:
        """`1 / P(error > epsilon)`, which is the chance of any error times the share of errors that are so large.

        The distance model alone would do, but it cannot tell which answers are exact as well as the logistic one.
        """
        model = self.family_wise_model
        rarity = 1 / model.share_beyond(epsilon)

        def score(moment: int, seen: Observed, log_odds: np.ndarray) -> np.ndarray:
            return (1 + np.exp(np.minimum(log_odds, _SURE))) * model.lookup(rarity[moment], seen.distance)

        return score

    def _time_score(self, risk: float) -> Score:
        """By how much, in logarithms, the leaves visited exceed the bound."""
        line, visited = self.time_model.line(risk), np.log(self.moments)
        return lambda moment, seen, _: visited[moment] - self.time_model.log_leaves(seen.first, line)
