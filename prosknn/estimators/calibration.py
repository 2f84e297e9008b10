"""From a score to a bound: fixed-sequence testing of thresholds, as in Learn-then-BatchTest (Angelopoulos et al.).

A rule stops a query at the first moment when its score reaches a threshold. Replaying it on a random sample that the
score was not fitted on gives each threshold a count of failures. Thresholds are tested strictest first, and the first
refusal ends the testing, so one that fails more than `risk` of all queries is reached with probability at most
`1 - confidence`. That holds however poor the score is, and however often the rule looks.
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
    work: np.ndarray  # mean rows scanned at the stop
    cost: np.ndarray  # mean time taken, in rows scanned exactly
    size: int

    @classmethod
    def replay(
        cls,
        scores: np.ndarray,
        wrong: np.ndarray,
        work: np.ndarray,
        cost: np.ndarray,
        thresholds: np.ndarray = LOG_ODDS_THRESHOLDS,
    ) -> Self:
        size, (failures, rows, time) = scores.shape[1], totals_at_stops(scores, thresholds, wrong, work, cost)
        return cls(thresholds, failures.round().astype(np.int64), rows / size, time / size, size)

    def last_within(self, failures: float) -> int | None:
        passed = int(np.logical_and.accumulate(self.failures <= failures).sum())
        return passed - 1 if passed else None


def totals_at_stops(scores: np.ndarray, thresholds: np.ndarray, *amounts: np.ndarray) -> list[np.ndarray]:
    """Under each threshold, each amount summed over the moments at which the traces stop, the last at the latest.

    `scores` and the amounts are `(moments, traces)`.
    """
    # A trace goes on past a moment under the thresholds that its score has not reached by then.
    unreached = np.searchsorted(-thresholds, -np.maximum.accumulate(scores[:-1], axis=0)).ravel()
    totals = []
    for amount in amounts:
        steps = np.bincount(unreached, np.diff(amount.astype(np.float64), axis=0).ravel(), len(thresholds) + 1)
        totals.append(amount[0].sum() + np.cumsum(steps[::-1])[-2::-1])
    return totals


@lru_cache(1024)
def allowed_failures(
    size: int, risk: float, confidence: float, batch: int | None = None, rest: int | None = None
) -> int:
    """The most failures in a sample that still vouch for a rule, or -1 when even none would not.

    That is the largest count that a rule with more than `risk` of failures stays within with probability at most
    `1 - confidence`. The sample is of an endless supply of queries, and the count binomial. Or it is drawn without
    replacement from the `rest` of a `batch`, of which `risk` may fail, and the count is hypergeometric.
    """
    if risk <= 0:
        return -1
    # By the ratio of successive terms, because scipy.stats takes longer to import than most batches to classify.
    if batch is None:
        fewest, counts, log_first = 0, np.arange(size), size * math.log1p(-risk)
        ratios = (size - counts) / (counts + 1) * (risk / (1 - risk))
    else:
        rest = batch if rest is None else rest
        bad = math.floor(risk * batch * (1 - 2**-40)) + 1  # never too many, whatever the rounding
        if bad > rest:
            return size
        fewest, good = max(0, size - (rest - bad)), rest - bad
        counts = np.arange(fewest, min(size, bad))
        log_first = _log_choose(bad, fewest) + _log_choose(good, size - fewest) - _log_choose(rest, size)
        ratios = (bad - counts) / (counts + 1) * (size - counts) / (good - size + counts + 1)
    log_terms = log_first + np.concatenate([[0], np.cumsum(np.log(ratios))])
    return fewest + int((np.logaddexp.accumulate(log_terms[:-1]) <= math.log1p(-confidence)).sum()) - 1


def _log_choose(total: int, chosen: int) -> float:
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)
