"""Every estimator for one k that is used during a search."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from prosknn.estimators.distance_model import DistanceModel
from prosknn.estimators.exact_model import ExactModel
from prosknn.estimators.time_model import TimeModel
from prosknn.estimators.traces import SearchTraces, typical_distance


@dataclass(frozen=True, eq=False)
class Estimates:
    moments: np.ndarray
    distance_model: DistanceModel
    family_wise_model: DistanceModel
    exact_model: ExactModel
    time_model: TimeModel

    @classmethod
    def fit(cls, traces: SearchTraces, method: str = "kde2d") -> Self:
        from prosknn.estimators.distance_fitting import fit_distance_model

        typical = typical_distance(traces.distance[-1])
        distance_models = fit_distance_model(traces, method), fit_distance_model(traces, method, family_wise=True)
        return cls(traces.moments, *distance_models, ExactModel.fit(traces, typical), TimeModel.fit(traces, typical))
