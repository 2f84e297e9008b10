"""Stopping on the probability that the answer is exact."""

from dataclasses import KW_ONLY, dataclass

from prosknn.neighbours.criteria.criterion import Criterion


@dataclass(frozen=True)
class ExactProbability(Criterion):
    """Stop once the answer is likely to be the exact k nearest.

    Parameters
    ----------
    risk : float, default=0.05
        The share of the queries that may miss any of their exact neighbours.
    confidence : float or None, default=0.95
        The probability with which that bound holds. None promises nothing: it is the paper's rule, which
        stops at an estimated probability of `1 - risk`.

    Examples
    --------
    >>> import numpy as np
    >>> from prosknn import ExactProbability, ProgressiveIndex
    >>> walks = np.random.default_rng(0).normal(size=(5100, 32)).cumsum(1)
    >>> index = ProgressiveIndex(random_state=0).fit(walks[:5000])
    >>> index.calibrate(k=5).search(walks[5000:], 5, ExactProbability(0.1), certify=False).certificate.basis
    'stored'
    """

    __module__ = "prosknn"  # in pickles
    risk: float = 0.05
    _: KW_ONLY
    confidence: float | None = 0.95
