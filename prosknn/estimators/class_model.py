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


@dataclass(frozen=True)
class ClassModel(StoppingModel):
    looks: Looks
    slopes: np.ndarray  # (moments, predictors)
    intercepts: np.ndarray  # (moments, classes); -inf at a moment that has no model, where nothing stops
    leniency: np.ndarray  # (moments,) added to the log-odds to make the score

    @classmethod
    def fit(cls, traces: Traces, classes: int, prior: "ClassModel | None" = None) -> Self:
        """A few hundred traces hold too few wrong labels to fit on alone, so a refit starts from a `prior`."""
        from prosknn.estimators.logistic import fit_logistic

        moments, count, _ = traces.predictors.shape
        slopes, intercepts = np.zeros((moments, count)), np.full((moments, classes), -np.inf)
        right, earlier = ~traces.wrong, prior.replay(traces) if prior else None
        for moment, undecided in enumerate(traces.open):
            if undecided.sum() < _FEWEST_TRACES:
                if moment:
                    slopes[moment], intercepts[moment] = slopes[moment - 1], intercepts[moment - 1]
                continue
            labels = traces.answers[moment, undecided]
            sizes = np.bincount(labels, minlength=classes)
            common = np.argsort(-sizes, kind="stable")[:_MOST_CLASS_TERMS]
            common = common[sizes[common] >= _TRACES_PER_CLASS]
            offset = None if earlier is None else earlier[moment, undecided]
            offset = offset if offset is not None and np.isfinite(offset).all() else None
            predictors, outcomes = traces.predictors[moment][:, undecided].T, right[moment, undecided]
            intercepts[moment], fitted = fit_logistic(predictors, outcomes, labels[:, None] == common, offset)
            slopes[moment] = fitted[:count]
            intercepts[moment, common] += fitted[count:]
            if prior and offset is not None:
                slopes[moment] += prior.slopes[moment]
                intercepts[moment] += prior.intercepts[moment]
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
