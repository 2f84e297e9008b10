"""The class-probability model: at each moment, the log-odds that the current class is the exact k-NN class."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from prosknn.estimators.stopping_model import StoppingModel, add_terms
from prosknn.estimators.traces import Looks, Traces
from prosknn.scanning import Observation

_TRACES_PER_CLASS = 30  # a class gets a term of its own from this many traces on
_MOST_CLASS_TERMS = 32
_FEWEST_TRACES = 20  # a moment with fewer open traces keeps the model of the moment before
_TELLING_ERRORS = 400  # the fewer of these a look has, the closer its slopes are held to those of the look before


@dataclass(frozen=True)
class ClassModel(StoppingModel):
    looks: Looks
    slopes: np.ndarray  # (moments, predictors)
    intercepts: np.ndarray  # (moments, classes); -inf at a moment that has no model, where nothing stops
    leniency: np.ndarray  # (moments,) added to the log-odds to make the score

    @classmethod
    def fit(cls, traces: Traces, classes: int, prior: "ClassModel | None" = None) -> Self:
        """Wrong labels are often too few to fit on alone. So a look starts from a `prior`, or from the look before."""
        from prosknn.estimators.logistic import FREE_INTERCEPT, fit_logistic

        moments, count, _ = traces.predictors.shape
        slopes, intercepts, right = np.zeros((moments, count)), np.full((moments, classes), -np.inf), ~traces.wrong
        for moment, undecided in enumerate(traces.open):
            if prior and np.isfinite(prior.intercepts[moment]).any():
                slopes[moment], intercepts[moment] = prior.slopes[moment], prior.intercepts[moment]
            elif moment:
                slopes[moment], intercepts[moment] = slopes[moment - 1], intercepts[moment - 1]
            if undecided.sum() < _FEWEST_TRACES:
                continue
            labels = traces.answers[moment, undecided]
            sizes = np.bincount(labels, minlength=classes)
            common = np.argsort(-sizes, kind="stable")[:_MOST_CLASS_TERMS]
            common = common[sizes[common] >= _TRACES_PER_CLASS]
            if is_first := np.isinf(intercepts[moment]).all():
                intercepts[moment] = 0
            predictors, outcomes = traces.predictors[moment][:, undecided], right[moment, undecided]
            start = add_terms(intercepts[moment, labels], slopes[moment], predictors)
            held = 1 if is_first or prior else max(1, _TELLING_ERRORS / (1 + np.count_nonzero(~outcomes)))
            penalties = 1 if prior and not is_first else FREE_INTERCEPT, held
            shift, fitted = fit_logistic(predictors.T, outcomes, labels[:, None] == common, start, penalties)
            slopes[moment] += fitted[:count]
            intercepts[moment] += shift
            intercepts[moment, common] += fitted[count:]
        return cls(traces.looks, slopes, intercepts, prior.leniency if prior else np.zeros(moments))

    def only(self, kept: np.ndarray, leniency: np.ndarray) -> "ClassModel":
        """The model of the flagged looks."""
        looks = Looks(*(part[kept] for part in self.looks))
        return ClassModel(looks, self.slopes[kept], self.intercepts[kept], leniency)

    def renumbered(self, places: np.ndarray, classes: int) -> "ClassModel":
        """The same model with its classes at these places among more."""
        intercepts = np.full((len(self.intercepts), classes), -np.inf)
        intercepts[:, places] = self.intercepts
        return replace(self, intercepts=intercepts)

    def nominal(self, risk: float) -> tuple[StoppingModel, float]:
        return replace(self, leniency=np.zeros_like(self.leniency)), super().nominal(risk)[1]

    def score(self, moment: int, seen: Observation, log_odds: np.ndarray) -> np.ndarray:
        return log_odds + self.leniency[moment]

    def log_odds(self, moment: int, seen: Observation) -> np.ndarray:
        return add_terms(self.intercepts[moment].take(seen.answers), self.slopes[moment], seen.predictors)
