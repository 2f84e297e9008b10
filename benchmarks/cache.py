"""A folder outside the repository for what benchmarks are slow to make. Delete it to start afresh."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

FOLDER = Path(os.environ.get("PROSKNN_BENCH_CACHE", "~/.cache/prosknn-bench")).expanduser()


def cached_file(name: str, write: Callable[[Path], object]) -> Path:
    """The path of `name` in the cache. If it is missing, `write` makes it, whole or not at all."""
    path = FOLDER / name
    if not path.exists():
        replace_file(path, write)
    return path


def replace_file(path: Path, write: Callable[[Path], object]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f"unfinished-{os.getpid()}-{path.name}")
    try:
        write(unfinished)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def cached_array(name: str, make: Callable[[], np.ndarray]) -> Path:
    return cached_file(f"{name}.npy", lambda path: np.save(path, make()))
