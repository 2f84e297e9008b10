"""Ridge logistic regression on statsmodels. Import this only to fit: statsmodels takes a second to load."""

import numpy as np
from statsmodels.discrete.discrete_model import Logit

FREE_INTERCEPT = 0.01  # a penalty just large enough to keep a sample with one outcome finite
_SMALLEST_DEVIATION = 0.01  # of predictors on a scale of 0 to 1; a nearly constant one must not be blown up


class _RidgeLogit(Logit):
    """Logit's own penalty is L1 only, and GLM's ridge fit uses no second derivatives, so it is far slower."""

    def __init__(
        self, outcomes: np.ndarray, design: np.ndarray, penalties: np.ndarray, offset: np.ndarray | None
    ) -> None:
        super().__init__(outcomes, design, offset, check_rank=False, hasconst=True)
        self._penalties = penalties

    def cdf(self, X: np.ndarray) -> np.ndarray:
        return 0.5 + 0.5 * np.tanh(X / 2)  # never overflows

    def loglike(self, params: np.ndarray) -> float:
        signed = (1 - 2 * self.endog) * self.predict(params, which="linear")
        return -np.logaddexp(0, signed).sum() - self._penalties @ params**2 / 2

    def score(self, params: np.ndarray) -> np.ndarray:
        return super().score(params) - self._penalties * params

    def hessian(self, params: np.ndarray) -> np.ndarray:
        return super().hessian(params) - np.diag(self._penalties)


def fit_logistic(
    predictors: np.ndarray,
    outcomes: np.ndarray,
    indicators: np.ndarray | None = None,
    offset: np.ndarray | None = None,
    penalties: tuple[float, float] = (FREE_INTERCEPT, 1),
) -> tuple[float, np.ndarray]:
    """The intercept and the slopes, on the inputs' own scale, of the log-odds of `outcomes`.

    `predictors` is `(samples, p)`. `indicators`, `(samples, m)` of 0 or 1, are not standardised, so that rare ones
    shrink most; their slopes come last. Perfect separation and a single outcome both fit quietly.
    With `offset`, the log-odds of an earlier model, the result is a correction to that model, shrunk towards none.
    `penalties` are on the intercept, and on the slopes of the standardised predictors.
    """
    samples, count = predictors.shape
    mean, deviation = predictors.mean(0), np.maximum(predictors.std(0), _SMALLEST_DEVIATION)
    extra = np.empty((samples, 0)) if indicators is None else indicators
    design = np.column_stack([np.ones(samples), (predictors - mean) / deviation, extra])
    model = _RidgeLogit(outcomes.astype(np.float64), design, np.repeat(penalties, [1, design.shape[1] - 1]), offset)
    params = _maximise(model, design.shape[1])
    slopes = params[1:].copy()
    slopes[:count] /= deviation
    return float(params[0] - slopes[:count] @ mean), slopes


def _maximise(model: _RidgeLogit, size: int) -> np.ndarray:
    # The callback replaces the check for perfect separation, which the penalty makes harmless.
    quietly = {"disp": False, "warn_convergence": False, "skip_hessian": True, "callback": lambda params: None}
    fitted = model.fit(np.zeros(size), method="newton", tol=1e-4, maxiter=30, **quietly)
    if not fitted.mle_retvals["converged"]:  # Newton's method has no line search, and on rare data it circles
        fitted = model.fit(np.zeros(size), method="lbfgs", maxiter=200, **quietly)
    return fitted.params
