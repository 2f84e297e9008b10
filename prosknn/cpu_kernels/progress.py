"""What the search estimators read of each active query. In numpy, gathering it would take a tenth of a small leaf."""

import numpy as np

from prosknn.cpu_kernels.keys import key_value
from prosknn.cpu_kernels.target import compiled

_LARGEST_KEY = int(np.float32(1e37).view(np.int32))  # read as floats, the keys above include inf and NaN
_TINY = 1e-30


@compiled
def read_progress(
    squared: np.ndarray,
    first_keys: np.ndarray,
    upcoming_keys: np.ndarray,
    active: np.ndarray,
    stretch: float,
    cosine: bool,
    first_distances: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill the first rows of `out` with the `SEARCH_PREDICTORS`, and note each query's first finite distance."""
    for slot in range(len(active)):
        q = np.uintp(active[slot])
        kth = squared[q, squared.shape[1] - 1]
        distance = kth / 2 if cosine else np.sqrt(kth)
        if first_distances[q] == np.inf:
            first_distances[q] = distance
        first = np.float64(key_value(min(first_keys[q], _LARGEST_KEY)))
        upcoming = np.float64(key_value(min(upcoming_keys[q], _LARGEST_KEY)))
        out[0, slot], out[1, slot] = distance, first_distances[q]
        # Rounded as traces keep them, so that a replay sees what a live search does.
        out[2, slot] = np.sqrt(np.float32(first / (upcoming + _TINY)))
        out[3, slot] = np.float32((upcoming - first) / (upcoming - first + kth * stretch + _TINY))
