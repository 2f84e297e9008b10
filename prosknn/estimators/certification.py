"""The one procedure behind every stopping rule: draw a sample, trace it, fit, calibrate and write the certificate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from prosknn.estimators.calibration import Calibration
from prosknn.estimators.certificate import Certificate
from prosknn.estimators.plan import Answers, Plan
from prosknn.estimators.sample_size import SampleSize
from prosknn.estimators.sampling import Pool
from prosknn.estimators.stopping_model import StoppingModel
from prosknn.estimators.traces import Traces

M = TypeVar("M", bound=StoppingModel)


@dataclass(frozen=True)
class CalibratedRule(Generic[M]):
    model: M
    calibration: Calibration
    exact_rows: float  # scanned per query to prove its answer
    on_queries: bool  # calibrated on a user's queries, and not on reference rows

    @classmethod
    def of(cls, model: M, held_out: Traces, on_queries: bool = True) -> Self:
        """Replay every look that the model would take at traces that it was not fitted on."""
        calibration = Calibration.replay(
            model.replay(held_out), model.failed(held_out), held_out.rows, model.thresholds
        )
        return cls(model, calibration, float(held_out.rows[-1].mean()), on_queries)

    def plan(self, wanted: Certificate, basis: str) -> Plan:
        """The loosest threshold that keeps the `wanted` risk and confidence."""
        calibration, risk = self.calibration, wanted.risk
        if wanted.confidence is None:
            threshold = self.model.nominal(risk)
            rows = calibration.work[np.abs(calibration.thresholds - threshold).argmin()]
            return Plan(replace(wanted, basis="uncalibrated"), float(rows), self.model, threshold)
        at, tested = calibration.accepted(risk, wanted.confidence), replace(wanted, sample_size=calibration.size)
        if at is None:
            return Plan(tested, self.exact_rows)
        certificate = replace(
            tested, basis=basis, disagreements=int(calibration.failures[at]), estimate=not self.on_queries
        )
        return Plan(certificate, float(calibration.work[at]), self.model, float(calibration.thresholds[at]))


class Method(NamedTuple):
    """What the procedure needs of one kind of stopping rule."""

    stored: Callable[[], CalibratedRule[Any]]  # calibrated beforehand
    sample_size: Callable[[float], SampleSize | None]  # at a confidence; None when exact search is no more work
    trace: Callable[[np.ndarray], tuple[Traces, Answers]]  # searches these rows of the pool exactly
    fit: Callable[[Any], StoppingModel]  # on such traces


def plan_batch(exact: Plan, method: Method, pool: Pool, certify: bool, seed: int) -> Plan:
    """Improve on the `exact` plan, within its certificate's risk. Certifying reads a random sample and no other row."""
    wanted = exact.certificate
    if wanted.risk == 0:
        return exact
    if not certify or wanted.confidence is None:
        return method.stored().plan(wanted, "stored")
    if (size := method.sample_size(wanted.confidence)) is None or sum(size) > len(pool.rows):
        return exact
    chosen = pool.draw(sum(size), seed)
    traces, answers = method.trace(chosen)
    rule = CalibratedRule.of(method.fit(traces.part(slice(size.fit))), traces.part(slice(size.fit, None)))
    sampled = chosen if pool.numbers is None else pool.numbers[chosen]
    order = np.argsort(sampled)
    return replace(rule.plan(replace(wanted, seed=seed), "batch"), sampled=sampled[order], sample=answers.part(order))
