"""Stopping at a time bound that is set by the first answer."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from prosknn.estimators.time_model import MARGINS
from prosknn.neighbours.criteria.criterion import Criterion, SearchModel
from prosknn.neighbours.estimates import Estimates
from prosknn.scanning import Observation


@dataclass(frozen=True)
class TimeBound(Criterion):
    """Stop after a number of leaves that is fixed for each query as soon as it has a first answer.

    Parameters
    ----------
    risk : float, default=0.05
        The share of the queries that may miss any of their exact neighbours.
    confidence : float or None, default=0.95
        The probability with which that bound holds. None promises nothing: it is the paper's rule, which
        stops at the estimated `1 - risk` quantile of the leaves needed.

    Examples
    --------
    >>> import numpy as np
    >>> from prosknn import ProgressiveIndex, TimeBound
    >>> walks = np.random.default_rng(0).normal(size=(5100, 32)).cumsum(1)
    >>> index = ProgressiveIndex(random_state=0).fit(walks[:5000])
    >>> index.calibrate(k=5).search(walks[5000:], 5, TimeBound(0.1), certify=False).certificate.basis
    'stored'
    """

    __module__ = "prosknn"  # in pickles
    risk: float = 0.05
    _: KW_ONLY
    confidence: float | None = 0.95

    def _model(self, estimates: Estimates) -> SearchModel:
        return _Overtime(estimates, self.risk)


class _Overtime(SearchModel):
    """The score is by how much, in logarithms, the leaves visited exceed the bound."""

    thresholds = MARGINS

    def __init__(self, estimates: Estimates, risk: float) -> None:
        super().__init__(estimates)
        self._line = estimates.time_model.line(risk)

    def score(self, moment: int, seen: Observation, log_odds: np.ndarray) -> np.ndarray:
        return np.log(self.looks.moments[moment]) - self.estimates.time_model.log_leaves(seen.predictors[1], self._line)

    def nominal(self, risk: float) -> tuple[SearchModel, float]:
        return self, 0.0
