"""Stopping on the probability that the answer is exact."""

from dataclasses import KW_ONLY, dataclass

from prosknn.neighbours.criteria.criterion import Criterion


@dataclass(frozen=True)
class ExactProbability(Criterion):
    """Stop once the answer is likely to be the exact k nearest.

    With probability `confidence`, at most `risk` of the answers are not exact. A `confidence` of None is the paper's
    rule: it stops at an estimated probability of `1 - risk`, and promises nothing.
    """

    __module__ = "prosknn"  # in pickles
    risk: float = 0.05
    _: KW_ONLY
    confidence: float | None = 0.95
