"""Linear regression on one predictor, with statsmodels. Import this only to fit: statsmodels takes a second to load."""

from typing import NamedTuple, Self

import numpy as np
from statsmodels.regression.linear_model import OLS

_CONSTANT = 1e-9  # a predictor whose deviation is below this share of its mean gets no slope


class Line(NamedTuple):
    intercept: float
    slope: float
    deviation: float  # of the residuals
    size: int
    centre: float  # the predictor's mean
    spread: float  # its deviation; inf if it is constant

    @classmethod
    def fit(cls, predictor: np.ndarray, outcome: np.ndarray) -> Self:
        centre, spread = float(predictor.mean()), float(predictor.std())
        varies = spread > _CONSTANT * abs(centre)
        design = [np.ones(len(outcome)), *([(predictor - centre) / spread] if varies else [])]
        fitted = OLS(outcome, np.column_stack(design), hasconst=True).fit()
        slope, spread = (fitted.params[1] / spread, spread) if varies else (0.0, np.inf)
        return cls(fitted.params[0] - slope * centre, slope, np.sqrt(fitted.scale), len(outcome), centre, spread)

    def standard_error(self, predictor: np.ndarray | float) -> np.ndarray:
        """Of a prediction: the residuals' deviation, and the line's own uncertainty."""
        return self.deviation * np.sqrt(1 + (1 + ((predictor - self.centre) / self.spread) ** 2) / self.size)
