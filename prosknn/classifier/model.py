"""A fitted classifier: a collection, its labels and a calibrated stopping rule. It never changes once made.

This is what the commands and the workers use; it needs no scikit-learn, which is slow to import.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from prosknn.classifier.certification import FEWEST_TRACES, MOST_TRACES, CalibratedRule, stored_trace_count
from prosknn.classifier.classes import encode_labels, restore_classes, store_classes
from prosknn.classifier.classification import Classification
from prosknn.classifier.labelling import ClassRule, Outcomes, record_traces
from prosknn.classifier.voting import make_voting
from prosknn.cpu_kernels.votes import Voting
from prosknn.errors import InputError, ModelError
from prosknn.estimators.class_model import Traces
from prosknn.estimators.plan import Certificate, Plan, Sample
from prosknn.index.building import build_collection, grow_collection
from prosknn.index.collection import Collection
from prosknn.index.source import as_rows, check_rows
from prosknn.search.devices import check_device
from prosknn.search.exact import check_k, own_rows
from prosknn.search.loop import Batch, search
from prosknn.search.ordering import with_best_ordering
from prosknn.settings import Runtime, Settings, check_bound
from prosknn.storage import directory
from prosknn.storage.directory import Stored, expect, require

KIND = "classifier"


@dataclass(frozen=True, eq=False)
class Model:
    settings: Settings
    collection: Collection
    classes: np.ndarray
    labels: np.ndarray  # (rows,) int32 places in `classes`, by row number
    rule: CalibratedRule | None = None  # None: too few rows or leaves to stop early
    feature_names: list[str] | None = None
    preparation: dict[str, Any] | None = None  # the file reader's: how queries must be prepared to match

    @classmethod
    def fit(
        cls,
        X: Any,
        y: Any,
        settings: Settings,
        runtime: Runtime,
        *,
        feature_names: Sequence[str] | None = None,
        preparation: Mapping[str, Any] | None = None,
        scratch: Path | None = None,
    ) -> Self:
        X, rng = as_rows(X), np.random.default_rng(settings.seed)
        classes, labels = encode_labels(y, len(X))
        check_k(settings.n_neighbors, len(X))
        check_device(runtime.device)
        collection = with_best_ordering(build_collection(X, settings, rng, runtime, scratch), rng, runtime)
        names = None if feature_names is None else list(feature_names)
        model = cls(settings, collection, classes, labels, None, names, dict(preparation) if preparation else None)
        return model._self_calibrated(rng, runtime)

    def grown(self, X: Any, y: Any, runtime: Runtime, *, scratch: Path | None = None) -> Self:
        """This model with more rows, numbered after its own, and calibrated afresh, as the old bound is void."""
        X, rng = as_rows(X, self.row_shape), np.random.default_rng(self.settings.seed)
        classes, added = encode_labels(y, len(X), self.classes)
        labels = np.concatenate([self.with_classes(classes).labels, added])
        check_device(runtime.device)
        collection = grow_collection(self.collection, X, self.settings, rng, runtime, scratch)
        collection = with_best_ordering(collection, rng, runtime)
        return replace(self, collection=collection, classes=classes, labels=labels)._self_calibrated(rng, runtime)

    def with_classes(self, more: Any) -> Self:
        """This model, knowing of more classes that have no rows."""
        classes = encode_labels(more, len(more), self.classes)[0]
        places, rule = np.searchsorted(classes, self.classes).astype(np.int32), self.rule
        if rule:
            rule = replace(rule, class_model=rule.class_model.renumbered(places, len(classes)))
        return replace(self, classes=classes, labels=places[self.labels], rule=rule)

    def with_bound(self, risk: float, confidence: float | None) -> Self:
        """This model with another default risk and confidence."""
        twin = replace(self, settings=replace(self.settings, risk=risk, confidence=confidence))
        twin.__dict__["voting"] = self.voting  # a pass over all the rows, which need not be repeated
        return twin

    def calibrated(self, queries: Any, runtime: Runtime) -> Self:
        """This model with its rule refitted and recalibrated on a sample of real queries."""
        rng = np.random.default_rng(self.settings.seed)
        return self._with_rule(calibration_batch(as_rows(queries, self.row_shape), rng), runtime)

    def _self_calibrated(self, rng: np.random.Generator, runtime: Runtime) -> Self:
        settings, rows = self.settings, self.n_rows
        if rows < max(FEWEST_TRACES, settings.n_neighbors + 1) or self.collection.n_leaves == 1:
            return replace(self, rule=None)
        wanted = stored_trace_count(settings.metric, settings.risk)
        return self._with_rule(own_rows(self.collection, rng.choice(rows, min(rows, wanted), replace=False)), runtime)

    def _with_rule(self, batch: Batch, runtime: Runtime) -> Self:
        traces = self.traces(batch, runtime, "Calibrating")
        return replace(self, rule=CalibratedRule.from_traces(traces, batch.size // 3, len(self.classes)))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.collection.space.row_shape

    @property
    def n_rows(self) -> int:
        return self.collection.n_rows

    @cached_property
    def voting(self) -> Voting:
        return make_voting(self.collection, self.labels, len(self.classes), self.settings)

    def traces(self, batch: Batch, runtime: Runtime, stage: str = "") -> Traces:
        return record_traces(self.collection, self.voting, batch, runtime, stage)

    def check_queries(self, queries: Any) -> None:
        check_rows(as_rows(queries, self.row_shape))

    def plan(
        self,
        queries: Any,
        runtime: Runtime,
        *,
        risk: float | None = None,
        confidence: float | None = None,
        certify: bool = True,
        seed: int | None = None,
    ) -> Plan:
        """Decide how to label this batch. Certifying it searches a random sample exactly, and reads no other row."""
        queries, rule = as_rows(queries, self.row_shape), self.rule
        risk = self.settings.risk if risk is None else risk
        confidence = self.settings.confidence if confidence is None else confidence
        check_bound(risk, confidence)
        risk, confidence = float(risk), None if confidence is None else float(confidence)
        exact = Plan(Certificate(risk, confidence, "exact"), rule.exact_rows if rule else self.n_rows)
        if risk == 0 or rule is None:
            return exact
        if not certify or confidence is None:
            return rule.plan(risk, confidence, "stored")
        size = rule.sample_size(len(queries), risk, confidence, self.collection.row_cost, self.settings.metric)
        if size is None:
            return exact
        rng = np.random.default_rng(self.settings.seed if seed is None else seed)
        chosen = rng.choice(len(queries), sum(size), replace=False)
        traces = self.traces(Batch(queries, chosen), runtime, "Certifying")
        refitted = CalibratedRule.from_traces(traces, size.fit, len(self.classes), rule.class_model)
        plan = refitted.plan(risk, confidence, "batch")
        order = np.argsort(chosen)
        return replace(
            plan,
            sample=Sample(chosen[order], *(kept[-1, order] for kept in (traces.labels, traces.leaves, traces.rows))),
        )

    def label(
        self,
        queries: Any,
        plan: Plan,
        runtime: Runtime,
        *,
        first_row: int = 0,
        detail: bool = False,
        shares: bool = False,
    ) -> Classification:
        """Label the rows of the planned batch from `first_row` on. `detail` adds shares, neighbours and distances."""
        queries = as_rows(queries, self.row_shape)
        outcomes = Outcomes(len(queries), self.voting, shares or detail, detail)

        def run(how: Plan, chosen: np.ndarray | None) -> None:
            rule = ClassRule(self.collection, how, outcomes, chosen)
            search(self.collection, Batch(queries, chosen, None, first_row), rule, runtime, "Classifying")

        inside = slice(*np.searchsorted(plan.sample.rows, [first_row, first_row + len(queries)]))
        sample = Sample(*(column[inside] for column in plan.sample))
        sampled = sample.rows - first_row
        if len(sampled) and outcomes.detailed:
            run(Plan(plan.certificate, self.n_rows), sampled)
        outcomes.labels[sampled], outcomes.log_odds[sampled] = sample.labels, np.inf
        outcomes.leaves_visited[sampled], outcomes.rows_scanned[sampled] = sample.leaves_visited, sample.rows_scanned
        run(plan, np.delete(np.arange(len(queries)), sampled) if len(sampled) else None)
        return outcomes.finish(self.classes, plan.certificate, self.settings.metric)

    def describe(self) -> dict[str, Any]:
        """A summary, fit for JSON."""
        settings, collection = self.settings, self.collection
        stored_plan = self.plan(np.empty((0, *self.row_shape)), Runtime(), certify=False)
        metadata = {"rows": self.n_rows, "row_shape": list(self.row_shape), "classes": len(self.classes)}
        metadata |= {"k": settings.n_neighbors, "weights": settings.weights, "metric": settings.metric}
        if settings.metric == "dtw":
            metadata["radius"] = collection.space.radius
        return metadata | {
            "znorm": settings.znorm,
            "index": collection.index_name,
            "leaves": collection.n_leaves,
            "bytes": self.labels.nbytes + sum(array.nbytes for array in collection.stored().arrays.values()),
            "risk": settings.risk,
            "confidence": settings.confidence,
            "calibration_queries": self.rule.calibration.size if self.rule else 0,
            "expected_share_scanned": stored_plan.rows_per_query / self.n_rows,
        }

    def save(self, path: str | Path) -> None:
        directory.write(Path(path), self.stored())

    @classmethod
    def load(cls, path: str | Path, verify: bool = False) -> Self:
        stored = directory.read(Path(path), verify)
        with directory.reading(Path(path)):
            if stored.metadata["kind"] != KIND:
                raise ModelError(f"{path} is an index without labels, so it cannot classify. Fit a model with labels.")
            return cls.restore(stored)

    def stored(self) -> Stored:
        metadata = {"kind": KIND, "settings": asdict(self.settings)}
        own = Stored(
            metadata | {"feature_names": self.feature_names, "preparation": self.preparation}, {"labels": self.labels}
        )
        return own.merged(
            self.collection.stored(), store_classes(self.classes), *([self.rule.stored()] if self.rule else [])
        )

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        metadata = stored.metadata
        settings, collection, classes = (
            Settings(**metadata["settings"]),
            Collection.restore(stored),
            restore_classes(stored),
        )
        labels = expect(stored.arrays, "labels", (collection.n_rows,), np.int32)
        require(labels.min() >= 0 and labels.max() < len(classes), "its labels are out of range")
        require(settings.n_neighbors <= len(labels), "its k is above its number of rows")
        require(settings.metric == collection.space.metric, "it names two metrics")
        rule = CalibratedRule.restore(stored, collection.n_leaves, len(classes)) if "rule" in metadata else None
        return cls(settings, collection, classes, labels, rule, metadata["feature_names"], metadata["preparation"])


def calibration_batch(queries: np.ndarray, rng: np.random.Generator, most: int = MOST_TRACES) -> Batch:
    """Up to `most` of a user's queries, in random order."""
    if len(queries) < FEWEST_TRACES:
        raise InputError(
            f"Calibration needs at least {FEWEST_TRACES} queries, got {len(queries)}. About 25 / risk work well."
        )
    return Batch(queries, rng.choice(len(queries), min(len(queries), most), replace=False))
