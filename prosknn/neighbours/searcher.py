"""A collection with its estimates for each k. This is what the commands use; it needs no scikit-learn to search."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from prosknn.classifier.certification import MOST_TRACES, REFIT_COST, SampleSize, stored_trace_count
from prosknn.classifier.model import Model, calibration_batch
from prosknn.errors import InputError
from prosknn.estimators.distance_model import METHODS
from prosknn.estimators.witnesses import Interval
from prosknn.index.building import build_collection
from prosknn.index.collection import Collection
from prosknn.index.source import as_rows, check_rows
from prosknn.neighbours.answering import SearchPlan, SearchResult, answer
from prosknn.neighbours.criteria import Criterion, SearchCertificate, check_criterion
from prosknn.neighbours.estimates import Estimates, Stopping
from prosknn.neighbours.steps import Step, follow
from prosknn.neighbours.tracing import Answers, record
from prosknn.neighbours.training import Training
from prosknn.search.devices import check_device
from prosknn.search.exact import check_k, own_rows
from prosknn.search.loop import Batch, geometric_moments
from prosknn.search.ordering import with_best_ordering
from prosknn.settings import Runtime, Settings, check_bound
from prosknn.storage import directory
from prosknn.storage.directory import Stored, require

KIND = "index"
_SAMPLE_MULTIPLE = 5  # of the smallest sample that could pass; at 95% confidence that makes 15 / risk


@dataclass(frozen=True, eq=False)
class Searcher:
    settings: Settings
    collection: Collection
    feature_names: list[str] | None = None
    preparation: dict[str, Any] | None = None  # the file reader's
    trainings: dict[int, Training] = field(default_factory=dict)  # by k

    @classmethod
    def fit(cls, X: Any, settings: Settings, runtime: Runtime, feature_names: Sequence[str] | None = None) -> Self:
        check_device(runtime.device)
        rng = np.random.default_rng(settings.seed)
        collection = with_best_ordering(build_collection(X, settings, rng, runtime), rng, runtime)
        return cls(settings, collection, None if feature_names is None else list(feature_names))

    @classmethod
    def of(cls, model: Model) -> Self:
        """A searcher over a classifier's rows."""
        return cls(model.settings, model.collection, model.feature_names, model.preparation)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.collection.space.row_shape

    @property
    def n_rows(self) -> int:
        return self.collection.n_rows

    def calibrate(
        self, queries: Any, k: int, runtime: Runtime, method: str = "kde2d", size: int | None = None
    ) -> Training:
        """Train the estimators for `k` on up to `size` of the queries or, with None, of the reference rows."""
        check_k(k, self.n_rows)
        if not (isinstance(method, str) and method in METHODS):
            raise InputError(f"distance_model must be one of {', '.join(map(repr, METHODS))}, got {method!r}.")
        rng = np.random.default_rng(self.settings.seed)
        if queries is None:
            size = size or stored_trace_count(self.settings.metric, 0)
            chosen = rng.choice(self.n_rows, min(self.n_rows, size), replace=False)
            batch = own_rows(self.collection, chosen)
            if k == self.n_rows:  # no row can be left out, and every search reads them all
                batch = batch._replace(excluded=None)
        else:
            batch = calibration_batch(as_rows(queries, self.row_shape), rng, size or MOST_TRACES)
        training = Training.run(self.collection, batch, int(k), method, queries is not None, runtime)
        self.trainings.pop(int(k), None)  # the latest comes last
        self.trainings[int(k)] = training
        return training

    def training(self, k: int, runtime: Runtime, risk: float = 0.05) -> Training:
        """The estimators for `k`, trained now on the reference rows if there are none."""
        check_k(k, self.n_rows)
        if training := self.trainings.get(k):
            return training
        others = dict(self.trainings)
        if on_queries := [str(other) for other in sorted(others) if others[other].on_queries]:
            raise InputError(
                f"This index was calibrated on your queries for k = {', '.join(on_queries)}, but not for k = {k}. "
                f"Call calibrate(queries, k={k}), or calibrate(k={k}) to use the reference rows instead."
            )
        method = list(others.values())[-1].method if others else METHODS[0]
        return self.calibrate(None, k, runtime, method, stored_trace_count(self.settings.metric, risk))

    def plan(
        self,
        queries: Any,
        k: int,
        stop: Criterion | None,
        runtime: Runtime,
        *,
        certify: bool = False,
        seed: int | None = None,
    ) -> SearchPlan:
        """Decide how to search this batch. Certifying it searches a random sample exactly, and reads no other row."""
        queries = as_rows(queries, self.row_shape)
        check_k(k, self.n_rows)
        check_criterion(stop)
        k, level = int(k), (float(stop.risk), stop.confidence) if stop else (0.0, None)
        certificate = SearchCertificate(*level, "exact")
        exact = SearchPlan.without_sample(k, Stopping(certificate, self.n_rows))
        if stop is None or stop.risk == 0 or self.collection.n_leaves == 1:
            return exact
        if not certify or stop.confidence is None:
            return SearchPlan.without_sample(k, self.training(k, runtime, stop.risk).estimates.stopping(stop))

        # The size is fixed before any row is seen, or the bound would not hold.
        calibrate = math.ceil(min(_SAMPLE_MULTIPLE * -math.log1p(-max(stop.confidence, 0.9)) / stop.risk, len(queries)))
        fit = SampleSize.for_calibration(calibrate).fit
        if 2 * (fit + calibrate) > len(queries) or len(queries) * self.n_rows * self.collection.row_cost < REFIT_COST:
            return exact
        rng = np.random.default_rng(self.settings.seed if seed is None else seed)
        chosen = rng.choice(len(queries), fit + calibrate, replace=False)
        traces, answers = record(self.collection, Batch(queries, chosen), k, runtime, "Certifying")
        stopping = Estimates.fit(traces, fit, geometric_moments(self.collection.n_leaves)).stopping(stop, "batch")
        order = np.argsort(chosen)
        return SearchPlan(k, stopping, chosen[order], Answers(*(column[order] for column in answers)))

    def search(self, queries: Any, plan: SearchPlan, runtime: Runtime, *, first_row: int = 0) -> SearchResult:
        """Search the rows of the planned batch from `first_row` on."""
        answers = answer(self.collection, as_rows(queries, self.row_shape), plan, runtime, first_row)
        return SearchResult.of(answers, plan.stopping.certificate, self.settings.metric)

    def before_search(self, queries: Any, k: int, confidence: float, runtime: Runtime) -> Interval:
        queries = as_rows(queries, self.row_shape)
        _check_confidence(confidence)
        return self.training(k, runtime).before_search(queries, confidence, runtime)

    def steps(self, query: Any, k: int, stop: Criterion | None, confidence: float, runtime: Runtime) -> Iterator[Step]:
        """`query` is a batch of one row. Bad input is refused now, and not at the first step."""
        query = as_rows(query, self.row_shape)
        if len(query) != 1:
            raise InputError(f"iter_search follows one query, got {len(query):,}. Pass one row, or use search.")
        check_rows(query)
        _check_confidence(confidence)
        plan = self.plan(query, k, stop, runtime)
        return follow(self.collection, self.training(k, runtime).estimates, query, plan, confidence, runtime)

    def describe(self) -> dict[str, Any]:
        """A summary, fit for JSON."""
        collection = self.collection
        metadata = {"rows": self.n_rows, "row_shape": list(self.row_shape), "metric": self.settings.metric}
        if self.settings.metric == "dtw":
            metadata["radius"] = collection.space.radius
        return metadata | {
            "znorm": self.settings.znorm,
            "index": collection.index_name,
            "leaves": collection.n_leaves,
            "bytes": sum(array.nbytes for array in self.stored().arrays.values()),
            "calibrated_for_k": sorted(self.trainings),
        }

    def save(self, path: str | Path) -> None:
        directory.write(Path(path), self.stored())

    def stored(self) -> Stored:
        parts = {k: training.stored() for k, training in dict(self.trainings).items()}
        metadata: dict[str, Any] = {
            "kind": KIND,
            "settings": asdict(self.settings),
            "feature_names": self.feature_names,
        }
        metadata |= {
            "preparation": self.preparation,
            "trainings": [{"k": k, **part.metadata} for k, part in parts.items()],
        }
        arrays = {f"k{k}_{name}": array for k, part in parts.items() for name, array in part.arrays.items()}
        return Stored(metadata, arrays).merged(self.collection.stored())

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        metadata = stored.metadata
        settings, collection = Settings(**metadata["settings"]), Collection.restore(stored)
        require(settings.metric == collection.space.metric, "it names two metrics")
        trainings = {
            int(part["k"]): Training.restore(Stored(part, stored.arrays), f"k{part['k']}_", collection)
            for part in metadata["trainings"]
        }
        return cls(settings, collection, metadata["feature_names"], metadata["preparation"], trainings)


def open_saved(path: str | Path, verify: bool = False) -> Model | Searcher:
    """Open a saved classifier or a saved index, whichever is there."""
    stored = directory.read(Path(path), verify)
    with directory.reading(Path(path)):
        return Searcher.restore(stored) if stored.metadata["kind"] == KIND else Model.restore(stored)


def _check_confidence(confidence: Any) -> None:
    if confidence is None:
        raise InputError("An interval needs a confidence above 0 and below 1, such as 0.95, got None.")
    check_bound(0, confidence)
