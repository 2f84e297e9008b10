"""How a batch will be searched (`Plan`), and where its queries stopped (`Answers`)."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from prosknn.estimators.certificate import Certificate
from prosknn.estimators.stopping_model import StoppingModel


class Answers(NamedTuple):
    answers: np.ndarray  # as in `Observation`
    log_odds: np.ndarray  # that the answer is exact; inf where that is proven
    leaves_visited: np.ndarray
    rows_scanned: np.ndarray
    squared: np.ndarray  # (queries, kept): the neighbours, where they are wanted
    ids: np.ndarray

    @classmethod
    def empty(cls, size: int, kept: int = 0) -> Self:
        visited, scanned = np.empty((2, size), np.int64)
        neighbours = np.empty((size, kept)), np.empty((size, kept), np.int32)
        return cls(np.empty(size, np.int32), np.full(size, np.inf), visited, scanned, *neighbours)

    def part(self, queries: slice | np.ndarray) -> Self:
        return type(self)(*(column[queries] for column in self))


@dataclass(frozen=True)
class Plan:
    certificate: Certificate
    rows_per_query: float  # expected to be scanned
    model: StoppingModel | None = None  # None: search until each answer is proven
    threshold: float = np.inf
    sampled: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # ascending rows of the batch
    sample: Answers = field(default_factory=lambda: Answers.empty(0))  # their exact answers, from certifying
