"""The time bound: quantile regression of the log of the leaves needed on the distance of the first answer."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np

from prosknn.estimators.traces import FEWEST_OPEN, SearchTraces, squashed

RISKS = np.array([0.01, 0.05, 0.2, 0.5])  # a line is fitted for each; saved models depend on them
MARGINS = np.linspace(8, -4, 601)  # that calibration may add to the log of the bound, strictest first
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class TimeModel:
    typical: float  # distance
    lines: np.ndarray  # (RISKS, 2): intercept and slope

    @classmethod
    def fit(cls, traces: SearchTraces, typical: float) -> Self:
        from statsmodels.regression.quantile_regression import QuantReg
        from statsmodels.tools.sm_exceptions import ModelWarning

        edges = np.log([0.5, *traces.moments])
        if traces.size < FEWEST_OPEN:
            return cls(typical, np.tile([edges[-1], 0], (len(RISKS), 1)))
        # A trace says between which two moments the answer came. Spreading the traces evenly over that stretch
        # removes the ties, on which the best line would be flat.
        found = traces.wrong.argmin(0)
        needed = edges[found + 1] - np.diff(edges)[found] * (np.arange(traces.size) * _GOLDEN % 1)
        model = QuantReg(needed, np.column_stack([np.ones(traces.size), squashed(traces.first, typical)]))
        # Of slow last digits, and of standard errors that are not used. The filter is narrow because all threads
        # share it, and two fits at once can leave it in place.
        with warnings.catch_warnings(action="ignore", category=ModelWarning), np.errstate(all="ignore"):
            return cls(typical, np.array([model.fit(1 - risk, max_iter=100, p_tol=1e-3).params for risk in RISKS]))

    def line(self, risk: float) -> tuple[float, float]:
        intercept, slope = (float(np.interp(np.log(risk), np.log(RISKS), column)) for column in self.lines.T)
        return intercept, slope

    def log_leaves(self, first: np.ndarray, line: tuple[float, float]) -> np.ndarray:
        return line[0] + line[1] * squashed(first, self.typical)
