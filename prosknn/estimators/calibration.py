"""From a score to a bound: fixed-sequence testing of thresholds, as in Learn-then-Test (Angelopoulos et al.).

A rule stops a query at the first moment when its score reaches a threshold. Replaying it on traces that the score
was not fitted on gives each threshold a binomial count of failures. Thresholds are tested strictest first, and the
first refusal ends the testing, so one that fails more than `risk` of all queries is reached with probability at
most `1 - confidence`. That holds however poor the score is, and however often the rule looks.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

LOG_ODDS_THRESHOLDS = np.linspace(12, -4, 321)


@dataclass(frozen=True)
class Calibration:
    """What each threshold did on the traces. Counts are kept, so any risk can be served without refitting."""

    thresholds: np.ndarray  # strictest first, and fixed before the traces were seen
    failures: np.ndarray  # traces that stopped on a wrong answer
    work: np.ndarray  # mean work at the stop
    size: int

    @classmethod
    def replay(
        cls, scores: np.ndarray, wrong: np.ndarray, work: np.ndarray, thresholds: np.ndarray = LOG_ODDS_THRESHOLDS
    ) -> Self:
        """`scores`, `wrong` and `work` are `(moments, traces)`. Every trace stops at the last moment, if not before."""
        size = scores.shape[1]
        # A trace stops at a moment under the thresholds that its score reaches then for the first time.
        first = np.minimum.accumulate(np.searchsorted(-thresholds, -scores), axis=0)
        first[-1] = 0
        beyond = np.vstack([np.full(size, len(thresholds)), first[:-1]])

        def totals(amounts: np.ndarray) -> np.ndarray:
            steps = [np.bincount(edge.ravel(), amounts.ravel(), len(thresholds) + 1) for edge in (first, beyond)]
            return np.cumsum(steps[0] - steps[1])[:-1]

        return cls(thresholds, totals(wrong).astype(np.int64), totals(work) / size, size)

    def accepted(self, risk: float, confidence: float) -> int | None:
        """The place of the loosest threshold that is accepted, or None when even the strictest is refused."""
        return self.last_within(allowed_failures(self.size, risk, confidence))

    def last_within(self, failures: float) -> int | None:
        passed = int(np.logical_and.accumulate(self.failures <= failures).sum())
        return passed - 1 if passed else None


@lru_cache
def allowed_failures(size: int, risk: float, confidence: float) -> int:
    """The largest count with `BinomCDF(count; size, risk) <= 1 - confidence`, or -1 when there is none."""
    if risk <= 0:
        return -1
    # By the ratio of successive terms, because scipy.stats takes longer to import than most batches to classify.
    counts = np.arange(size)
    ratios = np.log((size - counts) / (counts + 1)) + math.log(risk) - math.log1p(-risk)
    log_terms = size * math.log1p(-risk) + np.concatenate([[0], np.cumsum(ratios)])
    return int((np.logaddexp.accumulate(log_terms[:-1]) <= math.log1p(-confidence)).sum()) - 1
