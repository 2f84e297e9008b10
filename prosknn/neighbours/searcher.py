"""A collection with its estimates for each k. This is what the commands use; it needs no scikit-learn to search."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np

from prosknn.errors import InputError
from prosknn.estimators.certification import Method, plan_batch
from prosknn.estimators.distance_model import METHODS
from prosknn.estimators.plan import Plan
from prosknn.estimators.sample_size import MOST_TRACES, stored_trace_count
from prosknn.estimators.sampling import Pool
from prosknn.estimators.stopping_model import probability
from prosknn.estimators.witnesses import Interval
from prosknn.index.collection import Collection
from prosknn.index.source import as_rows, check_rows
from prosknn.neighbours.criteria.criterion import Criterion, SearchCertificate
from prosknn.neighbours.estimates import Estimates
from prosknn.neighbours.pacing import Pacer
from prosknn.neighbours.results import SearchResult, Step, follow
from prosknn.neighbours.tracing import NeighbourObserver, trace
from prosknn.neighbours.training import Training
from prosknn.search.batch import Batch
from prosknn.search.exact import as_distances, check_k
from prosknn.search.fitted import Fitted, fit_collection
from prosknn.search.stopping import answer
from prosknn.settings import Runtime, Settings, check_bound
from prosknn.storage.directory import Stored


@dataclass(frozen=True, eq=False)
class Searcher(Fitted):
    KIND = "index"

    trainings: dict[int, Training] = field(default_factory=dict)  # by k

    @classmethod
    def fit(cls, X: Any, settings: Settings, runtime: Runtime, feature_names: Sequence[str] | None = None) -> Self:
        collection = fit_collection(X, settings, np.random.default_rng(settings.seed), runtime)
        return cls(settings, collection, feature_names=None if feature_names is None else list(feature_names))

    def under(self, settings: Settings, runtime: Runtime) -> Self:
        """This index with other settings. If they call for new leaves, its calibrations are dropped."""
        collection = self.collection_under(settings, np.random.default_rng(settings.seed), runtime)
        trainings = self.trainings if collection is self.collection else {}
        return replace(self, settings=settings, collection=collection, trainings=trainings)

    def calibrate(
        self, queries: Any, k: int, runtime: Runtime, method: str = "kde2d", size: int | None = None
    ) -> Training:
        """Train the estimators for `k` on up to `size` of the queries or, with None, of the reference rows."""
        check_k(k, self.n_rows)
        if not (isinstance(method, str) and method in METHODS):
            raise InputError(f"distance_model must be one of {', '.join(map(repr, METHODS))}, got {method!r}.")
        size = size or (stored_trace_count(self.settings.metric, 0) if queries is None else MOST_TRACES)
        batch = self.calibration_batch(queries, size, np.random.default_rng(self.settings.seed))
        if k == self.n_rows:  # no row can be left out, and every search reads them all
            batch = batch._replace(excluded=None, without_copies=False)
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

    def plan(self, queries: Any, k: int, stop: Criterion | None, runtime: Runtime, *, certify: bool = False) -> Plan:
        """Decide how to search this batch."""
        queries, collection = as_rows(queries, self.row_shape), self.collection
        check_k(k, self.n_rows)
        if not (stop is None or isinstance(stop, Criterion)):
            raise InputError(
                "stop must be None (exact search) or a criterion: ErrorBound(0.01, risk=0.05), "
                f"ExactProbability(risk=0.05) or TimeBound(risk=0.05). Got {stop!r}."
            )
        exact = Plan(stop._certificate() if stop else SearchCertificate(0.0, None, "exact"), self.n_rows)
        if stop is None or collection.n_leaves == 1:
            return exact
        method = Method(
            lambda: self.training(int(k), runtime, stop.risk).rule(stop),
            lambda chosen: trace(collection, Batch(queries, chosen), int(k), runtime, "Certifying"),
            lambda traces: stop._model(Estimates.fit(traces)),
            collection.row_cost,
        )
        return plan_batch(exact, method, Pool(queries, len(queries)), certify, self.seed)

    def search(self, queries: Any, k: int, plan: Plan, runtime: Runtime, *, first_row: int = 0) -> SearchResult:
        """Search the rows of the planned batch from `first_row` on."""
        batch, metric = Batch(as_rows(queries, self.row_shape), first_row=first_row), self.settings.metric
        observer = NeighbourObserver(metric, batch.size, int(k))
        _, log_odds, visited, scanned, squared, ids = answer(
            self.collection, observer, batch, plan, runtime, "Searching", int(k)
        )
        neighbours, certificate = (as_distances(squared, metric), ids.astype(np.int64)), plan.certificate
        chances = probability(log_odds), log_odds == np.inf
        return SearchResult(*neighbours, *chances, visited, scanned, cast(SearchCertificate, certificate))

    def before_search(self, queries: Any, k: int, confidence: float, runtime: Runtime) -> Interval:
        queries = as_rows(queries, self.row_shape)
        _check_confidence(confidence)
        return self.training(k, runtime).before_search(queries, confidence, runtime)

    def steps(
        self, query: Any, k: int, stop: Criterion | None, confidence: float, runtime: Runtime, quantum: Any = None
    ) -> Iterator[Step]:
        """`query` is a batch of one row. Bad input is refused now, and not at the first step."""
        query = as_rows(query, self.row_shape)
        if len(query) != 1:
            raise InputError(f"iter_search follows one query, got {len(query):,}. Pass one row, or use search.")
        check_rows(query)
        _check_confidence(confidence)
        pacer = None if quantum is None else Pacer(quantum)
        plan = self.plan(query, k, stop, runtime)
        return follow(self.collection, self.training(k, runtime), query, int(k), plan, confidence, runtime, pacer)

    def describe(self, **own: Any) -> dict[str, Any]:
        return super().describe() | {"calibrated_for_k": sorted(self.trainings)}

    def _own_parts(self) -> list[Stored]:
        parts = {k: training.stored() for k, training in dict(self.trainings).items()}
        arrays = {f"k{k}_{name}": array for k, part in parts.items() for name, array in part.arrays.items()}
        return [Stored({"trainings": [{"k": k, **part.metadata} for k, part in parts.items()]}, arrays)]

    @staticmethod
    def _restore_own(stored: Stored, settings: Settings, collection: Collection) -> dict[str, Any]:
        parts = {int(part["k"]): Stored(part, stored.arrays) for part in stored.metadata["trainings"]}
        return {"trainings": {k: Training.restore(part, f"k{k}_", collection) for k, part in parts.items()}}


def _check_confidence(confidence: Any) -> None:
    if confidence is None:
        raise InputError("An interval needs a confidence above 0 and below 1, such as 0.95, got None.")
    check_bound(0, confidence)
