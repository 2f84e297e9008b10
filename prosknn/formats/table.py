"""What reading a file gives, and what a model expects of one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from prosknn.formats.spool import TextColumn


@dataclass(frozen=True)
class Expectation:
    """What a model requires of the rows that are read for it."""

    row_shape: tuple[int, ...]
    feature_names: tuple[str, ...] | None = None
    preparation: Mapping[str, Any] = field(default_factory=dict)
    classes: np.ndarray | None = None

    @classmethod
    def of(cls, model: Any) -> Self:
        names = getattr(model, "feature_names", None)
        return cls(
            tuple(model.row_shape),
            None if names is None else tuple(map(str, names)),
            getattr(model, "preparation", None) or {},
            getattr(model, "classes", None),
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

    def row_ids(self, start: int, stop: int) -> np.ndarray:
        """The ids of some rows: the file's own, or else row numbers from 0."""
        return np.arange(start, min(stop, len(self.X))) if self.ids is None else self.ids[start:stop]
