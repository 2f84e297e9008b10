"""The class-probability model: at each moment, the log-odds that the current class is the exact k-NN class."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from prosknn.scanning import read_only

_TRACES_PER_CLASS = 30  # a class gets a term of its own from this many traces on
_MOST_CLASS_TERMS = 32
_FEWEST_TRACES = 20  # a moment with fewer open traces keeps the model of the moment before


class Traces(NamedTuple):
    """Queries followed until their label was proven, with their state at each moment.

    A proven query keeps its last state for the remaining moments, so the last moment holds the exact label.
    """

    moments: np.ndarray  # (moments,): places in the visit order
    predictors: np.ndarray  # (moments, predictors, queries)
    labels: np.ndarray  # (moments, queries)
    complete: np.ndarray  # (moments, queries): k rows have been seen
    proven: np.ndarray  # (moments, queries)
    leaves: np.ndarray  # (moments, queries): scanned so far
    rows: np.ndarray  # (moments, queries): scanned so far

    def part(self, queries: slice | np.ndarray) -> "Traces":
        return Traces(self.moments, *(array[..., queries] for array in self[1:]))

    @property
    def wrong(self) -> np.ndarray:
        return self.labels != self.labels[-1]


@dataclass(frozen=True)
class ClassModel:
    moments: np.ndarray
    slopes: np.ndarray  # (moments, predictors)
    intercepts: np.ndarray  # (moments, classes); -inf at a moment that has no model, where nothing stops

    @classmethod
    def fit(cls, traces: Traces, classes: int, prior: "ClassModel | None" = None) -> Self:
        """A few hundred traces hold too few wrong labels to fit on alone, so a refit starts from a `prior`."""
        from prosknn.estimators.logistic import fit_logistic

        moments, count, _ = traces.predictors.shape
        slopes, intercepts = np.zeros((moments, count)), np.full((moments, classes), -np.inf)
        right, earlier = ~traces.wrong, prior.replay(traces) if prior else None
        for moment in range(moments):
            undecided = traces.complete[moment] & ~traces.proven[moment]
            if undecided.sum() < _FEWEST_TRACES:
                if moment:
                    slopes[moment], intercepts[moment] = slopes[moment - 1], intercepts[moment - 1]
                continue
            labels = traces.labels[moment, undecided]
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
        return cls(traces.moments, slopes, intercepts)

    def renumbered(self, places: np.ndarray, classes: int) -> "ClassModel":
        """The same model with its classes at these places among more."""
        intercepts = np.full((len(self.intercepts), classes), -np.inf)
        intercepts[:, places] = self.intercepts
        return ClassModel(self.moments, self.slopes, intercepts)

    def log_odds(
        self, moment: int, predictors: np.ndarray, labels: np.ndarray, complete: np.ndarray, proven: np.ndarray
    ) -> np.ndarray:
        """inf where the label is proven, and -inf before k rows have been seen."""
        # Here, as a worker's parent and `prosknn status` read certificates and must not load the kernels.
        from prosknn.cpu_kernels.votes import class_log_odds

        scores = np.empty(len(labels))
        arrays = (self.slopes[moment], self.intercepts[moment], predictors, labels, complete, proven)
        class_log_odds(*(read_only(np.ascontiguousarray(array)) for array in arrays), scores)
        return scores

    def replay(self, traces: Traces) -> np.ndarray:
        """The log-odds `(moments, queries)` that a live search of these queries would have seen."""
        states = zip(traces.predictors, traces.labels, traces.complete, traces.proven, strict=True)
        return np.array([self.log_odds(moment, *state) for moment, state in enumerate(states)])


def probability(log_odds: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(log_odds / 2)
