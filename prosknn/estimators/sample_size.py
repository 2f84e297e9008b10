"""How many queries to trace. A size never depends on the batch's rows, as that would void the bound."""

import math
from typing import NamedTuple, Self

import numpy as np

from prosknn.estimators.calibration import Calibration, allowed_failures

FEWEST_TRACES = 90  # a third to fit on, and enough left to vouch for a risk of 0.05
MOST_TRACES = 60_000
_TRACES, _DTW_TRACES = 6000, 3000
_FIT_SIZES = (300, 2000)
# A refit can save only part of the work of labelling, so its traces get no more than this share of that work.
_FIT_SHARE, _FEWEST_TO_FIT = 0.5, 100
# Calibration sizes to choose from, in units of the smallest sample that could pass, about 3 / risk.
_SAMPLE_MULTIPLES = (5, 7, 10, 15, 25)
REFIT_COST = 3e9  # of the logistic fits, in the units of Collection.row_cost
_WORTHWHILE = 0.9  # of exact search's work; any closer, and a proof for every label is the better deal


class SampleSize(NamedTuple):
    fit: int
    calibrate: int

    @classmethod
    def for_calibration(cls, calibrate: int) -> Self:
        return cls(int(np.clip(calibrate // 3, *_FIT_SIZES)), calibrate)


def stored_trace_count(metric: str, risk: float) -> int:
    """How many reference rows a stored rule is trained on: more when a low risk needs them."""
    usual = _DTW_TRACES if metric == "dtw" else _TRACES
    return max(usual, math.ceil(min(25 / risk, MOST_TRACES))) if risk else usual


def fixed_size(batch: int, risk: float, confidence: float, query_cost: float) -> SampleSize | None:
    """For a rule with no counts to go by. None when exact search would be no more work."""
    size = SampleSize.for_calibration(math.ceil(min(_SAMPLE_MULTIPLES[0] * _smallest(risk, confidence), batch)))
    return None if 2 * sum(size) > batch or batch * query_cost < REFIT_COST else size


def cheapest_size(
    stored: Calibration, exact_rows: float, batch: int, risk: float, confidence: float, row_cost: float, metric: str
) -> SampleSize | None:
    """The sample that the stored counts expect to make the least work in all, or None when exact search is no more.

    A larger sample costs more but vouches for a looser threshold.
    """
    least, chosen, smallest = _WORTHWHILE * batch * exact_rows, None, _smallest(risk, confidence)
    for calibrate in (math.ceil(multiple * smallest) for multiple in _SAMPLE_MULTIPLES if multiple * smallest <= batch):
        rows = stored.work[
            stored.last_within(allowed_failures(calibrate, risk, confidence) / calibrate * stored.size) or 0
        ]
        size = SampleSize.for_calibration(calibrate)
        if metric != "dtw":  # where a trace costs far less than its rows say, as most of them fall to LB_Keogh
            affordable = max(_FEWEST_TO_FIT, int(_FIT_SHARE * batch * rows / max(exact_rows, 1)))
            size = size._replace(fit=min(size.fit, affordable))
        work = sum(size) * exact_rows + (batch - sum(size)) * rows + REFIT_COST / row_cost
        if sum(size) < batch and work < least:
            least, chosen = work, size
    return chosen


def _smallest(risk: float, confidence: float) -> float:
    return -math.log1p(-max(confidence, 0.9)) / risk
