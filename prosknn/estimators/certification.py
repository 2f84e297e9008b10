"""The one procedure behind every stopping rule: draw a sample, trace it, fit, calibrate and write the certificate.

A batch gets up to two tests, which share the chance of a wrong pass. The first is of the stored model. Only when that
leaves much work to save is a model fitted to the batch, and tested on a fresh sample.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from prosknn.estimators.calibration import Calibration, allowed_failures
from prosknn.estimators.certificate import Certificate
from prosknn.estimators.plan import Answers, Plan
from prosknn.estimators.sample_size import FEWEST_TO_FIT, BatchTest
from prosknn.estimators.sampling import Pool
from prosknn.estimators.stopping_model import StoppingModel
from prosknn.estimators.traces import Prices, Traces, by_rows

M = TypeVar("M", bound=StoppingModel)

_FIRST_SHARE = 0.8  # of `1 - confidence`; the second test has the rest
_WORTHWHILE = 0.8  # of the work that it would replace; any closer, and the estimate's own error could make it a loss
TEST_COST, FIT_COST = 5e7, 2e8  # for each look, whatever the sample, in the units of Collection.row_cost
_REFIT_COST = 1e9  # likewise, with its two more samples; it is in Python, and keeps every thread waiting


@dataclass(frozen=True)
class CalibratedRule(Generic[M]):
    model: M
    calibration: Calibration
    exact_rows: float  # scanned per query to prove its answer
    exact_cost: float  # of that, in the units of Calibration.cost
    trace_cost: float  # of taking every look
    on_queries: bool  # calibrated on a user's queries, and not on reference rows

    @classmethod
    def of(cls, model: M, held_out: Traces, on_queries: bool = True, prices: Prices = by_rows) -> Self:
        """Replay every look that the model would take at traces that it was not fitted on."""
        rows, cost = held_out.rows, held_out.cost(prices)
        calibration = Calibration.replay(model.replay(held_out), model.failed(held_out), rows, cost, model.thresholds)
        rough = held_out.looks.rough
        exact = (float(total[-1].mean() - (total[rough - 1].mean() if rough else 0)) for total in (rows, cost))
        return cls(model, calibration, next(exact), next(exact), float(cost[-1].mean()), on_queries)

    def plan(self, wanted: Certificate, test: BatchTest | None = None) -> Plan:
        """The loosest threshold that keeps the `wanted` bound: on a batch under `test`, or else on like queries."""
        calibration, risk, size = self.calibration, wanted.risk, self.calibration.size
        if wanted.confidence is None:
            model, threshold = self.model.nominal(risk)
            rows = calibration.work[np.abs(calibration.thresholds - threshold).argmin()]
            return Plan(replace(wanted, basis="uncalibrated"), float(rows), model, threshold)
        at = calibration.last_within(test.allowed(size) if test else allowed_failures(size, risk, wanted.confidence))
        if at is None or calibration.cost[at] > self.exact_cost:
            return Plan(replace(wanted, sample_size=size), self.exact_rows)
        counts: dict[str, Any] = {"sample_size": size, "disagreements": int(calibration.failures[at])}
        certificate = replace(wanted, basis="batch" if test else "stored", estimate=not self.on_queries, **counts)
        return Plan(certificate, float(calibration.work[at]), self.model, float(calibration.thresholds[at]))

    def cost_of(self, plan: Plan) -> float:
        at = self.calibration.thresholds == plan.threshold
        return float(self.calibration.cost[at][0]) if plan.model else self.exact_cost


class Method(NamedTuple):
    """What the procedure needs of one kind of stopping rule."""

    stored: Callable[[], CalibratedRule[Any]]  # calibrated beforehand, or on this call
    trace: Callable[[np.ndarray], tuple[Traces, Answers]]  # searches these rows of the pool exactly
    fit: Callable[[Any], StoppingModel]  # on such traces
    row_cost: float
    prior: CalibratedRule[Any] | None = None  # the stored rule, where it is at hand to be tested first
    prices: Prices = by_rows


def sample_sizes(wanted: Certificate, batch: int, prior: CalibratedRule[Any], row_cost: float) -> tuple[int, int]:
    """The rows of the first test, and the most that both may search. 0 when exact search is the better deal."""
    if not (wanted.risk and wanted.confidence and batch):
        return 0, 0
    first, second = _tests(wanted, batch)
    failures, work = first.cheapest(prior.calibration, prior.trace_cost, prior.exact_cost)
    if work + len(prior.model.looks.moments) * TEST_COST / row_cost > _WORTHWHILE * batch * prior.exact_cost:
        return 0, 0
    size = first.size_for(failures)
    return size, min(batch, max(size, FEWEST_TO_FIT) + math.ceil(1.1 * second.rough_sizes().max()))


def plan_batch(exact: Plan, method: Method, pool: Pool, certify: bool, seed: int) -> Plan:
    """Improve on the `exact` plan, within its certificate's risk. Certifying reads a random sample and no other row."""
    wanted, prior = exact.certificate, method.prior
    if wanted.risk == 0:
        return exact
    if not certify or wanted.confidence is None:
        return method.stored().plan(wanted)
    if prior:
        size, most = sample_sizes(wanted, pool.total, prior, method.row_cost)
        if not 0 < size <= len(pool.rows):
            return exact
        sample = _Sample(method, pool, pool.draw(most, seed))
        return sample.added_to(_with_prior(replace(wanted, seed=seed), method, prior, sample, size))
    test = BatchTest(wanted.risk, wanted.confidence, pool.total, pool.total)
    to_fit, to_test = test.usual_sizes()
    too_quick = pool.total * exact.rows_per_query * method.row_cost < 15 * FIT_COST
    if too_quick or 2 * (to_fit + to_test) > pool.total:
        return exact
    sample = _Sample(method, pool, pool.draw(to_fit + to_test, seed))
    traces = sample.take(to_fit + to_test)
    rule = CalibratedRule.of(method.fit(traces.part(slice(to_fit))), traces.part(slice(to_fit, None)))
    return sample.added_to(rule.plan(replace(wanted, seed=seed), test._replace(rest=pool.total - to_fit)))


def _tests(wanted: Certificate, batch: int) -> tuple[BatchTest, BatchTest]:
    chance = 1 - (wanted.confidence or 0)
    first, second = (
        BatchTest(wanted.risk, 1 - share * chance, batch, batch) for share in (_FIRST_SHARE, 1 - _FIRST_SHARE)
    )
    return first, second


def _with_prior(wanted: Certificate, method: Method, prior: CalibratedRule[Any], sample: "_Sample", size: int) -> Plan:
    first, second = _tests(wanted, sample.pool.total)
    traces = sample.take(size)
    seen = CalibratedRule.of(prior.model, traces, prices=method.prices)
    plan, costs, more = seen.plan(wanted, first), (seen.trace_cost, seen.exact_cost), max(FEWEST_TO_FIT - size, 0)
    second = second._replace(rest=second.batch - size - more)
    work = second.rest * seen.cost_of(plan)
    refitting = more * seen.trace_cost + len(traces.moments) * _REFIT_COST / method.row_cost
    if more >= sample.left or refitting > _WORTHWHILE * work:
        return plan
    # A refit is hoped to win back half of what this batch costs beyond the queries that the model knows.
    hoped = math.sqrt(second.cheapest(prior.calibration, *costs)[1] * second.cheapest(seen.calibration, *costs)[1])
    if hoped + refitting > _WORTHWHILE * work:
        return plan
    traces = traces.joined(sample.take(more)) if more else traces
    refitted = CalibratedRule.of(method.fit(traces), traces, prices=method.prices)
    failures, expected = second.cheapest(refitted.calibration, *costs)
    if expected > _WORTHWHILE * work or (size := second.size_for(failures)) > sample.left:
        return plan
    tested = CalibratedRule.of(refitted.model, sample.take(size), prices=method.prices)
    other = tested.plan(wanted, second)
    return other if tested.cost_of(other) < seen.cost_of(plan) else plan


class _Sample:
    """Rows of the pool in random order, searched exactly as they are taken."""

    def __init__(self, method: Method, pool: Pool, order: np.ndarray) -> None:
        self._trace, self.pool, self._order, self.left = method.trace, pool, order, len(order)
        self._answers: list[Answers] = []

    def take(self, size: int) -> Traces:
        traces, answers = self._trace(self._order[-self.left :][:size])
        self._answers.append(answers)
        self.left -= size
        return traces

    def added_to(self, plan: Plan) -> Plan:
        chosen = self._order[: len(self._order) - self.left]
        rows = chosen if self.pool.numbers is None else self.pool.numbers[chosen]
        order, answers = np.argsort(rows), Answers(*map(np.concatenate, zip(*self._answers, strict=True)))
        return replace(plan, sampled=rows[order], sample=answers.part(order))
