"""Opening pickles of version 0.1.0, which name the classes of its layout and hold their attributes.

Its public classes resolve to today's, and its private ones to plain records, from which the saved form is put together.
The tests keep such pickles, so a later move of a class that they name fails there.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any, Self

_PROGRESSIVE = ("", ".answering", ".criteria", ".estimates", ".estimator", ".searcher", ".steps", ".training")
_CLASSIFIER = ("certification", "collection", "index", "index.centres", "plan", "settings", "space")
_GONE = [f"classifier.progressive{name}" for name in _PROGRESSIVE] + [f"classifier.{name}" for name in _CLASSIFIER]
_TRACES = ("distance", "next_leaf", "lead", "error", "exact", "proven", "rows")


class _Record:
    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> Self:
        record = super().__new__(cls)
        record.arguments = arguments
        return record


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if not name[:1].isupper():
            raise AttributeError(name)
        return getattr(import_module("prosknn"), "SearchResult" if name == "Found" else name, _Record)


def register_old_modules() -> None:
    for name in (*_GONE, "estimators.search_traces"):
        sys.modules[f"prosknn.{name}"] = _OldModule(f"prosknn.{name}")


def as_format_2(fitted: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The metadata and arrays of an old `Model` or `Searcher`."""
    space, index, arrays, ordering = fitted.collection.arguments
    collection = _picked(space, "row_shape metric znorm radius unit projected sketched") | {"index": index}
    collection["spread_weight"], collection["coded"] = ordering.arguments
    metadata: dict[str, Any] = _picked(fitted, "feature_names preparation")
    metadata |= {"collection": collection, "trainings": []}
    metadata["settings"] = {name: value for name, value in vars(fitted.settings).items() if name != "arguments"}
    arrays = arrays | _picked(space, "origin axes") | _picked(fitted, "classes labels")
    if rule := getattr(fitted, "rule", None):
        metadata["rule"] = {"size": rule.calibration.size, "exact_rows": rule.exact_rows}
        arrays |= _picked(rule.calibration, "thresholds failures work", "rule_")
        arrays |= _picked(rule.class_model, "moments slopes intercepts", "rule_")
    for k, training in getattr(fitted, "trainings", {}).items():
        estimates = training.estimates
        details = _picked(training, "method on_queries") | _picked(estimates.exact_model, "typical")
        metadata["trainings"].append({"k": k, "moments": estimates.moments} | details)
        own = {f"trace_{name}": column for name, column in zip(_TRACES, estimates.held_out.arguments, strict=True)}
        own |= _picked(training.witness_model, "known line") | {"witnesses": training.witnesses.values}
        own |= _picked(estimates.exact_model, "terms", "exact_") | _picked(estimates.time_model, "lines", "time_")
        for name in ("distance", "family_wise"):
            own |= _picked(getattr(estimates, f"{name}_model"), "axis survival mean", f"{name}_")
        arrays |= {f"k{k}_{name}": array for name, array in own.items()}
    return metadata, arrays


def _picked(record: Any, names: str, prefix: str = "") -> dict[str, Any]:
    return {prefix + name: vars(record)[name] for name in names.split() if name in vars(record)}
