"""What searching a batch gives."""

from dataclasses import dataclass

import numpy as np

from prosknn.neighbours.criteria.criterion import SearchCertificate


@dataclass(frozen=True)
class SearchResult:
    """The result of `search`: arrays with one entry per query, and the promise that covers them."""

    distances: np.ndarray
    """`(queries, k)`, nearest first."""
    indices: np.ndarray
    """`(queries, k)`: the neighbours' row numbers."""
    probability: np.ndarray
    """The estimated probability that these are the exact k nearest."""
    exact: np.ndarray
    """Whether that is proven."""
    leaves_visited: np.ndarray
    rows_scanned: np.ndarray
    certificate: SearchCertificate
