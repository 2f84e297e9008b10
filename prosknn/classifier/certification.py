"""Turning traces into a calibrated rule, and choosing how large a sample to trace."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from prosknn.cpu_kernels.votes import PREDICTORS
from prosknn.estimators.calibration import Calibration, allowed_failures
from prosknn.estimators.class_model import ClassModel, Traces
from prosknn.estimators.plan import Certificate, Plan
from prosknn.storage.directory import Stored, expect, require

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


@dataclass(frozen=True)
class CalibratedRule:
    class_model: ClassModel
    calibration: Calibration
    exact_rows: float  # scanned per query to prove its label

    @classmethod
    def from_traces(cls, traces: Traces, fit_size: int, classes: int, prior: ClassModel | None = None) -> Self:
        """Fit on the first traces and calibrate on the rest. They must come in random order."""
        class_model = ClassModel.fit(traces.part(slice(fit_size)), classes, prior)
        held_out = traces.part(slice(fit_size, None))
        calibration = Calibration.replay(class_model.replay(held_out), held_out.wrong, held_out.rows)
        return cls(class_model, calibration, float(traces.rows[-1].mean()))

    def plan(self, risk: float, confidence: float | None, basis: str) -> Plan:
        calibration = self.calibration
        if confidence is None:
            threshold = math.log((1 - risk) / risk)
            rows = calibration.work[np.abs(calibration.thresholds - threshold).argmin()]
            return Plan(Certificate(risk, None, "uncalibrated"), float(rows), self.class_model, threshold)
        place = calibration.accepted(risk, confidence)
        if place is None:
            return Plan(Certificate(risk, confidence, "exact", calibration.size), self.exact_rows)
        certificate = Certificate(risk, confidence, basis, calibration.size, int(calibration.failures[place]))
        return Plan(certificate, float(calibration.work[place]), self.class_model, float(calibration.thresholds[place]))

    def sample_size(
        self, batch: int, risk: float, confidence: float, row_cost: float, metric: str
    ) -> SampleSize | None:
        """The sample that should make the least work in all, or None when exact search is no more.

        A larger sample costs more but vouches for a looser threshold. The estimate uses this rule's own counts and
        never the batch's rows, because a size chosen after looking at them would void the bound.
        """
        calibration, smallest = self.calibration, -math.log1p(-max(confidence, 0.9)) / risk
        least, chosen = _WORTHWHILE * batch * self.exact_rows, None
        for multiple in _SAMPLE_MULTIPLES:
            if multiple * smallest > batch:
                break
            calibrate = math.ceil(multiple * smallest)
            place = calibration.last_within(
                allowed_failures(calibrate, risk, confidence) / calibrate * calibration.size
            )
            rows = calibration.work[place or 0]
            size = SampleSize.for_calibration(calibrate)
            if metric != "dtw":  # where a trace costs far less than its rows say, as most of them fall to LB_Keogh
                affordable = max(_FEWEST_TO_FIT, int(_FIT_SHARE * batch * rows / max(self.exact_rows, 1)))
                size = size._replace(fit=min(size.fit, affordable))
            rest = (batch - sum(size)) * rows
            work = sum(size) * self.exact_rows + rest + REFIT_COST / row_cost
            if sum(size) < batch and work < least:
                least, chosen = work, size
        return chosen

    def stored(self) -> Stored:
        calibration = self.calibration
        arrays = {"thresholds": calibration.thresholds, "failures": calibration.failures, "work": calibration.work}
        arrays = {f"rule_{name}": array for name, array in (arrays | vars(self.class_model)).items()}
        return Stored({"rule": {"size": calibration.size, "exact_rows": self.exact_rows}}, arrays)

    @classmethod
    def restore(cls, stored: Stored, leaves: int, classes: int) -> Self:
        metadata, arrays = stored.metadata["rule"], stored.arrays
        moments = expect(arrays, "rule_moments", (None,), np.int64)
        require((np.diff(moments, prepend=0) > 0).all() and moments[-1] == leaves, "its rule does not fit its leaves")
        slopes = expect(arrays, "rule_slopes", (len(moments), len(PREDICTORS)), np.float64)
        intercepts = expect(arrays, "rule_intercepts", (len(moments), classes), np.float64)
        thresholds = expect(arrays, "rule_thresholds", (None,), np.float64)
        failures = expect(arrays, "rule_failures", thresholds.shape, np.int64)
        work = expect(arrays, "rule_work", thresholds.shape, np.float64)
        calibration = Calibration(thresholds, failures, work, int(metadata["size"]))
        return cls(ClassModel(moments, slopes, intercepts), calibration, float(metadata["exact_rows"]))
