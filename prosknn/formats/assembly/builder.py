"""Check, prepare and spool the rows that a reader gives, the same way for each format."""

import math
from collections.abc import Callable, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from prosknn.errors import InputError
from prosknn.formats.assembly.labels import LabelSpool
from prosknn.formats.assembly.preparation import fill_gaps, resample, unpadded_lengths
from prosknn.formats.cells import counted, describe_shape, listed
from prosknn.formats.options import ReadOptions
from prosknn.formats.spool import Spool, TextColumn, TextSpool
from prosknn.formats.table import Expectation, Table
from prosknn.limits import MAX_COLUMNS, MAX_MAGNITUDE, MAX_ROWS

BLOCK_VALUES = 1 << 20
RESAMPLE_HINT = "If the series differ in length, --resample N evens them to N values."


class TableBuilder:
    """Collects one file's rows into a `Table`. Errors leave out the file's name, which `read_table` adds."""

    def __init__(self, options: ReadOptions, expect: Expectation | None, labelled: bool, scratch: Path | None) -> None:
        self.options, self.expect, self.labelled = options, expect, labelled
        saved = expect.preparation if expect else {}
        self.interpolate = (options.missing or saved.get("missing")) == "interpolate"
        self.resample: int | None = options.resample or (
            expect.row_shape[-1] if expect and saved.get("resample") else None
        )
        if expect and self.resample not in (None, expect.row_shape[-1]):
            raise InputError(f"--resample {self.resample} does not fit the model's length, {expect.row_shape[-1]}.")
        self.notes: list[str] = []
        self.feature_names: tuple[str, ...] | None = None
        self.name_column: Callable[[int], str] = lambda position: f"column {position + 1}"
        self.rows = 0
        self._ids: np.ndarray | TextColumn | None = None
        self._scratch = scratch
        self._spools: list[Spool] = []
        self._values = self.new_spool()
        self._mapped: np.ndarray | None = None
        self._dtype = np.dtype(np.float64)
        self._row_shape: tuple[int, ...] | None = None
        self.labels = LabelSpool(self.new_spool)
        self._text_ids = TextSpool(self.new_spool(), self.new_spool())
        self._number_ids = self.new_spool()
        self._id_rows = self._filled = 0

    def new_spool(self) -> Spool:
        self._spools.append(Spool(self._scratch))
        return self._spools[-1]

    def close(self) -> None:
        for spool in self._spools:
            spool.close()

    def add(self, values: np.ndarray) -> None:
        """Append rows of one length. All blocks of a file have the same dtype."""
        if not len(values):
            return
        self._check_shape(values.shape[1:])
        step = max(1, BLOCK_VALUES // max(values[0].size, math.prod(self._row_shape or ())))
        for start in range(0, len(values), step):
            block = self._prepared(values[start : start + step])
            self._dtype = block.dtype
            self._values.append(block)
            self.rows += len(block)
        check_size(self.rows, 1)

    def add_uneven(self, rows: Sequence[Sequence[np.ndarray]]) -> None:
        """Append rows given as one float64 array per channel, of any lengths."""

        def kind(row: Sequence[np.ndarray]) -> tuple[int, int]:  # rows of a kind are padded to the longest of them
            longest = max(map(len, row))
            return len(row), longest.bit_length() // 2 if self.resample else longest

        for (channels, _), run in groupby(rows, kind):
            alike = list(run)
            longest = max(len(series) for row in alike for series in row)
            check_size(1, channels * longest)
            step = max(1, BLOCK_VALUES // (channels * longest))
            for start in range(0, len(alike), step):
                block = np.full((len(alike[start : start + step]), channels, longest), np.nan)
                for offset, row in enumerate(alike[start : start + step]):
                    for channel, series in enumerate(row):
                        if len(series) != longest and not self.resample:
                            raise InputError(
                                f"the channels of row {self.rows + offset + 1:,} are uneven. {RESAMPLE_HINT}"
                            )
                        block[offset, channel, : len(series)] = series
                self.add(block[:, 0] if channels == 1 else block)

    def adopt(self, X: np.ndarray) -> None:
        """Take a whole array, without a copy unless it has to be changed."""
        if not len(X):
            return
        self._check_shape(X.shape[1:])
        check_size(len(X), 1)
        step = max(1, BLOCK_VALUES // X[0].size)
        if self.resample or not all(_is_clean(X[start : start + step]) for start in range(0, len(X), step)):
            self.add(X)
        else:
            self._mapped, self.rows = X, len(X)

    def add_ids(self, ids: Sequence[str] | np.ndarray) -> None:
        if isinstance(ids, np.ndarray):
            self._number_ids.append(ids.astype(np.int64))
        else:
            self._text_ids.append(ids)
        self._id_rows += len(ids)

    def finished_ids(self) -> np.ndarray | TextColumn | None:
        if self._id_rows and self._ids is None:
            self._ids = self._number_ids.array(np.int64) if self._number_ids.size else self._text_ids.column()
        return self._ids

    def table(self) -> Table:
        if not self.rows or self._row_shape is None:
            raise InputError("it holds no rows.")
        X = self._values.array(self._dtype, (self.rows, *self._row_shape)) if self._mapped is None else self._mapped
        if self.expect and X.shape[1:] != self.expect.row_shape:  # one channel, with or without its axis
            X = X[:, 0] if X.ndim == 3 else X[:, None]
        if self._filled:
            self.notes.append(f"{counted(self._filled, 'gap')} filled by interpolation")
        if self.resample:
            self.notes.append(f"resampled to {counted(self.resample, 'value')}, taking gaps at the end for padding")
        preparation: dict[str, Any] = {"missing": "interpolate"} if self.interpolate else {}
        preparation |= {"resample": self.resample} if self.resample else {}
        labels, ids = self._finished_labels(), self.finished_ids()
        return Table(X, labels, ids, None if self.resample else self.feature_names, tuple(self.notes), preparation)

    def _finished_labels(self) -> np.ndarray | None:
        if not self.labels.rows:
            if self.labelled:
                raise InputError("it holds no labels. Give them with --labels FILE, one per row.")
            return None
        if self.labels.rows != self.rows:
            raise InputError(f"it has {counted(self.rows, 'row')} but {counted(self.labels.rows, 'label')}.")
        if (row := self.labels.first_unlabelled) is not None:
            if self.labelled:
                raise InputError(f"row {row + 1:,} has no label. Give it one, or remove the row.")
            self.notes.append(f"row {row + 1:,} has no label, so the labels are not used")
            return None
        classes = self.expect.classes if self.expect else None
        if classes is not None and (unknown := self.labels.unknown_to(classes)):
            self.notes.append(f"labels that are no class of the model: {listed(unknown)}")
        return self.labels.array(classes)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if not math.prod(shape):
            raise InputError(f"row {self.rows + 1:,} holds no values.")
        check_size(1, math.prod(shape))
        shape = (*shape[:-1], self.resample or shape[-1])
        check_size(1, math.prod(shape))
        if self._row_shape is not None and self._row_shape != shape:
            advice = f" {RESAMPLE_HINT}" if shape[:-1] == self._row_shape[:-1] else ""
            this, first = describe_shape(shape), describe_shape(self._row_shape)
            raise InputError(f"row {self.rows + 1:,} has {this}, but row 1 has {first}.{advice}")
        if self.expect and (1, *shape)[-2:] != (wanted := (1, *self.expect.row_shape)[-2:]):
            advice = f" To stretch series to that length, pass --resample {wanted[1]}."
            raise InputError(
                f"row 1 has {describe_shape(shape)}, but the model's rows have {describe_shape(self.expect.row_shape)}."
                + (advice if (1, *shape)[-2] == wanted[0] else "")
            )
        self._row_shape = shape

    def _prepared(self, block: np.ndarray) -> np.ndarray:
        changes = self.interpolate or self.resample
        if not self.resample and _is_clean(block):
            return block.astype(np.float64, copy=False) if changes else block
        with np.errstate(over="ignore", invalid="ignore"):
            series = np.array(block, np.float64, order="C").reshape(-1, block.shape[-1])
        if (huge := np.abs(series) > MAX_MAGNITUDE).any():
            location = self._location(block, huge)
            raise InputError(f"{location} holds {series[huge][0]}; values must be finite and within {MAX_MAGNITUDE:g}.")
        gaps = np.isnan(series)
        if (empty := gaps.all(axis=1, keepdims=True)).any():
            location = self._location(block, gaps & empty)
            raise InputError(
                f"{location} begins a series that is all gaps, which --missing interpolate cannot fill. Remove the row."
            )
        lengths = unpadded_lengths(gaps)
        inner = gaps & (np.arange(series.shape[1]) < lengths[:, None])
        real = inner if self.resample else gaps
        if real.any():
            if not self.interpolate:
                padding = "" if inner.any() else " If gaps at the end only pad shorter series, pass --resample N."
                raise InputError(
                    f"{self._location(block, real)} is a gap. Pass --missing interpolate to fill gaps.{padding}"
                )
            self._filled += int(real.sum())
            fill_gaps(series)
        if self.resample:
            series = resample(series, lengths, self.resample)
        return series.reshape(*block.shape[:-1], -1)

    def _location(self, block: np.ndarray, marked: np.ndarray) -> str:
        row, *channel, position = (int(index) for index in np.unravel_index(marked.argmax(), block.shape))
        where = f"channel {channel[0] + 1}, column {position + 1}" if channel else self.name_column(position)
        return f"row {self.rows + row + 1:,}, {where}"


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"it has {rows:,} rows; the limit is {MAX_ROWS:,}.")
    if columns > MAX_COLUMNS:
        raise InputError(f"it has {columns:,} values in a row; the limit is {MAX_COLUMNS:,}.")


def _is_clean(block: np.ndarray) -> bool:
    if block.dtype.kind != "f":
        return True
    if block.itemsize <= 4:
        return bool(np.isfinite(block).all())
    with np.errstate(invalid="ignore"):
        return bool(block.min() >= -MAX_MAGNITUDE and block.max() <= MAX_MAGNITUDE)  # NaN fails both
