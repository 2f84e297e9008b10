"""The k-NN distance during a search: its distribution, given the moment and the current k-th distance.

The current distance is a hard upper bound, so what is modelled is the *shortfall*, `1 - true / current`. However it
was fitted (see `distance_fitting`), a model is kept as one small grid, and an estimate is a lookup.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from prosknn.errors import InputError
from prosknn.estimators.witnesses import Interval

METHODS = ("kde2d", "kde3d", "linear")
CELLS = 32  # of the current distance
SHORTFALLS = np.r_[0, np.geomspace(2e-3, 1, 79)]  # saved models depend on these two
_RAREST = 1e-6


@dataclass(frozen=True)
class DistanceDistribution:
    """The estimated distribution of a query's distance to its true k-th neighbour.

    That distance is never above the current one, and may well equal it. So the distribution is linear between the
    points of a grid, and what probability is left sits on the last point, which is the current distance.

    Attributes
    ----------
    distances : ndarray of shape (points,)
        Ascending, from 0 to the current distance.
    below : ndarray of shape (points,)
        The probability that the true distance is less than each of them.

    Examples
    --------
    >>> import numpy as np
    >>> from prosknn import ProgressiveIndex
    >>> X = np.random.default_rng(0).normal(size=(3001, 16))
    >>> step = next(ProgressiveIndex(random_state=0).fit(X[1:]).iter_search(X[0], k=5))
    >>> bool(np.isclose(step.distribution.quantile(0.05), step.estimate.low))
    True
    >>> float(step.distribution.cdf(step.distances[-1]))
    1.0
    """

    distances: np.ndarray
    below: np.ndarray

    def cdf(self, distance: Any) -> Any:
        """The probability that the true distance is at most `distance`, which is a number or an array."""
        reached = np.greater_equal(distance, self.distances[-1])
        return np.where(reached, 1.0, np.interp(distance, self.distances, self.below))[()]

    def quantile(self, probability: Any) -> Any:
        """The distance that the true one stays within with this `probability`, which is a number or an array."""
        if not np.all(np.greater_equal(probability, 0) & np.less_equal(probability, 1)):
            raise InputError(f"A quantile's probability must be 0 to 1, got {probability!r}.")
        return np.interp(probability, self.below, self.distances, right=self.distances[-1])


@dataclass(frozen=True)
class DistanceModel:
    axis: np.ndarray  # the typical distance, then the lowest and highest squashed distance that the cells span
    survival: np.ndarray  # (moments, CELLS, SHORTFALLS) float32: the probability of a larger shortfall
    mean: np.ndarray  # (moments, CELLS) float32: the expected shortfall

    def lookup(self, by_cell: np.ndarray, current: np.ndarray) -> np.ndarray:
        """The entry for each current distance. The end cells serve the distances beyond them."""
        typical, lowest, highest = self.axis
        scale = CELLS / (highest - lowest)
        cell = (1 - lowest) * scale - typical * scale / (current + typical)  # of the squashed distance, in few passes
        return by_cell.take(cell.astype(np.intp), axis=0, mode="clip")

    def interval(self, moment: int, current: np.ndarray, confidence: float) -> Interval:
        """One-sided, as the true distance cannot be above the current one."""
        shortfalls = self.mean[moment].astype(np.float64), self._bounds(moment, confidence)
        expected, low = (current * (1 - self.lookup(shortfall, current)) for shortfall in shortfalls)
        # Where the answer is nearly always exact, the rare misses pull the mean below the interval.
        return Interval(np.maximum(expected, low), low, current)

    def distribution(self, moment: int, current: np.ndarray) -> DistanceDistribution:
        """Of the first query."""
        survival = self.lookup(self.survival[moment], current)[0].astype(np.float64)
        below = np.maximum.accumulate(survival[::-1]).clip(0, 1)  # against rounding in the fit
        return DistanceDistribution(current[0] * (1 - SHORTFALLS[::-1]), below)

    def error_bound(self, moment: int, current: np.ndarray, confidence: float) -> np.ndarray:
        """The upper end of the relative error's interval."""
        shortfall = self.lookup(self._bounds(moment, confidence), current)
        with np.errstate(divide="ignore"):
            return shortfall / (1 - shortfall)

    def share_beyond(self, epsilon: float) -> np.ndarray:
        """`(moments, CELLS)`: of the answers that have any error, the share whose error is above `epsilon`."""
        place = np.interp(epsilon / (1 + epsilon), SHORTFALLS, np.arange(len(SHORTFALLS)))
        below = min(int(place), len(SHORTFALLS) - 2)
        any_error, lower, upper = (self.survival[..., at].astype(np.float64) for at in (0, below, below + 1))
        beyond = lower + (upper - lower) * (place - below)
        return np.clip(beyond / np.maximum(any_error, _RAREST), _RAREST, 1)

    def _bounds(self, moment: int, confidence: float) -> np.ndarray:
        """For each cell, the shortfall that is exceeded with probability `1 - confidence`."""
        # A straight line between grid points lies above a thinning tail, so it errs on the wide side.
        survival, cells = self.survival[moment].astype(np.float64), np.arange(CELLS)
        after = np.minimum((survival > 1 - confidence).sum(1), len(SHORTFALLS) - 1)
        before = np.maximum(after - 1, 0)
        drop = np.maximum(survival[cells, before] - survival[cells, after], _RAREST)
        way = np.clip((survival[cells, before] - (1 - confidence)) / drop, 0, 1)
        return SHORTFALLS[before] + way * (SHORTFALLS[after] - SHORTFALLS[before])
