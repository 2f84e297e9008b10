"""What reading a file gives, and what a model expects of one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from prosknn.storage.text_column import TextColumn

_ROWS_FOR_NORM = 32


@dataclass(frozen=True)
class Expectation:
    """What a model requires of the rows that are read for it."""

    row_shape: tuple[int, ...]
    feature_names: tuple[str, ...] | None = None
    preparation: Mapping[str, Any] = field(default_factory=dict)
    classes: np.ndarray | None = None
    remembered: Mapping[str, Any] = field(default_factory=dict)  # `Table.remembered` of the model's own file
    typical_norm: float | None = None  # of the model's rows

    @classmethod
    def of(cls, model: Any) -> Self:
        names = getattr(model, "feature_names", None)
        return cls(
            tuple(model.row_shape),
            None if names is None else tuple(map(str, names)),
            getattr(model, "preparation", None) or {},
            getattr(model, "classes", None),
            (getattr(model, "metadata", None) or {}).get("reading", {}),
            typical_norm(model.collection.rows.values),
        )


@dataclass(frozen=True)
class Table:
    """A file's rows, all finite. Big arrays are read-only memory maps."""

    X: np.ndarray  # (rows, length) or (rows, channels, length)
    labels: np.ndarray | None = None  # spelled as the model spells its classes, where there is a model
    ids: np.ndarray | TextColumn | None = None  # a slice of either is an array
    feature_names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()  # what was inferred, for the user to see
    preparation: dict[str, Any] = field(default_factory=dict)  # for the model to keep
    remembered: dict[str, Any] = field(default_factory=dict)  # how it was read, for the model's metadata
    grid: dict[str, Any] | None = None  # if the rows are a scene's pixels, whose numbers are then the ids

    def row_ids(self, start: int, stop: int) -> np.ndarray:
        """The ids of some rows: the file's own, or else row numbers from 0."""
        return np.arange(start, min(stop, len(self.X))) if self.ids is None else self.ids[start:stop]

    def chunks(self, most_rows: int) -> Iterator["Table"]:
        for start in range(0, len(self.X), most_rows):
            rows = slice(start, start + most_rows)
            yield Table(
                self.X[rows], None if self.labels is None else self.labels[rows], self.row_ids(start, rows.stop)
            )


def typical_norm(X: np.ndarray) -> float:
    """The median length of a few rows, spread evenly."""
    rows = np.asarray(X[:: max(1, len(X) // _ROWS_FOR_NORM)], np.float64)
    return float(np.median(np.linalg.norm(rows.reshape(len(rows), -1), axis=1)))
