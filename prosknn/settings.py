"""What a model is (`Settings`), and how one call runs (`Runtime`)."""

import math
import os
import re
from collections.abc import Callable, Collection, Iterable, Set
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np

from prosknn.errors import InputError
from prosknn.limits import MAX_NEIGHBOURS

METRICS = ("euclidean", "cosine", "dtw")
INDEXES = ("auto", "kmeans", "dstree", "isax")
WEIGHTS = ("uniform", "distance", "softmax")

Progress = Callable[[str, int, int], None]  # (stage, done, total)


@dataclass(frozen=True)
class Settings:
    n_neighbors: int = 5
    risk: float = 0.05
    confidence: float | None = 0.95  # None: the paper's uncalibrated rule
    metric: str = "euclidean"
    window: float = 0.1
    znorm: bool = False
    weights: str = "uniform"
    index: str = "auto"
    leaf_size: int | None = None
    seed: int | None = None
    protect: Any = None  # "rare", a list of classes, or None
    temperature: float = 0.07  # of softmax weights

    def __post_init__(self) -> None:
        for field in fields(self):  # numpy scalars, as grid searches pass them, are not JSON
            if isinstance(value := getattr(self, field.name), np.generic):
                object.__setattr__(self, field.name, value.item())
        object.__setattr__(self, "protect", _class_names(self.protect))
        check_count("n_neighbors (k)", self.n_neighbors, MAX_NEIGHBOURS)
        check_bound(self.risk, self.confidence)
        check_choice("metric", self.metric, METRICS)
        check_choice("weights", self.weights, WEIGHTS)
        check_choice("index", self.index, INDEXES)
        if not (_is_number(self.temperature) and 0 < self.temperature < math.inf):
            raise InputError(f"temperature must be a number above 0, such as 0.07, got {self.temperature!r}.")
        if not isinstance(self.znorm, bool):
            raise InputError(f"znorm must be True or False, got {self.znorm!r}.")
        if self.leaf_size is not None:
            check_count("leaf_size", self.leaf_size)
        if self.seed is not None and not (_is_whole(self.seed) and self.seed >= 0):
            raise InputError(f"The seed must be a whole number of 0 or more, got {self.seed!r}.")
        if not (_is_number(self.window) and self.window >= 0 and (_is_whole(self.window) or self.window <= 1)):
            raise InputError(
                f"window must be a whole number of steps, or a share of the length, 0.0 to 1.0, got {self.window!r}."
            )

    @property
    def indexing(self) -> tuple[Any, ...]:
        """What a collection is built from. An int window counts steps and a float is a share, so 1 and 1.0 differ."""
        band = (_is_whole(self.window), self.window) if self.metric == "dtw" else None
        return self.metric, band, self.znorm, self.index, self.leaf_size

    @property
    def voting(self) -> tuple[Any, ...]:
        """What else a class rule is calibrated for."""
        return self.n_neighbors, self.weights, self.weights == "softmax" and self.temperature, self.protect

    def radius(self, length: int) -> int:
        """The DTW band's radius in steps. A share is read as the decimal it prints as: 0.07 of 100 is 7, not 8."""
        steps = self.window if _is_whole(self.window) else math.ceil(Fraction(str(self.window)) * length)
        return min(int(steps), length - 1)


@dataclass(frozen=True)
class Runtime:
    device: str = "auto"
    n_jobs: int | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.device, str) and re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", self.device)):
            raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', got {self.device!r}.")
        if self.n_jobs is not None and not (_is_whole(self.n_jobs) and self.n_jobs != 0):
            raise InputError(f"n_jobs must be a number of threads, or None or -1 for all cores, got {self.n_jobs!r}.")

    @property
    def threads(self) -> int:
        if self.n_jobs is not None and self.n_jobs > 0:
            return int(self.n_jobs)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return max(1, cores + 1 + int(self.n_jobs or -1))

    def for_chunk(self, start: int, total: int) -> "Runtime":
        """This runtime, showing one chunk's progress as the whole's."""
        show = self.progress
        return replace(self, progress=show and (lambda stage, done, _: show(stage, start + done, total)))


def check_bound(risk: Any, confidence: Any) -> None:
    if not (_is_number(risk) and 0 <= risk < 1):
        raise InputError(f"risk must be at least 0 and below 1 (0.01 lets 1% of the labels differ), got {risk!r}.")
    if confidence is not None and not (_is_number(confidence) and 0 < confidence < 1):
        raise InputError(f"confidence must be above 0 and below 1, such as 0.95, got {confidence!r}.")


def check_count(name: str, value: Any, most: float = math.inf) -> None:
    if not (_is_whole(value) and value >= 1):
        raise InputError(f"{name} must be a whole number of 1 or more, got {value!r}.")
    if value > most:
        raise InputError(f"{name} is {value:,}, above the limit of {most:,}.")


def _class_names(protect: Any) -> Any:
    """As JSON can hold them."""
    if protect is None or isinstance(protect, str):
        return protect
    names = protect if isinstance(protect, Iterable) else [protect]
    names = sorted(names, key=str) if isinstance(names, Set) else names
    names = [name.item() if isinstance(name, np.generic) else name for name in names]
    if odd := [name for name in names if not isinstance(name, str | int | float)]:
        raise InputError(f"protect must be None, 'rare' or a list of classes, but it holds {odd[0]!r}.")
    return names


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_whole(value: Any) -> bool:
    return _is_number(value) and isinstance(value, Integral)
