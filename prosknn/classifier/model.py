"""A fitted classifier: labelled rows and a calibrated stopping rule. It never changes once made.

This is what the commands and the workers use; it needs no scikit-learn, which is slow to import.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from prosknn.classifier.class_rule import ClassRule, fit_rule, restore_rule, store_rule
from prosknn.classifier.classes import encode_labels, restore_classes, store_classes
from prosknn.classifier.classification import Classification
from prosknn.classifier.labelled_rows import LabelledRows
from prosknn.classifier.protection import protected_classes
from prosknn.classifier.row_ids import RowIds, erased_ids, joined_ids, restore_ids, store_ids
from prosknn.classifier.voting import VoteObserver
from prosknn.errors import InputError, ModelError
from prosknn.estimators.certificate import Certificate
from prosknn.estimators.certification import Method, plan_batch, sample_sizes
from prosknn.estimators.class_model import ClassModel
from prosknn.estimators.plan import Answers, Plan
from prosknn.estimators.sample_size import FEWEST_TRACES, MOST_TRACES, stored_trace_count
from prosknn.estimators.sampling import Pool
from prosknn.estimators.traces import Looks, Traces
from prosknn.index.building import grow_collection, shrink_collection
from prosknn.index.collection import Collection
from prosknn.index.source import as_rows, check_rows
from prosknn.neighbours.searcher import Searcher
from prosknn.search.batch import Batch
from prosknn.search.devices import check_device
from prosknn.search.exact import check_k, checked_numbers
from prosknn.search.fitted import fit_collection
from prosknn.search.looks import every_look, overhead, prices
from prosknn.search.ordering import with_best_ordering
from prosknn.search.stopping import record
from prosknn.settings import Runtime, Settings, check_bound
from prosknn.storage import directory
from prosknn.storage.directory import Stored, expect, require


@dataclass(frozen=True, eq=False)
class Model(LabelledRows):
    KIND = "classifier"

    rule: ClassRule | None = None  # None: too few rows or leaves to stop early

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
        metadata: Mapping[str, Any] | None = None,
        scratch: Path | None = None,
        classes: Any = None,
        ids: RowIds | None = None,
    ) -> Self:
        """`classes` may list more classes, which have no rows yet."""
        X, rng = as_rows(X), np.random.default_rng(settings.seed)
        classes, labels = encode_labels(y, len(X), None if classes is None else encode_labels(classes, len(classes))[0])
        check_k(settings.n_neighbors, len(X))
        sizes = np.bincount(labels, minlength=len(classes))
        protected_classes(settings.protect, classes, sizes)  # refuses an unknown class before any long work
        names, steps = None if feature_names is None else list(feature_names), dict(preparation or {}) or None
        parts = settings, fit_collection(X, settings, rng, runtime, scratch), classes, labels
        model = cls(*parts, feature_names=names, preparation=steps, metadata=dict(metadata or {}), row_ids=ids)
        return model._self_calibrated(rng, runtime)

    def grown(
        self, X: Any, y: Any, runtime: Runtime, *, ids: RowIds | None = None, scratch: Path | None = None
    ) -> Self:
        """This model with more rows, numbered after its own, and calibrated afresh, as the old bound is void."""
        X, rng = as_rows(X, self.row_shape), np.random.default_rng(self.settings.seed)
        classes, added = encode_labels(y, len(X), self.classes)
        labels = np.concatenate([self.with_classes(classes).labels, added])
        check_device(runtime.device)
        collection = grow_collection(self.collection, X, self.settings, rng, runtime, scratch)
        ids = joined_ids(self.row_ids, len(self.labels), ids, len(X))
        return self._with_rows(collection, rng, runtime, classes=classes, labels=labels, row_ids=ids)

    def without(self, rows: Any, runtime: Runtime, *, scratch: Path | None = None) -> Self:
        """This model less the rows of these numbers, and calibrated afresh. It keeps every class."""
        removed, k = checked_numbers(self.collection, rows), self.settings.n_neighbors
        if not len(removed):
            return self
        if (left := self.n_rows - len(removed)) < k:
            raise InputError(f"That would leave {left:,} of {self.n_rows:,} rows, and k is {k}. Remove fewer.")
        check_device(runtime.device)
        labels, rng = self.labels.copy(), np.random.default_rng(self.settings.seed)
        labels[removed] = 0
        collection = shrink_collection(self.collection, removed, runtime, scratch)
        return self._with_rows(collection, rng, runtime, labels=labels, row_ids=erased_ids(self.row_ids, removed))

    def _with_rows(self, collection: Collection, rng: np.random.Generator, runtime: Runtime, **changes: Any) -> Self:
        model = replace(self, collection=with_best_ordering(collection, rng, runtime), **changes)
        return model._self_calibrated(rng, runtime)

    def with_classes(self, more: Any) -> Self:
        """This model, knowing of more classes that have no rows."""
        classes = encode_labels(more, len(more), self.classes)[0]
        positions, rule = np.searchsorted(classes, self.classes).astype(np.int32), self.rule
        if rule:
            rule = replace(rule, model=rule.model.renumbered(positions, len(classes)))
        return replace(self, classes=classes, labels=positions[self.labels], rule=rule)

    def under(self, settings: Settings, runtime: Runtime) -> Self:
        """This model with other settings. It is indexed and calibrated again only if they call for that."""
        if (settings.indexing, settings.voting) != (self.settings.indexing, self.settings.voting):
            check_k(settings.n_neighbors, self.n_rows)
            protected_classes(settings.protect, self.classes, self.class_sizes)
            rng = np.random.default_rng(settings.seed)
            twin = replace(self, settings=settings, collection=self.collection_under(settings, rng, runtime))
            return twin._self_calibrated(rng, runtime)
        twin = replace(self, settings=settings)
        vars(twin).update({name: getattr(self, name) for name in ("voting", "class_sizes", "protected", "guard")})
        vars(twin)["searcher"] = replace(self.searcher, settings=settings)  # which shares its calibrations
        return twin

    def calibrated(self, queries: Any, runtime: Runtime, rough: bool = True) -> Self:
        """This model with its rule refitted on a sample of real queries. Without `rough`, all its looks are exact."""
        rng = np.random.default_rng(self.settings.seed)
        return self._with_rule(self.calibration_batch(as_rows(queries), MOST_TRACES, rng), runtime, rough)

    def _self_calibrated(self, rng: np.random.Generator, runtime: Runtime) -> Self:
        settings = self.settings
        if self.n_rows < max(FEWEST_TRACES, settings.n_neighbors + 1) or self.collection.n_leaves == 1:
            return replace(self, rule=None)
        wanted = stored_trace_count(settings.metric, settings.risk)
        return self._with_rule(self.calibration_batch(None, wanted, rng), runtime)

    def _with_rule(self, batch: Batch, runtime: Runtime, rough: bool = True) -> Self:
        def trace(part: Batch, looks: Looks) -> Traces:
            return self.trace(part, runtime, "Calibrating", looks)[0]

        # The proof that guards protected classes needs exact distances at every look.
        looks = every_look(self.collection, rough and self.guard is None)
        rule = fit_rule(trace, batch, looks, len(self.classes), self._prices, partial(overhead, self.collection))
        return replace(self, rule=rule)

    def _prices(self, looks: Looks) -> tuple[np.ndarray, np.ndarray]:
        if self.rule and all(map(np.array_equal, looks, self.rule.model.looks)):
            return self._rule_prices
        return prices(self.collection, VoteObserver(self.voting).tracked, looks)

    @cached_property
    def _rule_prices(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.rule
        return prices(self.collection, VoteObserver(self.voting).tracked, self.rule.model.looks)

    def trace(
        self, batch: Batch, runtime: Runtime, stage: str = "", looks: Looks | None = None
    ) -> tuple[Traces, Answers]:
        """By default at the stored rule's looks."""
        looks = looks or (self.rule.model.looks if self.rule else None)
        return record(self.collection, VoteObserver(self.voting, self.guard), batch, runtime, stage, looks=looks)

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
        subset: tuple[np.ndarray, int] | None = None,
        drawn: bool = False,
        excluded: np.ndarray | None = None,
    ) -> Plan:
        """Decide how to label a batch.

        With `subset`, the row numbers and the batch's size, `queries` is a uniform random subset of the batch. If it
        is the one `drawn` by `draw`, in that order, the plan is the whole batch's own. `excluded` is as in `label`.
        """
        queries, rule, wanted = as_rows(queries, self.row_shape), self.rule, self._wanted(risk, confidence)
        if rule is None:
            return self.with_rare_classes(Plan(wanted, self.n_rows))
        pool = Pool(queries, subset[1], subset[0], drawn) if subset else Pool(queries, len(queries))
        method = Method(
            lambda: rule,
            lambda chosen: self.trace(Batch(queries, excluded=excluded).part(chosen), runtime, "Certifying"),
            lambda traces: ClassModel.fit(traces, len(self.classes), rule.model),
            self.collection.row_cost,
            rule,
            self._prices,
        )
        seed = self.seed if seed is None else seed
        return self.with_rare_classes(plan_batch(Plan(wanted, rule.exact_rows), method, pool, certify, seed))

    def label_own_rows(self, runtime: Runtime, risk: float | None, certify: bool, shares: bool) -> Classification:
        """Leave-one-out, in the order of the row numbers."""
        check_k(self.settings.n_neighbors, self.n_rows - 1)
        rows, order = self.collection.rows, self.collection.positions[self.collection.numbers]
        queries = rows.values.reshape(-1, *self.row_shape)
        plan = self.plan(queries, runtime, risk=risk, certify=certify, excluded=rows.ids)
        result = self.label(queries, plan, runtime, shares=shares, excluded=rows.ids)
        return replace(result, **{name: v[order] for name, v in vars(result).items() if isinstance(v, np.ndarray)})

    def draw(
        self, queries: Any, *, risk: float | None = None, confidence: float | None = None, seed: int | None = None
    ) -> np.ndarray:
        """The numbers of all the rows that certifying this batch may search. It searches none."""
        wanted, rule = self._wanted(risk, confidence), self.rule
        size = sample_sizes(wanted, len(queries), rule, self.collection.row_cost)[1] if rule else 0
        pool = Pool(as_rows(queries, self.row_shape), len(queries))
        return pool.draw(size, self.seed if seed is None else seed)

    def _wanted(self, risk: float | None, confidence: float | None) -> Certificate:
        risk = self.settings.risk if risk is None else risk
        confidence = self.settings.confidence if confidence is None else confidence
        check_bound(risk, confidence)
        return Certificate(float(risk), confidence and float(confidence), "exact")

    def describe(self, **own: Any) -> dict[str, Any]:
        settings, plan = self.settings, self.plan(np.empty((0, *self.row_shape)), Runtime(), certify=False)
        summary = super().describe(classes=len(self.classes), k=settings.n_neighbors, weights=settings.weights)
        if settings.weights == "softmax":
            summary["temperature"] = settings.temperature
        summary |= {"risk": settings.risk, "confidence": settings.confidence}
        summary["protected_classes"] = self.classes[self.protected].tolist()
        summary["calibrated_on"] = self.rule and ("queries" if self.rule.on_queries else "reference rows")
        summary["calibration_queries"] = self.rule.calibration.size if self.rule else 0
        return summary | {"expected_share_scanned": plan.rows_per_query / self.n_rows}

    @classmethod
    def load(cls, path: str | Path, verify: bool = False) -> "Model":
        if not isinstance(saved := open_saved(path, verify), Model):
            raise ModelError(f"{path} is an index without labels, so it cannot classify. Fit a model with labels.")
        return saved

    def _own_parts(self) -> list[Stored]:
        parts = [Stored({}, {"labels": self.labels}), store_classes(self.classes), store_ids(self.row_ids)]
        return [*parts, store_rule(self.rule)] if self.rule else parts

    @staticmethod
    def _restore_own(stored: Stored, settings: Settings, collection: Collection) -> dict[str, Any]:
        classes, labels = restore_classes(stored), expect(stored.arrays, "labels", (collection.numbered,), np.int32)
        require(labels.min() >= 0 and labels.max() < len(classes), "its labels are out of range")
        require(settings.n_neighbors <= collection.n_rows, "its k is above its number of rows")
        rule = restore_rule(stored, collection, len(classes)) if "rule" in stored.metadata else None
        return {"classes": classes, "labels": labels, "row_ids": restore_ids(stored, len(labels)), "rule": rule}


def open_saved(path: str | Path, verify: bool = False) -> Model | Searcher:
    """Open a saved classifier or a saved index, whichever is there."""
    stored = directory.read(Path(path), verify)
    with directory.reading(Path(path)):
        return Searcher.restore(stored) if stored.metadata["kind"] == Searcher.KIND else Model.restore(stored)
