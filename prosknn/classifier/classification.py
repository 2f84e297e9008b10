"""What labelling a batch gives. It loads no kernels, so that a client of the job service can return it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from prosknn.estimators.certificate import Certificate
from prosknn.estimators.plan import Answers
from prosknn.estimators.stopping_model import probability


@dataclass(frozen=True)
class Classification:
    """The result of `classify`: arrays with one entry per query, and the promise that covers them."""

    labels: np.ndarray
    probability: np.ndarray
    """The estimated probability that the label is the exact k-NN label (not that it is the true class)."""
    exact: np.ndarray
    """Whether the label is proven to be the exact k-NN label."""
    leaves_visited: np.ndarray
    rows_scanned: np.ndarray
    certificate: Certificate
    shares: np.ndarray | None = None
    """`(queries, classes)`: the vote when the query stopped. This and the next two are filled only on request."""
    neighbours: np.ndarray | None = None
    distances: np.ndarray | None = None

    @classmethod
    def _of(cls, labels: np.ndarray, answers: Answers, certificate: Certificate, *details: np.ndarray | None) -> Self:
        chances = probability(answers.log_odds), answers.log_odds == np.inf
        return cls(labels, *chances, answers.leaves_visited, answers.rows_scanned, certificate, *details)
