"""What the criteria share. A new one subclasses `Criterion`, and `SearchModel` for its score."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from prosknn.estimators.certificate import Certificate, Wording, percent
from prosknn.estimators.stopping_model import StoppingModel
from prosknn.estimators.traces import Looks
from prosknn.neighbours.estimates import Estimates
from prosknn.scanning import Observation
from prosknn.settings import check_bound


@dataclass(frozen=True)
class SearchCertificate(Certificate):
    """A `Certificate` about neighbours. `disagreements` counts the calibration queries that the criterion failed.

    Attributes
    ----------
    epsilon : float or None
        The relative error that is allowed, under an `ErrorBound`.
    of_labels : bool
        The criterion stopped a classification. A proven vote stops a query too, so only the labels are bounded.
    """

    epsilon: float | None = None
    _: KW_ONLY
    of_labels: bool = False

    def _wording(self) -> Wording:
        if self.of_labels:
            return super()._wording()._replace(counted="missed a neighbour")
        fault, proviso = "queries miss one of their exact neighbours", ", provided that they are like the"
        if self.epsilon is not None:
            fault = f"queries have a neighbour over {percent(self.epsilon)} farther than the true one"
        return Wording("Every answer is exact", "stopping", f"risk of {percent(self.risk)}", fault, proviso)


class SearchModel(StoppingModel):
    """Unless it is overridden, the score is the log-odds that the answer is the exact k nearest."""

    def __init__(self, estimates: Estimates) -> None:
        self.estimates, self.looks = estimates, Looks.exact(estimates.moments)

    def log_odds(self, moment: int, seen: Observation) -> np.ndarray:
        return self.estimates.exact_model.log_odds(moment, seen)


class Criterion:
    """When a search may stop: an `ErrorBound`, an `ExactProbability` or a `TimeBound`."""

    risk: float
    confidence: float | None

    def __post_init__(self) -> None:
        check_bound(self.risk, self.confidence)

    def _model(self, estimates: Estimates) -> SearchModel:
        return SearchModel(estimates)

    def _certificate(self) -> SearchCertificate:
        return SearchCertificate(float(self.risk), self.confidence and float(self.confidence), "exact")
