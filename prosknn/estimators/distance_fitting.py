"""The paper's three ways to fit a `DistanceModel`. Import this only to fit: statsmodels takes a second to load.

The kernel densities are Gaussian, over the squashed current distance and the shortfall. Those axes follow the
diagonal that the two distances lie along, which the paper leaves to a full bandwidth matrix. Answers that are
already exact are a point mass, and are not smoothed.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from prosknn.estimators.distance_model import CELLS, SHORTFALLS, DistanceModel
from prosknn.estimators.linear import Line
from prosknn.estimators.traces import FEWEST_OPEN, SearchTraces, squashed, typical_distance

_SPAN = (0.002, 0.998)  # quantiles of the current distance that the cells cover; the end cells serve the rest
_TINY = 1e-9


class _Sample(NamedTuple):
    """One moment's open traces."""

    place: np.ndarray  # the squashed current distance
    shortfall: np.ndarray


def fit_distance_model(traces: SearchTraces, method: str = "kde2d", *, family_wise: bool = False) -> DistanceModel:
    """Model the distance of the true k-th neighbour or, with `family_wise`, the corrected distance."""
    moments, current, undecided = traces.moments, traces.distance, traces.open
    typical = typical_distance(current[undecided])
    truth = traces.corrected if family_wise else current[-1]
    shortfalls = 1 - np.divide(truth, current, out=np.ones_like(current), where=current > 0)
    places = squashed(current, typical)
    lowest, highest = np.quantile(places[undecided], _SPAN) if undecided.any() else (0, 1)
    axis = np.array([typical, lowest, max(highest, lowest + _TINY)])
    centres = np.minimum(axis[1] + (np.arange(CELLS) + 0.5) / CELLS * (axis[2] - axis[1]), 1 - _TINY)
    samples = {
        moment: _Sample(places[moment, chosen], shortfalls[moment, chosen])
        for moment, chosen in enumerate(undecided)
        if chosen.sum() >= FEWEST_OPEN
    }
    if method == "kde3d" and samples:
        fitted = kernel_density_3d(samples, centres, np.log(moments))
    else:
        fit = linear_regression if method == "linear" else kernel_density_2d
        fitted = {moment: fit(sample, centres) for moment, sample in samples.items()}

    survival = np.ones((len(moments), CELLS, len(SHORTFALLS)), np.float32)  # knowing nothing: anywhere down to 0
    mean = np.zeros((len(moments), CELLS), np.float32)
    for moment, (tails, expected) in fitted.items():
        survival[moment:], mean[moment:] = tails, np.clip(expected, 0, 1)
    survival[..., -1] = 0
    return DistanceModel(axis, survival, mean)


def linear_regression(sample: _Sample, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`true = slope * current + intercept`, with normal residuals of one variance."""
    current, asked = (place / np.maximum(1 - place, _TINY) for place in (sample.place, centres))
    line = Line.fit(current, current * (1 - sample.shortfall))
    expected, asked = line.intercept + line.slope * asked, np.maximum(asked, _TINY)
    gaps = (asked[:, None] * (1 - SHORTFALLS) - expected[:, None]) / (line.standard_error(asked)[:, None] + _TINY)
    return stdtr(line.size - 2, gaps), 1 - expected / asked


def kernel_density_2d(sample: _Sample, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One density per moment."""
    return _conditional(_kernel_sums(sample, centres, _bandwidths(sample, centres, 2)))


def kernel_density_3d(
    samples: dict[int, _Sample], centres: np.ndarray, times: np.ndarray
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """One density for all moments, with the logarithm of the leaves visited as its third axis."""
    pooled = _Sample(*map(np.concatenate, zip(*samples.values(), strict=True)))
    bandwidths, times = _bandwidths(pooled, centres, 3), times[list(samples)]
    sums = np.array([_kernel_sums(sample, centres, bandwidths) for sample in samples.values()])
    width = _normal_reference(np.repeat(times, [len(sample.place) for sample in samples.values()]), 3)
    nearness = np.exp(-0.5 * ((times[:, None] - times) / width) ** 2)
    return dict(zip(samples, map(_conditional, np.tensordot(nearness, sums, 1)), strict=True))


def _normal_reference(values: np.ndarray, dimensions: int) -> float:
    return max(1.06 * float(values.std()) * len(values) ** (-1 / (4 + dimensions)), _TINY)


def _bandwidths(sample: _Sample, centres: np.ndarray, dimensions: int) -> tuple[float, float]:
    missed = sample.shortfall[sample.shortfall > 0]
    across = max(_normal_reference(sample.place, dimensions), centres[1] - centres[0])
    return across, _normal_reference(missed, dimensions) if len(missed) else _TINY


def _kernel_sums(sample: _Sample, centres: np.ndarray, bandwidths: tuple[float, float]) -> np.ndarray:
    """For each cell, the kernel mass above each of SHORTFALLS, then its summed shortfall, then all of it."""
    weights = np.exp(-0.5 * ((centres[:, None] - sample.place) / bandwidths[0]) ** 2)
    missed = sample.shortfall > 0
    shortfall = sample.shortfall[missed, None]
    # Reflected at 0, since the true distance is never above the current one.
    tails = ndtr((shortfall - SHORTFALLS) / bandwidths[1]) + ndtr((-shortfall - SHORTFALLS) / bandwidths[1])
    # The next query may be worse than all of these. Counting it as one more of the worst widens the intervals where
    # traces are few, which is where a plain density covers too little.
    worst = tails[shortfall.argmax()] if missed.any() else 0
    above = np.einsum("ct,ts->cs", weights[:, missed], tails) + worst
    summed = (weights * sample.shortfall).sum(1) + sample.shortfall.mean()
    return np.column_stack([above, summed, weights.sum(1) + 1])


def _conditional(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return sums[:, :-2] / sums[:, -1:], sums[:, -2] / sums[:, -1]
