"""What a fitted classifier and a fitted index have in common."""

import zlib
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, asdict, dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from prosknn.errors import InputError
from prosknn.estimators.sample_size import FEWEST_TRACES
from prosknn.index.building import build_collection, rebuild_collection
from prosknn.index.collection import Collection
from prosknn.index.source import as_rows
from prosknn.search.batch import Batch
from prosknn.search.devices import check_device
from prosknn.search.exact import own_rows
from prosknn.search.ordering import with_best_ordering
from prosknn.settings import Runtime, Settings
from prosknn.storage import directory
from prosknn.storage.directory import Stored, require


@dataclass(frozen=True, eq=False)
class Fitted(ABC):
    KIND: ClassVar[str]

    settings: Settings
    collection: Collection
    _: KW_ONLY
    feature_names: list[str] | None = None
    preparation: dict[str, Any] | None = None  # the file reader's: how queries must be prepared to match
    metadata: dict[str, Any] = field(default_factory=dict)  # anything else that the reader must remember, as JSON

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.collection.space.row_shape

    @property
    def n_rows(self) -> int:
        return self.collection.n_rows

    @property
    def seed(self) -> int:
        """Of the samples that certify batches. With none given, the random layout of the leaves serves as one."""
        return zlib.crc32(self.collection.rows.leaf_starts.data) if self.settings.seed is None else self.settings.seed

    def calibration_batch(self, queries: Any, most: int, rng: np.random.Generator) -> Batch:
        """Up to `most` of a user's queries or, with None, of the reference rows, in random order."""
        if queries is None:
            chosen = rng.choice(self.n_rows, min(self.n_rows, most), replace=False)
            return own_rows(self.collection, chosen)._replace(without_copies=True)  # a copy would make it look easy
        rows = as_rows(queries, self.row_shape)
        if len(rows) < FEWEST_TRACES:
            raise InputError(
                f"Calibration needs at least {FEWEST_TRACES} queries, got {len(rows)}. About 25 / risk work well."
            )
        return Batch(rows, rng.choice(len(rows), min(len(rows), most), replace=False))

    def collection_under(self, settings: Settings, rng: np.random.Generator, runtime: Runtime) -> Collection:
        """These rows, indexed again if the settings call for it."""
        if settings.indexing == self.settings.indexing:
            return self.collection
        _check_layout(self.row_shape, settings)
        check_device(runtime.device)
        return with_best_ordering(rebuild_collection(self.collection, settings, rng, runtime), rng, runtime)

    def describe(self, **own: Any) -> dict[str, Any]:
        """A summary, fit for JSON."""
        settings, collection = self.settings, self.collection
        summary = {"rows": self.n_rows, "row_shape": list(self.row_shape), **own, "metric": settings.metric}
        if settings.metric == "dtw":
            summary["radius"] = collection.space.radius
        summary |= {"znorm": settings.znorm, "index": collection.index_name, "leaves": collection.n_leaves}
        return summary | {"bytes": sum(array.nbytes for array in self.stored().arrays.values())}

    def save(self, path: str | Path) -> None:
        directory.write(Path(path), self.stored())

    def stored(self) -> Stored:
        metadata = {"kind": self.KIND, "settings": asdict(self.settings), "feature_names": self.feature_names}
        metadata |= {"preparation": self.preparation, "metadata": self.metadata}
        return Stored(metadata, {}).merged(self.collection.stored(), *self._own_parts())

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        settings, collection = Settings(**stored.metadata["settings"]), Collection.restore(stored)
        require(settings.metric == collection.space.metric, "it names two metrics")
        shared = {name: stored.metadata[name] for name in ("feature_names", "preparation", "metadata")}
        return cls(settings, collection, **shared, **cls._restore_own(stored, settings, collection))

    @abstractmethod
    def under(self, settings: Settings, runtime: Runtime) -> Self: ...

    @abstractmethod
    def _own_parts(self) -> list[Stored]: ...

    @staticmethod
    @abstractmethod
    def _restore_own(stored: Stored, settings: Settings, collection: Collection) -> dict[str, Any]:
        """The fields that a subclass adds."""


def fit_collection(
    X: Any, settings: Settings, rng: np.random.Generator, runtime: Runtime, scratch: Path | None = None
) -> Collection:
    X = as_rows(X)
    _check_layout(X.shape[1:], settings)
    check_device(runtime.device)
    return with_best_ordering(build_collection(X, settings, rng, runtime, scratch), rng, runtime)


def _check_layout(row_shape: tuple[int, ...], settings: Settings) -> None:
    if row_shape[-1] == 1 < row_shape[0] and (settings.znorm or settings.metric == "dtw"):
        raise InputError(
            f"Each row has {row_shape[0]} channels of one step, with nothing to normalise or warp. Series are "
            "(rows, channels, length). For tslearn's (rows, length, channels), pass X.transpose(0, 2, 1)."
        )
