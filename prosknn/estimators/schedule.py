"""Choosing which looks a class rule takes: at each precision, the run of moments that makes the search cheapest."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from prosknn.estimators.calibration import LOG_ODDS_THRESHOLDS, totals_at_stops
from prosknn.estimators.class_model import ClassModel
from prosknn.estimators.stopping_model import probability
from prosknn.estimators.traces import Prices, Traces

_THRESHOLDS = LOG_ODDS_THRESHOLDS[::4]
_RATES = np.array([0.03, 0.015, 0.006])  # of wrong labels, as risks of 0.05 to 0.01 allow
_SAMPLED = 0.03  # the share of a batch that takes every look, to certify it
_SWEEPS = 2


def choose_looks(model: ClassModel, traces: Traces, prices: Prices) -> np.ndarray:
    """Flags among the looks of the traces that `model` was fitted on."""
    log_odds, precisions = model.replay(traces), traces.looks.precisions
    # Wrong labels are few, so the model's own estimate of them smooths the count.
    wrong, traces = (traces.wrong + 1 - probability(log_odds)) / 2, replace(traces, predictors=traces.predictors[:, :0])

    @cache
    def cost(flags: tuple[bool, ...]) -> float:
        kept = np.array(flags)
        costs = traces.only(kept).cost(prices)
        failures, totals = totals_at_stops(log_odds[kept], _THRESHOLDS, wrong[kept], costs)
        at_rates = np.interp(_RATES * traces.size, np.maximum.accumulate(failures), totals)
        return float(np.log(at_rates + _SAMPLED * costs[-1].sum()).sum())

    best = (True,) * len(precisions)
    for precision in np.unique(precisions).tolist() * _SWEEPS:
        for end in ("last", "first"):
            best = min(_with_end_moved(best, np.flatnonzero(precisions == precision).tolist(), end), key=cost)
    return np.array(best)


def _with_end_moved(flags: tuple[bool, ...], own: list[int], end: str) -> Iterator[tuple[bool, ...]]:
    """Every way to move one end of the run among the looks `own`, or to drop it. The very last look always stays."""
    run = [look for look in own if flags[look]] or own
    spans = [(look, max(look, run[-1])) if end == "first" else (min(look, run[0]), look) for look in own]
    for first, last in (*spans, (0, -1)):
        moved = tuple(first <= look <= last if look in own else flag for look, flag in enumerate(flags))
        if moved[-1]:
            yield moved
