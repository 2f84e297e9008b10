"""The stored class rule: fitting it, and its saved form."""

import numpy as np

from prosknn.cpu_kernels.votes import PREDICTORS
from prosknn.estimators.calibration import Calibration
from prosknn.estimators.certification import CalibratedRule
from prosknn.estimators.class_model import ClassModel
from prosknn.estimators.traces import Traces
from prosknn.storage.directory import Stored, expect, require

ClassRule = CalibratedRule[ClassModel]


def fit_rule(traces: Traces, classes: int, on_queries: bool = True) -> ClassRule:
    """Fit on a third of the traces and calibrate on the rest. They must come in random order."""
    third = traces.size // 3
    return ClassRule.of(ClassModel.fit(traces.part(slice(third)), classes), traces.part(slice(third, None)), on_queries)


def store_rule(rule: ClassRule) -> Stored:
    calibration = rule.calibration
    arrays = {"thresholds": calibration.thresholds, "failures": calibration.failures, "work": calibration.work}
    arrays = {f"rule_{name}": array for name, array in (arrays | vars(rule.model)).items()}
    metadata = {"size": calibration.size, "exact_rows": rule.exact_rows, "on_queries": rule.on_queries}
    return Stored({"rule": metadata}, arrays)


def restore_rule(stored: Stored, leaves: int, classes: int) -> ClassRule:
    metadata, arrays = stored.metadata["rule"], stored.arrays
    moments = expect(arrays, "rule_moments", (None,), np.int64)
    require((np.diff(moments, prepend=0) > 0).all() and moments[-1] == leaves, "its rule does not fit its leaves")
    slopes = expect(arrays, "rule_slopes", (len(moments), len(PREDICTORS)), np.float64)
    intercepts = expect(arrays, "rule_intercepts", (len(moments), classes), np.float64)
    thresholds = expect(arrays, "rule_thresholds", (None,), np.float64)
    failures = expect(arrays, "rule_failures", thresholds.shape, np.int64)
    work = expect(arrays, "rule_work", thresholds.shape, np.float64)
    calibration = Calibration(thresholds, failures, work, int(metadata["size"]))
    model = ClassModel(moments, slopes, intercepts)
    return CalibratedRule(model, calibration, float(metadata["exact_rows"]), bool(metadata["on_queries"]))
