"""Check values, fill gaps and resample. Both draw straight lines between the nearest known values of a series."""

from collections.abc import Callable
from typing import Any

import numpy as np

from prosknn.errors import InputError
from prosknn.formats.options import ReadOptions
from prosknn.formats.table import Expectation
from prosknn.limits import MAX_MAGNITUDE


class Preparation:
    """Whether gaps are filled and series resampled: as the options say, or else as the model's rows were."""

    def __init__(self, options: ReadOptions, expect: Expectation | None) -> None:
        saved = expect.preparation if expect else {}
        self.interpolate = (options.missing or saved.get("missing")) == "interpolate"
        self.resample = options.resample or (expect.row_shape[-1] if expect and saved.get("resample") else None)
        if expect and self.resample not in (None, expect.row_shape[-1]):
            raise InputError(f"--resample {self.resample} does not fit the model's length, {expect.row_shape[-1]}.")
        self.name_column: Callable[[int], str] | None = None  # for messages
        self.gap_advice: str | None = None  # for values that no option can fill
        self.filled = 0

    def saved(self) -> dict[str, Any]:
        steps: dict[str, Any] = {"missing": "interpolate"} if self.interpolate else {}
        return steps | ({"resample": self.resample} if self.resample else {})

    def prepared(self, block: np.ndarray, first_row: int) -> np.ndarray:
        changes = self.interpolate or self.resample
        if not self.resample and is_clean(block):
            return block.astype(np.float64, copy=False) if changes else block
        with np.errstate(over="ignore", invalid="ignore"):
            series = np.array(block, np.float64, order="C").reshape(-1, block.shape[-1])
        if (huge := np.abs(series) > MAX_MAGNITUDE).any():
            location = self._location(block, first_row, huge)
            raise InputError(f"{location} holds {series[huge][0]}; values must be finite and within {MAX_MAGNITUDE:g}.")
        gaps = np.isnan(series)
        if (empty := gaps.all(axis=1, keepdims=True)).any():
            location = self._location(block, first_row, gaps & empty)
            raise InputError(
                f"{location} begins a series that is all gaps, which --missing interpolate cannot fill. Remove the row."
            )
        lengths = unpadded_lengths(gaps)
        inner = gaps & (np.arange(series.shape[1]) < lengths[:, None])
        real = inner if self.resample else gaps
        if real.any():
            if not self.interpolate:
                padding = "" if inner.any() else " If gaps at the end only pad shorter series, pass --resample N."
                advice = self.gap_advice or f"Pass --missing interpolate to fill gaps.{padding}"
                raise InputError(f"{self._location(block, first_row, real)} is a gap. {advice}")
            self.filled += int(real.sum())
            fill_gaps(series)
        if self.resample:
            series = resample(series, lengths, self.resample)
        return series.reshape(*block.shape[:-1], -1)

    def _location(self, block: np.ndarray, first_row: int, marked: np.ndarray) -> str:
        row, *channel, position = (int(index) for index in np.unravel_index(marked.argmax(), block.shape))
        where = f"channel {channel[0] + 1}, column {position + 1}" if channel else f"column {position + 1}"
        if self.name_column and not channel:
            where = self.name_column(position)
        return f"row {first_row + row + 1:,}, {where}"


def is_clean(block: np.ndarray) -> bool:
    if block.dtype.kind != "f":
        return True
    if block.itemsize <= 4:
        return bool(np.isfinite(block).all())
    with np.errstate(invalid="ignore"):
        return bool(block.min() >= -MAX_MAGNITUDE and block.max() <= MAX_MAGNITUDE)  # NaN fails both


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
