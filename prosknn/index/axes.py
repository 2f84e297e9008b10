"""Finding a collection's principal axes, and how many of them are worth having."""

from typing import NamedTuple

import numpy as np

LEADING_AXES = 16  # that a leaf's box spans
_AXIS_ROWS, _PROBES = 4096, 256
_PROJECTIONS = (16, 32, 48, 64, 96, 128)
_KEPT_SHARE = 0.78  # of the squared distance to a near neighbour, for a projection to be worth its looser filter
_SKETCH_AXES = 64
_SKETCH_PASSES = 0.2  # the share of rows that a sketch may fail to rule out, and still save work
_SKETCH_NEIGHBOURS = 10


class Axes(NamedTuple):
    axes: np.ndarray  # (width, LEADING_AXES or more)
    projected: bool
    sketched: bool


def choose_axes(sample: np.ndarray, rng: np.random.Generator) -> Axes:
    """From a centred sample in random order."""
    from sklearn.utils.extmath import randomized_svd
    from threadpoolctl import threadpool_limits

    width = sample.shape[1]
    sizes = [size for size in _PROJECTIONS if 4 * size <= width and 8 * size <= len(sample)]
    axes = np.zeros((width, max(sizes, default=LEADING_AXES)))
    found, count = min(axes.shape[1], *sample.shape), min(_PROBES, len(sample) // 2)
    with threadpool_limits(1):  # the same axes whatever the number of cores
        seed = int(rng.integers(2**31))
        axes[:, :found] = randomized_svd(sample[:_AXIS_ROWS], found, n_iter=2, random_state=seed)[2].T
        if not sizes:
            return Axes(axes, False, False)
        probes, others = sample[-count:], sample[:-count]
        squared = _squared_distances(probes, others)
        kept = _kept_shares(probes - others[squared.argmin(1)], axes)
        if enough := next((size for size in sizes if kept[size - 2] >= _KEPT_SHARE), None):
            return Axes(axes[:, :enough].copy(), True, False)
        if _SKETCH_AXES in sizes:
            radii = np.partition(squared, _SKETCH_NEIGHBOURS - 1)[:, _SKETCH_NEIGHBOURS - 1, None]
            sketches = (_shortened(part, axes[:, : _SKETCH_AXES - 1]) for part in (probes, others[:_AXIS_ROWS]))
            if (_squared_distances(*sketches) <= radii).mean() <= _SKETCH_PASSES:
                return Axes(axes[:, :_SKETCH_AXES].copy(), False, True)
    return Axes(axes[:, :LEADING_AXES].copy(), False, False)


def _squared_lengths(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)


def _squared_distances(probes: np.ndarray, others: np.ndarray) -> np.ndarray:
    return (-2 * probes) @ others.T + _squared_lengths(others) + _squared_lengths(probes)[:, None]


def _shortened(rows: np.ndarray, axes: np.ndarray) -> np.ndarray:
    kept = rows @ axes
    return np.column_stack([kept, np.sqrt(np.maximum(_squared_lengths(rows) - _squared_lengths(kept), 0))])


def _kept_shares(gaps: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """For each number of axes, the mean share that they hold of the gaps' squared lengths."""
    squared = _squared_lengths(gaps)
    shares = ((gaps @ axes)[squared > 0] ** 2).cumsum(1) / squared[squared > 0, None]
    return shares.mean(0) if len(shares) else np.zeros(axes.shape[1])
