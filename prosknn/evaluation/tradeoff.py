"""What each risk buys on a set of queries: every rule is run for real, and held against exact k-NN."""

import time
from dataclasses import asdict, dataclass, replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from prosknn.classifier.classification import Classification
from prosknn.classifier.model import Model
from prosknn.evaluation import measures
from prosknn.evaluation.measures import ClassAgreement, ReliabilityBin
from prosknn.formats.cells import quoted
from prosknn.settings import Runtime

RISKS = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
_REPEATS, _REPEAT_SECONDS = 3, 1.0  # a run is timed again while it is short enough for noise to matter
_WARM_UP_QUERIES = 8
_FALSE_WARNING = 0.01  # the chance of a warning about a rule that is exactly at its risk
_MOST_NAMED = 3  # classes in a warning


@dataclass(frozen=True)
class Level:
    """One rule at one risk. Work and time include the sample that certifies a batch."""

    rule: str  # "exact", "stored" (as with `--no-certify`) or "certified" (the default)
    risk: float
    basis: str  # the certificate's; "exact" where the rule declined to stop early
    agreement: float
    accuracy: float | None
    accuracy_ratio: float | None
    share_scanned: float
    work_saved: float
    seconds: float
    time_saved: float


class _Run(NamedTuple):
    result: Classification
    seconds: float


@dataclass(frozen=True)
class Evaluation:
    model: dict[str, Any]
    queries: int
    confidence: float | None
    exact: Level
    levels: list[Level]
    focus: Level  # the level that the details below are about
    classes: list[ClassAgreement]
    reliability: list[ReliabilityBin]  # of the labels that were not proven
    leaves_visited: np.ndarray
    exact_leaves_visited: np.ndarray
    warnings: list[str]
    protected: Level | None  # the focus again, with the classes that fare worse protected

    def as_json(self) -> dict[str, Any]:
        leaves, counts = np.unique(self.leaves_visited, return_counts=True)
        return {
            "model": self.model,
            "queries": self.queries,
            "confidence": self.confidence,
            "exact": asdict(self.exact),
            "levels": [asdict(level) for level in self.levels],
            "focus": {"rule": self.focus.rule, "risk": self.focus.risk},
            "classes": [row._asdict() for row in self.classes],
            "reliability": [row._asdict() for row in self.reliability],
            "stopped": [{"leaves": int(at), "queries": int(count)} for at, count in zip(leaves, counts, strict=True)],
            "warnings": self.warnings,
            "protected": self.protected and asdict(self.protected),
        }


def evaluate(
    model: Model,
    queries: np.ndarray,
    labels: np.ndarray | None,
    runtime: Runtime,
    *,
    risk: float | None = None,
    confidence: float | None = None,
    seed: int | None = None,
) -> Evaluation:
    """Run both rules at each of `RISKS` and at `risk`, by default the model's, which also gets the details."""
    risk = risk or model.settings.risk or 0.05
    wanted = [(rule, level) for rule in ("stored", "certified") for level in sorted({*RISKS, risk})]
    quietly, show = replace(runtime, progress=None), runtime.progress or (lambda *_: None)

    # By threshold: several risks may come to one rule, and must not differ by noise.
    stored_runs: dict[float, _Run] = {}

    def run(rule: str, level: float, fitted: Model = model) -> _Run:
        times: list[float] = []
        while len(times) < _REPEATS and sum(times) < _REPEAT_SECONDS:
            started = time.perf_counter()
            plan = fitted.plan(
                queries, quietly, risk=level, confidence=confidence, certify=rule == "certified", seed=seed
            )
            shared = fitted is model and not len(plan.sampled)
            if shared and (known := stored_runs.get(plan.threshold)):
                return known._replace(result=replace(known.result, certificate=plan.certificate))
            result = fitted.label(queries, plan, quietly)
            times.append(time.perf_counter() - started)
        outcome = _Run(result, min(times))
        return stored_runs.setdefault(plan.threshold, outcome) if shared else outcome

    show("Searching exactly", 0, len(wanted) + 1)
    _warm_up(model, queries[:_WARM_UP_QUERIES], quietly)
    exact = run("exact", 0)
    levels, results = {}, {}
    for done, (rule, level) in enumerate(wanted, 1):
        show(f"Trying the {rule} rule at risk {level:g}", done, len(wanted) + 1)
        outcome = run(rule, level)
        levels[rule, level] = _level(rule, outcome, exact, labels, model.n_rows)
        if level == risk:
            results[rule] = outcome.result

    focus = levels["certified" if results["certified"].certificate.basis == "batch" else "stored", risk]
    result = results[focus.rule]
    agrees = result.labels == exact.result.labels
    classes = measures.class_agreement(exact.result.labels, agrees, risk)
    warnings, protected = _shift_warnings(levels["stored", risk], len(queries)), None
    if worse := [row for row in classes if row.fares_worse]:
        show("Trying with those classes protected", len(wanted), len(wanted) + 1)
        protect = [*result.certificate.protected, *(row.label for row in worse)]
        guarded = model.under(replace(model.settings, protect=protect), quietly)
        _warm_up(guarded, queries[:_WARM_UP_QUERIES], quietly)
        protected = _level(focus.rule, run(focus.rule, risk, guarded), exact, labels, model.n_rows)
        warnings.append(_class_warning(worse, focus, protected, len(queries)))
    return Evaluation(
        model.describe(),
        len(queries),
        result.certificate.confidence,
        _level("exact", exact, exact, labels, model.n_rows),
        list(levels.values()),
        focus,
        classes,
        measures.reliability(result.probability[~result.exact], agrees[~result.exact]),
        result.leaves_visited,
        exact.result.leaves_visited,
        warnings,
        protected,
    )


def _warm_up(model: Model, queries: np.ndarray, runtime: Runtime) -> None:
    """Load the kernels and statsmodels now, or that would count as searching."""
    import_module("prosknn.estimators.logistic")
    model.label(queries, model.plan(queries, runtime, certify=False), runtime)


def _level(rule: str, run: _Run, exact: _Run, labels: np.ndarray | None, rows: int) -> Level:
    result, accuracy, ratio = run.result, None, None
    if labels is not None:
        accuracy = float(np.mean(result.labels == labels))
        ratio = measures.accuracy_ratio(accuracy, float(np.mean(exact.result.labels == labels)))
    return Level(
        rule,
        result.certificate.risk,
        result.certificate.basis,
        float(np.mean(result.labels == exact.result.labels)),
        accuracy,
        ratio,
        float(result.rows_scanned.mean() / rows),
        measures.savings(result.rows_scanned.mean(), exact.result.rows_scanned.mean()),
        run.seconds,
        measures.savings(run.seconds, exact.seconds),
    )


def _shift_warnings(stored: Level, queries: int) -> list[str]:
    from scipy.special import bdtrc

    if bdtrc(round((1 - stored.agreement) * queries) - 1, queries, stored.risk) > _FALSE_WARNING:
        return []
    return [
        f"At risk {stored.risk:g} the stored rule changed {1 - stored.agreement:.1%} of these labels, so these queries "
        "seem unlike those it was calibrated on. Certify each batch, as `classify` does by default."
    ]


def _class_warning(worse: list[ClassAgreement], focus: Level, protected: Level, queries: int) -> str:
    named = [
        f"class {quoted(row.label)} ({100 * row.queries / queries:.2g}% of the queries) only {row.agreement:.1%}"
        for row in worse[:_MOST_NAMED]
    ]
    more = f", and {len(worse) - _MOST_NAMED:,} more also fare much worse" if len(worse) > _MOST_NAMED else ""
    return (
        f"Agreement with exact k-NN is {focus.agreement:.1%} in all, but for {', for '.join(named)}{more}. "
        "The bound is not per class: if such a class matters, fit with `--protect CLASS`. With "
        f"{'it' if len(worse) == 1 else 'them'} protected, this run scans {protected.share_scanned:.2%} of the rows "
        f"instead of {focus.share_scanned:.2%}, and takes {protected.seconds:.3g} s instead of {focus.seconds:.3g}."
    )
