"""Choosing which looks a class rule takes, and how readily it stops at each, to make the search cheapest."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np

from prosknn.estimators.calibration import LOG_ODDS_THRESHOLDS, totals_at_stops
from prosknn.estimators.class_model import ClassModel
from prosknn.estimators.stopping_model import probability
from prosknn.estimators.traces import Looks, Prices, Traces
from prosknn.scanning import EXACT

_THRESHOLDS = LOG_ODDS_THRESHOLDS[::4]
_RATES = np.array([0.025, 0.01, 0.004])  # of wrong labels, as samples allow at risks of 0.05 to 0.01
_OF_FIRST_RATE = np.array([1.0, 0.4, 0.15])  # the most that each may be of the rate after one leaf
_LENIENCY = 0.7  # in theory 1, but the prices are rough
_SAMPLED = 0.03  # the share of a batch that takes every look, to certify it
_STARTS = 2  # that are improved on

Flags = tuple[bool, ...]


def schedule(model: ClassModel, traces: Traces, prices: Prices, overhead: Callable[[Looks], float]) -> ClassModel:
    """`model` at the best of its looks, by the traces that it was fitted on. `overhead` prices their fixed costs."""
    log_odds = model.replay(traces)
    # Wrong labels are few, so the model's own estimate of them smooths the count.
    wrong, traces = (traces.wrong + 1 - probability(log_odds)) / 2, replace(traces, predictors=traces.predictors[:, :0])

    # Real queries are often harder than these, so the rates are ones at which stopping early is in doubt.
    rates = np.minimum(_RATES, _OF_FIRST_RATE * wrong[traces.looks.precisions == EXACT][0].mean())

    @cache
    def cost(flags: Flags) -> float:
        kept = np.array(flags)
        fewer = traces.only(kept)
        costs = fewer.cost(prices)
        failures, totals = totals_at_stops(
            log_odds[kept] + _leniency(fewer, costs)[:, None], _THRESHOLDS, wrong[kept], costs
        )
        at_rates = np.interp(rates * traces.size, np.maximum.accumulate(failures), totals)
        return float(np.log(at_rates + _SAMPLED * costs[-1].sum() + traces.size * overhead(fewer.looks)).sum())

    def improved(flags: Flags) -> Flags:
        while (better := min(flags, *_changes(flags), key=cost)) != flags:
            flags = better
        return flags

    kept = np.array(min(map(improved, sorted(_ladders(traces.looks), key=cost)[:_STARTS]), key=cost))
    return model.only(kept, _leniency(traces.only(kept), traces.only(kept).cost(prices)))


def _leniency(traces: Traces, costs: np.ndarray) -> np.ndarray:
    """Going on costs time and saves wrong labels. So where it is dear, a query should stop on more doubt."""
    going_on = ~traces.proven[:-1]
    steps = (np.diff(costs, axis=0).sum(1) + 1) / (going_on.sum(1) + 1)
    return np.append(_LENIENCY * np.log(steps / steps[:1]), 0)


def _ladders(looks: Looks) -> list[Flags]:
    """Where the choice starts: some of the precisions, each taking over from the one before at some moment."""
    moments, precisions = looks
    rough, ends = (np.unique(part[precisions != EXACT]).tolist() for part in (precisions, moments))
    ladders = [(precisions == EXACT).tolist()]
    for count in (1, 2):
        for chosen in combinations(rough, count):
            for handovers in combinations(ends, count):
                limits = zip((*chosen, EXACT), (0, *handovers), (*handovers, moments[-1]), strict=True)
                runs = [(precisions == at) & (moments > start) & (moments <= stop) for at, start, stop in limits]
                ladders.append(np.any(runs, axis=0).tolist())
    return list(map(tuple, ladders))


def _changes(flags: Flags) -> Iterator[Flags]:
    """Every way to add or drop one look, or to move one along. The very last always stays."""
    for look in range(len(flags) - 1):
        yield (*flags[:look], not flags[look], *flags[look + 1 :])
        if look and flags[look - 1] != flags[look]:
            yield (*flags[: look - 1], flags[look], flags[look - 1], *flags[look + 1 :])
