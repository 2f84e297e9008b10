"""Which rows of a batch certify it."""

import hashlib
import math
from typing import NamedTuple

import numpy as np

_HASHED_VALUES, _FEWEST_HASHED_ROWS = 2**10, 16


class Pool(NamedTuple):
    """The rows that a sample is drawn from: a whole batch, or a uniform random subset of one too large to hold."""

    rows: np.ndarray
    total: int  # rows in the batch
    numbers: np.ndarray | None = None  # of a subset's rows in the batch
    drawn: bool = False  # the subset is the result of `draw`, and in its order

    def draw(self, size: int, seed: int) -> np.ndarray:
        """Positions of up to `size` rows, in random order."""
        size = min(size, len(self.rows))
        if self.drawn:
            return np.arange(size)
        return np.random.default_rng([seed, self.total, _digest(self.rows)]).choice(len(self.rows), size, replace=False)


def _digest(rows: np.ndarray) -> int:
    """Mixed into the seed, so that each batch gets a draw of its own, and the same batch the same one.

    Rows spread evenly over the batch stand for it, as hashing them all would take longer than labelling them.
    """
    count = min(len(rows), max(_HASHED_VALUES // math.prod(rows.shape[1:]), _FEWEST_HASHED_ROWS))
    values = np.ascontiguousarray(rows[np.linspace(0, len(rows) - 1, count).astype(np.int64)], "<f8") + 0.0  # no -0.0
    return int.from_bytes(hashlib.blake2b(values.data, digest_size=16).digest())
