"""What labelling a batch gives. It loads no kernels, so that a client of the job service can return it."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from prosknn.estimators.certificate import Certificate
from prosknn.estimators.plan import Answers
from prosknn.estimators.stopping_model import probability


@dataclass(frozen=True)
class Classification:
    """The result of `ProgressiveKNNClassifier.classify`.

    Attributes
    ----------
    labels : ndarray of shape (queries,)
        In the type that `y` had.
    probability : ndarray of shape (queries,)
        The estimated probability that the label is the exact k-NN label, not that it is the true class.
    exact : ndarray of shape (queries,)
        Whether that is proven.
    leaves_visited, rows_scanned : ndarray of shape (queries,)
        The work done. Leaves ruled out by their bound do not count, and those scanned twice count twice.
    certificate : Certificate
        The promise that covers the batch.
    shares : ndarray of shape (queries, classes), or None
        For a job that asks for them: the vote when the query stopped.
    neighbours, distances : ndarray of shape (queries, k), or None
        For a job that asks for them: the rows that voted, by number.
    neighbour_ids : ndarray of shape (queries, k), or None
        Their ids, if the model's file had any.
    """

    labels: np.ndarray
    probability: np.ndarray
    exact: np.ndarray
    leaves_visited: np.ndarray
    rows_scanned: np.ndarray
    certificate: Certificate
    shares: np.ndarray | None = None
    neighbours: np.ndarray | None = None
    distances: np.ndarray | None = None
    neighbour_ids: np.ndarray | None = field(default=None, kw_only=True)

    @classmethod
    def _of(cls, labels: np.ndarray, answers: Answers, certificate: Certificate, *details: np.ndarray | None) -> Self:
        chances = probability(answers.log_odds), answers.log_odds == np.inf
        return cls(labels, *chances, answers.leaves_visited, answers.rows_scanned, certificate, *details)
