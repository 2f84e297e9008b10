"""Check, prepare and spool the rows that a reader gives, the same way for each format."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from prosknn.errors import InputError
from prosknn.formats.assembly.columns import Column
from prosknn.formats.assembly.ids import IdSpool
from prosknn.formats.assembly.labels import LabelSpool
from prosknn.formats.assembly.preparation import Preparation, is_clean
from prosknn.formats.cells import counted, describe_shape, listed
from prosknn.formats.options import ReadOptions
from prosknn.formats.spool import Spool
from prosknn.formats.table import Expectation, Table
from prosknn.limits import MAX_COLUMNS, MAX_ROWS

BLOCK_VALUES = 1 << 20
RESAMPLE_HINT = "If the series differ in length, --resample N evens them to N values."


class NoRows(InputError):
    """A sound file without rows, which a collection may hold."""


class TableBuilder:
    """Collects the rows of one or more files into a `Table`. Errors leave out the file's name."""

    def __init__(self, options: ReadOptions, expect: Expectation | None, labelled: bool, scratch: Path | None) -> None:
        self.options, self.expect, self.labelled = options, expect, labelled
        self.classes = expect.classes if expect else None
        self.preparation = Preparation(options, expect)
        self.resample = self.preparation.resample
        self.notes: list[str] = []
        self.feature_names: tuple[str, ...] | None = None
        self.remembered: dict[str, Any] = {}  # how the files were read, for a model to keep
        self.recalled: Mapping[str, Any] = expect.remembered if expect else {}
        self.find_features: Callable[[list[Column]], list[Column]] = lambda columns: []
        self.guessed_label: str | None = None  # the column, if only its contents made it the label
        self.is_collection = False
        self.rows = 0
        self._scratch = scratch
        self._spools: list[Spool] = []
        self._values = self.new_spool()
        self._mapped: np.ndarray | None = None
        self._dtype = np.dtype(np.float64)
        self._row_shape: tuple[int, ...] | None = None
        self.labels, self.ids = LabelSpool(self.new_spool), IdSpool(self.new_spool)
        self.start_file({})

    def start_file(self, partitions: Mapping[str, str]) -> None:
        self.partitions = partitions
        self.file_label: str | None = None  # of all its rows, if that comes from a partition
        self.preparation.name_column = None
        self._earlier_rows, self._earlier_labels = self.rows, self.labels.rows

    def end_file(self) -> None:
        if not (rows := self.file_rows):
            raise NoRows("it holds no rows.")
        if self.options.columns and not self.remembered:  # a reader that has named columns records their roles
            raise InputError("this format has no named columns, so --columns cannot choose among them.")
        if self.file_label is not None:
            for start in range(0, rows, BLOCK_VALUES):
                self.labels.append([self.file_label] * min(BLOCK_VALUES, rows - start))
        labels = self.labels.rows - self._earlier_labels
        if labels not in (0, rows):
            raise InputError(f"it has {counted(rows, 'row')} but {counted(labels, 'label')}.")
        if self.labelled and self.options.labels is None:
            if not labels:
                raise InputError("it holds no labels. Give them with --labels FILE, one per row.")
            self._refuse_unlabelled(self._earlier_labels)

    @property
    def file_rows(self) -> int:
        """The rows so far of the file in hand, by which messages count."""
        return self.rows - self._earlier_rows

    @property
    def layout(self) -> Mapping[str, Any]:
        """The roles of the columns in the file before this one, or else in the model's file."""
        return self.remembered.get("layout") or self.recalled.get("layout", {})

    @property
    def wanted_names(self) -> tuple[Sequence[str] | None, str]:
        """The names that the features should have, and whose they are."""
        if self.expect and self.expect.feature_names:
            return self.expect.feature_names, "the model's"
        return self.feature_names if self.rows and not self.resample else None, "the first file's"

    def new_spool(self) -> Spool:
        self._spools.append(Spool(self._scratch))
        return self._spools[-1]

    def close(self) -> None:
        for spool in self._spools:
            spool.close()

    def add(self, values: np.ndarray) -> None:
        """Append rows of one length."""
        if not len(values):
            return
        self._check_shape(values.shape[1:])
        step = max(1, BLOCK_VALUES // max(values[0].size, math.prod(self._row_shape or ())))
        for start in range(0, len(values), step):
            block = self.preparation.prepared(values[start : start + step], self.file_rows)
            if not self.rows:
                self._dtype = block.dtype
            elif not np.can_cast(block.dtype, self._dtype):
                self._widen(np.result_type(block.dtype, self._dtype))
            self._values.append(block.astype(self._dtype, copy=False))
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
                                f"the channels of row {self.file_rows + offset + 1:,} are uneven. {RESAMPLE_HINT}"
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
        blocks = (X[start : start + step] for start in range(0, len(X), step))
        if self.resample or self.is_collection or not all(map(is_clean, blocks)):
            self.add(X)
        else:
            self._mapped, self.rows = X, len(X)

    def table(self) -> Table:
        if not self.rows or self._row_shape is None:
            raise InputError("it holds no rows.")
        X = self._values.array(self._dtype, (self.rows, *self._row_shape)) if self._mapped is None else self._mapped
        if self.expect and X.shape[1:] != self.expect.row_shape:  # one channel, with or without its axis
            X = X[:, 0] if X.ndim == 3 else X[:, None]
        if filled := self.preparation.filled:
            self.notes.append(f"{counted(filled, 'gap')} filled by interpolation")
        if self.resample:
            self.notes.append(f"resampled to {counted(self.resample, 'value')}, taking gaps at the end for padding")
        labels, ids = self._finished_labels(), self.ids.column()
        if ids is not None and len(ids) != self.rows:
            ids = None
            self.notes.append("only some of the files have ids, so rows are numbered instead")
        names = None if self.resample else self.feature_names
        given = {name: getattr(self.options, name) for name in ("header", "decimal", "encoding")}
        remembered = self.remembered | {name: value for name, value in given.items() if value is not None}
        return Table(X, labels, ids, names, tuple(dict.fromkeys(self.notes)), self.preparation.saved(), remembered)

    def _widen(self, dtype: np.dtype) -> None:
        """Convert the rows so far, for a later file of a wider type."""
        earlier, self._values, self._dtype = self._values.array(self._dtype), self.new_spool(), dtype
        for start in range(0, len(earlier), BLOCK_VALUES):
            self._values.append(earlier[start : start + BLOCK_VALUES].astype(dtype))

    def _refuse_unlabelled(self, earlier_rows: int) -> None:
        if (row := self.labels.first_unlabelled) is not None:
            raise InputError(f"row {row - earlier_rows + 1:,} has no label. Give it one, or remove the row.")

    def _finished_labels(self) -> np.ndarray | None:
        if self.labels.rows != self.rows:
            if self.labels.rows:
                self.notes.append("only some of the files have labels, so the labels are not used")
            return None
        if self.labelled:
            self._refuse_unlabelled(0)
            if self.guessed_label and not self.expect and self.labels.distinct == 1 < self.rows:
                raise InputError(
                    f"there is no telling which column holds the labels: {self.guessed_label} has only one value. "
                    "Name the column with --label-column, or give --labels FILE."
                )
        if (row := self.labels.first_unlabelled) is not None:
            self.notes.append(f"row {row + 1:,} has no label, so the labels are not used")
            return None
        if self.classes is not None and (unknown := self.labels.unknown_to(self.classes)):
            self.notes.append(f"labels that are no class of the model: {listed(unknown)}")
        return self.labels.array(self.classes)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if not math.prod(shape):
            raise InputError(f"row {self.file_rows + 1:,} holds no values.")
        check_size(1, math.prod(shape))
        shape = (*shape[:-1], self.resample or shape[-1])
        check_size(1, math.prod(shape))
        if self._row_shape is not None and self._row_shape != shape:
            advice = f" {RESAMPLE_HINT}" if shape[:-1] == self._row_shape[:-1] else ""
            this, first = describe_shape(shape), describe_shape(self._row_shape)
            other = "row 1" if self.file_rows else "the first file"
            raise InputError(f"row {self.file_rows + 1:,} has {this}, but {other} has {first}.{advice}")
        if self.expect and (1, *shape)[-2:] != (wanted := (1, *self.expect.row_shape)[-2:]):
            advice = f" To stretch series to that length, pass --resample {wanted[1]}."
            if shape[-1] > wanted[1]:
                advice = " If some columns are not values, choose those that are with --columns." + advice
            raise InputError(
                f"row 1 has {describe_shape(shape)}, but the model's rows have {describe_shape(self.expect.row_shape)}."
                + (advice if (1, *shape)[-2] == wanted[0] else "")
            )
        self._row_shape = shape


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"it has {rows:,} rows; the limit is {MAX_ROWS:,}.")
    if columns > MAX_COLUMNS:
        raise InputError(f"it has {columns:,} values in a row; the limit is {MAX_COLUMNS:,}.")
