"""The paper's three stopping criteria, and the promise that a search under one of them makes."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from prosknn.errors import InputError
from prosknn.estimators.plan import Certificate
from prosknn.settings import check_bound


@dataclass(frozen=True)
class ErrorBound:
    """Stop once no neighbour is likely to be more than `epsilon` farther than the true one of its rank.

    With probability `confidence`, at most `risk` of the queries have a larger relative error. A `confidence` of
    None skips the calibration, and promises nothing.
    """

    epsilon: float = 0.01
    risk: float = 0.05
    _: KW_ONLY
    confidence: float | None = 0.95

    def __post_init__(self) -> None:
        if isinstance(self.epsilon, bool) or not (isinstance(self.epsilon, Real) and 0 <= self.epsilon < math.inf):
            raise InputError(f"epsilon must be 0 or more (0.01 allows distances 1% too long), got {self.epsilon!r}.")
        check_bound(self.risk, self.confidence)


@dataclass(frozen=True)
class ExactProbability:
    """Stop once the answer is likely to be the exact k nearest.

    With probability `confidence`, at most `risk` of the answers are not exact. A `confidence` of None is the paper's
    rule: it stops at an estimated probability of `1 - risk`, and promises nothing.
    """

    risk: float = 0.05
    _: KW_ONLY
    confidence: float | None = 0.95

    def __post_init__(self) -> None:
        check_bound(self.risk, self.confidence)


@dataclass(frozen=True)
class TimeBound:
    """Stop after a number of leaves that is fixed for each query as soon as it has a first answer.

    With probability `confidence`, at most `risk` of the answers are not exact. A `confidence` of None is the paper's
    rule: it stops at the estimated `1 - risk` quantile of the leaves needed, and promises nothing.
    """

    risk: float = 0.05
    _: KW_ONLY
    confidence: float | None = 0.95

    def __post_init__(self) -> None:
        check_bound(self.risk, self.confidence)


Criterion = ErrorBound | ExactProbability | TimeBound


def check_criterion(stop: Any) -> None:
    if not (stop is None or isinstance(stop, Criterion)):
        raise InputError(
            "stop must be None (exact search) or a criterion: ErrorBound(0.01, risk=0.05), "
            f"ExactProbability(risk=0.05) or TimeBound(risk=0.05). Got {stop!r}."
        )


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
