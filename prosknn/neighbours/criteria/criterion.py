"""What the criteria share. A new one subclasses `Criterion`, and `SearchModel` for its score."""

from dataclasses import dataclass

import numpy as np

from prosknn.estimators.certificate import Certificate
from prosknn.estimators.stopping_model import StoppingModel
from prosknn.neighbours.estimates import Estimates
from prosknn.scanning import Observation
from prosknn.settings import check_bound


@dataclass(frozen=True)
class SearchCertificate(Certificate):
    """A `Certificate` about neighbours. `disagreements` counts the calibration queries that the criterion failed."""

    epsilon: float | None = None
    """The relative error that is allowed, under an `ErrorBound`."""

    def promise(self) -> str:
        if self.basis == "exact":
            if self.risk == 0:
                return "Every answer is exact."
            if self.sample_size:
                return f"Every answer is exact: {self.sample_size:,} calibration queries could not vouch for stopping."
            return "Every answer is exact: at this size, calibrating a rule to stop early would not pay."
        if self.confidence is None:
            return f"No bound is promised: each query stopped at an estimated risk of {100 * self.risk:.6g}%."
        bound = f"With {100 * self.confidence:.6g}% confidence, at most {100 * self.risk:.6g}%"
        fault = "miss one of their exact neighbours"
        if self.epsilon is not None:
            fault = f"have a neighbour over {100 * self.epsilon:.6g}% farther than the true one"
        seen = f"{self.disagreements:,} of {self.sample_size:,}"
        if self.basis == "batch":
            return f"{bound} of these queries {fault} ({seen} sampled rows of this batch did)."
        return f"{bound} of queries {fault}, provided that they are like the calibration queries ({seen} of those did)."


class SearchModel(StoppingModel):
    """Unless it is overridden, the score is the log-odds that the answer is the exact k nearest."""

    def __init__(self, estimates: Estimates) -> None:
        self.estimates, self.moments = estimates, estimates.moments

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
