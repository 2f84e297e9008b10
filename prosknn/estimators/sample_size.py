"""How many queries to trace. A sample's size is fixed before any of its rows is seen, or the bound would not hold."""

import math
from bisect import bisect_left
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from prosknn.estimators.calibration import Calibration, allowed_failures

FEWEST_TRACES = 90  # a third to fit on, and enough left to vouch for a risk of 0.05
MOST_TRACES = 60_000
_TRACES, _DTW_TRACES = 6000, 3000
FEWEST_TO_FIT, _MOST_TO_FIT = 300, 2000
_FAILURES = np.array([0, 1, 2, 3, 5, 8, 12, 20, 32, 50])  # that a test may be sized to allow
_USUAL_FAILURES = 8  # with no counts to go by; that takes about 15 / risk queries
_LUCK = np.array([NormalDist().inv_cdf(share) for share in (0.1, 0.3, 0.5, 0.7, 0.9)])


def stored_trace_count(metric: str, risk: float) -> int:
    """How many reference rows a stored rule is trained on: more when a low risk needs them."""
    usual = _DTW_TRACES if metric == "dtw" else _TRACES
    return max(usual, math.ceil(min(25 / risk, MOST_TRACES))) if risk else usual


class BatchTest(NamedTuple):
    """Whether a rule fails at most `risk` of a `batch`, judged on a sample of the `rest` that is not yet searched."""

    risk: float
    confidence: float
    batch: int
    rest: int

    def allowed(self, size: int) -> int:
        return allowed_failures(size, *self)

    def size_for(self, failures: int) -> int:
        """The smallest sample that passes with this many failures, or all the rest."""
        most = min(self.rest, math.ceil(1.1 * self.rough_sizes(np.array(failures))))
        return bisect_left(range(most), failures, lo=min(most, 1), key=self.allowed)

    def rough_sizes(self, failures: np.ndarray = _FAILURES) -> np.ndarray:
        return _gamma_quantile(failures + 1, NormalDist().inv_cdf(max(self.confidence, 0.9))) / self.risk

    def usual_sizes(self) -> tuple[int, int]:
        """To fit on and to test on, for a rule with no counts to go by."""
        size = math.ceil(min(float(self.rough_sizes(np.array(_USUAL_FAILURES))), self.rest))
        return int(np.clip(size // 3, FEWEST_TO_FIT, _MOST_TO_FIT)), size

    def cheapest(self, counts: Calibration, trace_cost: float, exact_cost: float) -> tuple[int, float]:
        """The failures to size the sample for, so that the counts expect the least work in all, and that work.

        A larger sample costs more but vouches for a looser threshold. The loosest that passes lies just before the
        failure that is one too many, so its rate of failures is a gamma variable over the sample's size.
        """
        sizes = self.rough_sizes()
        rates = _gamma_quantile(_FAILURES[:, None] + 1, _LUCK) / sizes[:, None]
        within = np.searchsorted(np.maximum.accumulate(counts.failures), rates * counts.size, side="right")
        costs = np.minimum(np.r_[exact_cost, counts.cost], exact_cost)[within].mean(1)
        sizes = np.minimum(sizes, self.rest)
        totals = sizes * trace_cost + (self.rest - sizes) * costs
        return int(_FAILURES[totals.argmin()]), float(totals.min())


def _gamma_quantile(shape: np.ndarray, normal_quantile: float | np.ndarray) -> np.ndarray:
    """Wilson and Hilferty's approximation."""
    return shape * (1 - 1 / (9 * shape) + normal_quantile / (3 * np.sqrt(shape))) ** 3
