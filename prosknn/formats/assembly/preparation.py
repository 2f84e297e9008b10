"""Gap filling and resampling, both by straight lines between the nearest known values of a series."""

import numpy as np


def fill_gaps(series: np.ndarray) -> None:
    """Fill the NaNs of (count, length) in place. A gap at either end takes the nearest value."""
    gaps = np.isnan(series)
    length = series.shape[1]
    steps = np.arange(length, dtype=np.int32)
    before = np.maximum.accumulate(np.where(gaps, -1, steps), axis=1)[gaps]
    after = np.minimum.accumulate(np.where(gaps, length, steps)[:, ::-1], axis=1)[:, ::-1][gaps]
    before, after = np.where(before < 0, after, before), np.where(after == length, before, after)
    rows, columns = np.nonzero(gaps)
    left, right = series[rows, before], series[rows, after]
    series[rows, columns] = left + (right - left) * ((columns - before) / np.maximum(after - before, 1))


def unpadded_lengths(gaps: np.ndarray) -> np.ndarray:
    """Each series' length without the gaps at its end."""
    return gaps.shape[1] - np.argmin(gaps[:, ::-1], axis=1)


def resample(series: np.ndarray, lengths: np.ndarray, length: int) -> np.ndarray:
    """Stretch the first `lengths[i]` values of each series to `length`, keeping both ends."""
    last = lengths[:, None] - 1
    places = np.arange(length) * last / max(length - 1, 1)
    below = places.astype(np.intp)
    left = np.take_along_axis(series, below, axis=1)
    right = np.take_along_axis(series, np.minimum(below + 1, last), axis=1)
    return left + (right - left) * (places - below)
