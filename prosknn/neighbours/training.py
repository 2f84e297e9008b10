"""What calibrating an index for one k leaves behind, and its saved form."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from prosknn.estimators.certification import CalibratedRule
from prosknn.estimators.distance_model import CELLS, SHORTFALLS, DistanceModel
from prosknn.estimators.exact_model import TERMS, ExactModel
from prosknn.estimators.time_model import RISKS, TimeModel
from prosknn.estimators.traces import SearchTraces
from prosknn.estimators.witnesses import Interval, QuerySensitiveModel
from prosknn.index.building import build_collection
from prosknn.index.collection import Collection
from prosknn.index.source import as_floats
from prosknn.index.space import Space
from prosknn.neighbours.criteria.criterion import Criterion, SearchModel
from prosknn.neighbours.estimates import Estimates
from prosknn.neighbours.tracing import trace
from prosknn.search.batch import Batch
from prosknn.search.exact import nearest
from prosknn.settings import Runtime, Settings
from prosknn.storage.directory import Stored, expect, require

_WITNESSES, _WITNESS_VALUES = 200, 2**22
_WITNESS_TRAINING = 1000  # queries; more do not move a line
_MOST_RULES = 64
_BLOCK = 2**14  # queries whose distances to every witness are held at once
_TRACE_NAMES = ("distance", "next_leaf", "lead", "error", "exact", "proven", "rows")  # as saved
_TRACE_TYPES = dict(zip(_TRACE_NAMES, ("f8", "f4", "f4", "f8", "?", "?", "i4"), strict=True))


@dataclass(frozen=True, eq=False)
class Witnesses:
    """A few rows, and the distance from any query to each of them under a collection's metric."""

    space: Space
    values: np.ndarray  # (witnesses, width)

    @cached_property
    def _collection(self) -> Collection:
        space, count = self.space, len(self.values)
        settings = Settings(
            metric=space.metric, window=space.radius, znorm=space.znorm, index="kmeans", leaf_size=count
        )
        rows = self.values.reshape(count, *space.row_shape)
        return build_collection(rows, settings, np.random.default_rng(0), Runtime("cpu", 1))

    def distances(self, batch: Batch, runtime: Runtime) -> np.ndarray:
        """`(queries, witnesses)`."""
        distances, ids = nearest(self._collection, batch, len(self.values), Runtime("cpu", runtime.n_jobs))
        return np.take_along_axis(distances, np.argsort(ids), 1)


@dataclass(frozen=True, eq=False)
class Training:
    estimates: Estimates
    held_out: SearchTraces  # on which any criterion can be calibrated
    witnesses: Witnesses
    witness_model: QuerySensitiveModel
    method: str  # of the distance models
    on_queries: bool  # rather than on the reference rows
    _rules: dict[Criterion, CalibratedRule[SearchModel]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def run(cls, collection: Collection, batch: Batch, k: int, method: str, on_queries: bool, runtime: Runtime) -> Self:
        """Train on the chosen rows of a batch, which must come in random order."""
        assert batch.chosen is not None
        traces, fit_size = trace(collection, batch, k, runtime, "Calibrating")[0], batch.size // 3
        estimates = Estimates.fit(traces.part(slice(fit_size)), method)
        count = max(1, min(_WITNESSES, _WITNESS_VALUES // collection.space.width, batch.size - fit_size))
        witnesses = Witnesses(collection.space, as_floats(batch.rows[batch.chosen[-count:]]))
        exact, trained = traces.distance[-1], batch.chosen[: min(fit_size, _WITNESS_TRAINING)]
        to_witnesses = witnesses.distances(Batch(batch.rows, trained), runtime)
        witness_model = QuerySensitiveModel.fit(exact[-count:], to_witnesses, exact[: len(trained)])
        return cls(estimates, traces.part(slice(fit_size, None)), witnesses, witness_model, method, on_queries)

    def rule(self, criterion: Criterion) -> CalibratedRule[SearchModel]:
        if (rule := self._rules.get(criterion)) is None:
            if len(self._rules) >= _MOST_RULES:
                self._rules.clear()
            rule = self._rules[criterion] = CalibratedRule.of(
                criterion._model(self.estimates), self.held_out, self.on_queries
            )
        return rule

    def before_search(self, queries: np.ndarray, confidence: float, runtime: Runtime) -> Interval:
        result = np.empty((3, len(queries)))
        for start in range(0, len(queries), _BLOCK):
            to_witnesses = self.witnesses.distances(Batch(queries[start : start + _BLOCK], first_row=start), runtime)
            result[:, start : start + _BLOCK] = self.witness_model.interval(to_witnesses, confidence)
        return Interval(*result)

    def stored(self) -> Stored:
        estimates = self.estimates
        arrays = {
            "witnesses": self.witnesses.values,
            "known": self.witness_model.known,
            "line": self.witness_model.line,
        }
        arrays |= {"exact_terms": estimates.exact_model.terms, "time_lines": estimates.time_model.lines}
        for name, model in (("distance", estimates.distance_model), ("family_wise", estimates.family_wise_model)):
            arrays |= {f"{name}_{part}": array for part, array in vars(model).items()}
        for (name, dtype), column in zip(_TRACE_TYPES.items(), self.held_out.columns(), strict=True):
            arrays[f"trace_{name}"] = column.astype(dtype)
        metadata = {"method": self.method, "on_queries": self.on_queries, "typical": estimates.exact_model.typical}
        return Stored(metadata | {"moments": estimates.moments.tolist()}, arrays)

    @classmethod
    def restore(cls, stored: Stored, prefix: str, collection: Collection) -> Self:
        """`prefix` starts the names of this training's arrays."""

        def array(name: str, *shape: int | None, dtype: Any = np.float64) -> np.ndarray:
            return expect(stored.arrays, prefix + name, shape, dtype)

        def distance_model(name: str) -> DistanceModel:
            survival = array(f"{name}_survival", count, CELLS, len(SHORTFALLS), dtype=np.float32)
            return DistanceModel(
                array(f"{name}_axis", 3), survival, array(f"{name}_mean", count, CELLS, dtype=np.float32)
            )

        metadata = stored.metadata
        moments = np.array([int(moment) for moment in metadata["moments"]], np.int64)
        require(
            moments[-1] == collection.n_leaves and (np.diff([0, *moments]) > 0).all(), "its moments are out of order"
        )
        count, typical = len(moments), float(metadata["typical"])
        size, known = array("trace_distance", count, None).shape[1], array("known", None)
        require(size > 0 and len(known) > 0, "it has estimates without calibration queries")
        traces = (array(f"trace_{name}", count, size, dtype=dtype) for name, dtype in _TRACE_TYPES.items())
        estimates = Estimates(
            moments,
            distance_model("distance"),
            distance_model("family_wise"),
            ExactModel(typical, array("exact_terms", count, TERMS)),
            TimeModel(typical, array("time_lines", len(RISKS), 2)),
        )
        narrow = stored.arrays[prefix + "witnesses"].dtype == np.float32
        values = array("witnesses", len(known), collection.space.width, dtype=np.float32 if narrow else np.float64)
        witness_model = QuerySensitiveModel(known, array("line", 3))
        parts = SearchTraces.from_columns(moments, *traces), Witnesses(collection.space, values), witness_model
        return cls(estimates, *parts, metadata["method"], metadata["on_queries"])
