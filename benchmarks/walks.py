"""The paper's synthetic set."""

import numpy as np


def random_walks(rows: int, length: int = 256, *, seed: int = 0) -> np.ndarray:
    """Sums of standard normal steps `(rows, length)`, z-normalised float32."""
    walks = np.random.default_rng(seed).standard_normal((rows, length), np.float32).cumsum(1)
    return (walks - walks.mean(1, keepdims=True)) / walks.std(1, keepdims=True)
