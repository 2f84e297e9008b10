"""The stored class rule: fitting it, and its saved form."""

from collections.abc import Callable

import numpy as np

from prosknn.cpu_kernels.votes import PREDICTORS
from prosknn.estimators.calibration import Calibration
from prosknn.estimators.certification import CalibratedRule
from prosknn.estimators.class_model import ClassModel
from prosknn.estimators.schedule import schedule
from prosknn.estimators.traces import Looks, Prices, Traces
from prosknn.index.collection import Collection
from prosknn.search.batch import Batch
from prosknn.search.looks import can_take
from prosknn.storage.directory import Stored, expect, require

ClassRule = CalibratedRule[ClassModel]
_COSTS = ("exact_rows", "exact_cost", "trace_cost")


def fit_rule(
    trace: Callable[[Batch, Looks], Traces],
    batch: Batch,
    looks: Looks,
    classes: int,
    prices: Prices,
    overhead: Callable[[Looks], float],
) -> ClassRule:
    """Fit and choose among the `looks` on a third of the batch, and calibrate on the rest. Its order is random."""
    fitting = trace(batch.part(slice(0, batch.size // 3)), looks)
    model = ClassModel.fit(fitting, classes)
    if looks.rough:
        model = schedule(model, fitting, prices, overhead)
    held_out = trace(batch.part(slice(batch.size // 3, None)), model.looks)
    return ClassRule.of(model, held_out, batch.excluded is None, prices)


def model_arrays(model: ClassModel) -> dict[str, np.ndarray]:
    return model.looks._asdict() | {"slopes": model.slopes, "intercepts": model.intercepts, "leniency": model.leniency}


def saved_model(looks: Looks, slopes: np.ndarray, intercepts: np.ndarray, leniency: np.ndarray | None) -> ClassModel:
    """An older one has fewer predictors and no leniency, and scores as it always did."""
    slopes = np.pad(slopes, [(0, 0), (0, len(PREDICTORS) - slopes.shape[1])])
    return ClassModel(looks, slopes, intercepts, np.zeros(len(slopes)) if leniency is None else leniency)


def store_rule(rule: ClassRule) -> Stored:
    counts = {name: array for name, array in vars(rule.calibration).items() if name != "size"}
    metadata = {"size": rule.calibration.size} | {name: getattr(rule, name) for name in (*_COSTS, "on_queries")}
    return Stored(
        {"rule": metadata}, {f"rule_{name}": array for name, array in (counts | model_arrays(rule.model)).items()}
    )


def restore_rule(stored: Stored, collection: Collection, classes: int) -> ClassRule:
    metadata, arrays = stored.metadata["rule"], stored.arrays
    moments = expect(arrays, "rule_moments", (None,), np.int64)
    looks = Looks(moments, expect(arrays, "rule_precisions", moments.shape, np.int64))
    require(can_take(collection, looks), "its rule does not fit its leaves")
    slopes = expect(arrays, "rule_slopes", (len(moments), None), np.float64)
    intercepts = expect(arrays, "rule_intercepts", (len(moments), classes), np.float64)
    leniency = expect(arrays, "rule_leniency", moments.shape, np.float64) if "rule_leniency" in arrays else None
    model = saved_model(looks, slopes, intercepts, leniency)
    thresholds = expect(arrays, "rule_thresholds", (None,), np.float64)
    failures = expect(arrays, "rule_failures", thresholds.shape, np.int64)
    work, cost = (expect(arrays, name, thresholds.shape, np.float64) for name in ("rule_work", "rule_cost"))
    calibration = Calibration(thresholds, failures, work, cost, int(metadata["size"]))
    exact_rows, exact_cost, trace_cost = (float(metadata[name]) for name in _COSTS)
    return CalibratedRule(model, calibration, exact_rows, exact_cost, trace_cost, bool(metadata["on_queries"]))
