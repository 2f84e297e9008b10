"""Finding a collection's principal axes, and how many of them are worth having."""

from typing import NamedTuple

import numpy as np

LEADING_AXES = 16  # that a leaf's box spans
_AXIS_ROWS, _PROBES = 4096, 256
_PROJECTIONS = (16, 32, 48, 64, 96, 128)
_KEPT_SHARE = 0.78  # of the squared distance to a near neighbour, for a projection to be worth its looser filter
_SKETCHES = (64, 96, 128)
# Of the rows, the share that a sketch fails to rule out: beyond the first a wider one pays, and beyond the second none.
_FEW_PASSES, _MOST_PASSES = 0.035, 0.2
_ALIGNMENTS, _RIVALS = (1.0, 0.85, 0.7, 0.55, 0.4, 0.25), 256
_SKETCH_NEIGHBOURS = 10


class Axes(NamedTuple):
    axes: np.ndarray  # (width, LEADING_AXES or more)
    projected: bool
    sketched: bool
    alignment: float = 1.0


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
            return Axes(
                axes[:, :enough].copy(), True, False, _alignment(probes, others, squared, axes[:, : enough - 1])
            )
        if size := _sketch_size(probes, others, squared, axes):
            return Axes(axes[:, :size].copy(), False, True, _alignment(probes, others, squared, axes[:, : size - 1]))
    return Axes(axes[:, :LEADING_AXES].copy(), False, False)


def _sketch_size(probes: np.ndarray, others: np.ndarray, squared: np.ndarray, axes: np.ndarray) -> int:
    """0 if no sketch rules out enough."""
    chosen, radii = 0, np.partition(squared, _SKETCH_NEIGHBOURS - 1)[:, _SKETCH_NEIGHBOURS - 1, None]
    for size in (size for size in _SKETCHES if size <= axes.shape[1]):
        sketches = (_shortened(part, axes[:, : size - 1]) for part in (probes, others[:_AXIS_ROWS]))
        passes = (_squared_distances(*sketches) <= radii).mean()
        chosen = size if passes <= _MOST_PASSES else 0
        if passes <= _FEW_PASSES:
            break
    return chosen


def _alignment(probes: np.ndarray, others: np.ndarray, squared: np.ndarray, axes: np.ndarray) -> float:
    """The one whose estimates rank the probes' true neighbours highest among their near rivals.

    A bound must assume that the parts of two rows which the axes leave out point the same way. They rarely do, so as
    an estimate it flatters the rows that have much left out.
    """
    rivals = np.argpartition(squared, count := min(_RIVALS, len(others) - 1))[:, :count]
    rivals = np.take_along_axis(rivals, np.argsort(np.take_along_axis(squared, rivals, 1)), 1)
    asked, points = _shortened(probes, axes), _shortened(others, axes)
    on_axes = np.take_along_axis(_squared_distances(asked[:, :-1], points[:, :-1]), rivals, 1)

    def ranks(alignment: float) -> float:
        estimates = on_axes + (alignment * asked[:, -1:] - points[rivals, -1]) ** 2
        return float(np.sqrt(estimates.argsort().argsort()[:, :_SKETCH_NEIGHBOURS]).mean())

    return min(_ALIGNMENTS, key=ranks)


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
