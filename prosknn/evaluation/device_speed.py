"""Timing the CPU against each GPU on generated data, for `prosknn doctor --benchmark`."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from prosknn.classifier.model import Model
from prosknn.evaluation.generators import cbf
from prosknn.settings import Runtime, Settings

_RISKS = (0.05, 0.0)
_FIRST_BATCH, _GROWTH, _ENOUGH_SECONDS = 64, 4, 0.5  # a batch grows until it takes this long


def _embeddings(rows: int, *, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """100 overlapping classes in 768 columns, whose variance falls as in a network's embeddings."""
    width, rng = 768, np.random.default_rng(seed)
    centres, classes = np.random.default_rng(0).standard_normal((100, width), np.float32), rng.integers(100, size=rows)
    X = rng.standard_normal((rows, width), np.float32) + centres[classes]
    return X / np.sqrt(np.arange(1, width + 1, dtype=np.float32)), classes


class Case(NamedTuple):
    name: str
    generate: Callable[..., tuple[np.ndarray, np.ndarray]]
    metric: str
    rows: int
    most_queries: int


CASES = (
    Case("series", cbf, "euclidean", 200_000, 131_072),
    Case("embeddings", _embeddings, "cosine", 40_000, 32_768),
    Case("series", cbf, "dtw", 5_000, 16_384),
)


class Speeds(NamedTuple):
    data: str
    risk: float
    rates: list[float]  # queries a second, for each device
    same: bool  # whether all gave the same labels after the same leaves


def compare_devices(devices: Sequence[str]) -> Iterator[Speeds]:
    for case in CASES:
        (X, y), queries = case.generate(case.rows, seed=1), case.generate(case.most_queries, seed=2)[0]
        model = Model.fit(X, y, Settings(n_neighbors=10, metric=case.metric, seed=0), Runtime("cpu"))
        data = f"{case.rows:,} x {X.shape[1]} {case.name}, {case.metric}"
        for risk in _RISKS:
            rates, answers = zip(*(_rate(model, queries, risk, Runtime(device)) for device in devices), strict=True)
            shortest = min(map(len, answers))
            yield Speeds(data, risk, list(rates), all(one[:shortest] == answers[0][:shortest] for one in answers))


def _rate(model: Model, queries: np.ndarray, risk: float, runtime: Runtime) -> tuple[float, list[tuple]]:
    """With the stored rule, so that a query's answer does not depend on the size of its batch."""
    plan, size = model.plan(queries, runtime, risk=risk, certify=False), _FIRST_BATCH
    model.label(queries[:size], plan, runtime)  # sends the model
    while True:
        batch, began = queries[:size], time.perf_counter()
        found = model.label(batch, plan, runtime)
        seconds = time.perf_counter() - began
        if seconds >= _ENOUGH_SECONDS or size >= len(queries):
            break
        size *= _GROWTH
    began = time.perf_counter()  # once more, now that its memory has been allocated
    model.label(batch, plan, runtime)
    seconds = min(seconds, time.perf_counter() - began)
    return len(batch) / seconds, list(zip(found.labels.tolist(), found.leaves_visited.tolist(), strict=True))
