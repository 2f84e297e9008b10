"""Stopping on the relative error of the distances."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from prosknn.errors import InputError
from prosknn.estimators.calibration import LOG_ODDS_THRESHOLDS
from prosknn.neighbours.criteria.criterion import Criterion, SearchCertificate, SearchModel
from prosknn.neighbours.estimates import Estimates
from prosknn.scanning import Observation

_SURE = 40.0  # log-odds beyond every threshold, and far from overflow


@dataclass(frozen=True)
class ErrorBound(Criterion):
    """Stop once no neighbour is likely to be more than `epsilon` farther than the true one of its rank.

    Parameters
    ----------
    epsilon : float, default=0.01
        The relative error that is allowed: 0.01 is 1%.
    risk : float, default=0.05
        The share of the queries that may have a larger error.
    confidence : float or None, default=0.95
        The probability with which that bound holds. None promises nothing: it skips the calibration.

    Examples
    --------
    >>> import numpy as np
    >>> from prosknn import ErrorBound, ProgressiveIndex
    >>> walks = np.random.default_rng(0).normal(size=(5100, 32)).cumsum(1)
    >>> index = ProgressiveIndex(random_state=0).fit(walks[:5000])
    >>> index.calibrate(k=5).search(walks[5000:], 5, ErrorBound(0.02), certify=False).certificate.basis
    'stored'
    """

    __module__ = "prosknn"  # in pickles
    epsilon: float = 0.01
    risk: float = 0.05
    _: KW_ONLY
    confidence: float | None = 0.95

    def __post_init__(self) -> None:
        if isinstance(self.epsilon, bool) or not (isinstance(self.epsilon, Real) and 0 <= self.epsilon < math.inf):
            raise InputError(f"epsilon must be 0 or more (0.01 allows distances 1% too long), got {self.epsilon!r}.")
        super().__post_init__()

    def _model(self, estimates: Estimates) -> SearchModel:
        return _ErrorRarity(estimates, float(self.epsilon))

    def _certificate(self) -> SearchCertificate:
        return replace(super()._certificate(), epsilon=float(self.epsilon))


class _ErrorRarity(SearchModel):
    """The score is `1 / P(error > epsilon)`: the chance of any error times the share of errors that are so large.

    The distance model alone would do, but it cannot tell which answers are exact as well as the logistic one.
    """

    thresholds = np.exp(LOG_ODDS_THRESHOLDS)

    def __init__(self, estimates: Estimates, epsilon: float) -> None:
        super().__init__(estimates)
        self._epsilon, self._rarity = epsilon, 1 / estimates.family_wise_model.share_beyond(epsilon)

    def score(self, moment: int, seen: Observation, log_odds: np.ndarray) -> np.ndarray:
        rarity = self.estimates.family_wise_model.lookup(self._rarity[moment], seen.predictors[0])
        return (1 + np.exp(np.minimum(log_odds, _SURE))) * rarity

    def nominal(self, risk: float) -> tuple[SearchModel, float]:
        return self, 1 / risk

    def failed(self, traces: Any) -> np.ndarray:
        return traces.error > self._epsilon
