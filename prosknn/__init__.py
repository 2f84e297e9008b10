"""Batch k-NN classification that stops each query once its label has settled.

The names in `__all__` are the public interface; every submodule is private. They load on first use,
so that `import prosknn` and the command line start quickly.
"""

from importlib import import_module
from typing import Any

from prosknn.version import __version__ as __version__

_HOMES = {
    "Client": "prosknn.workers.client",
    "ErrorBound": "prosknn.neighbours.criteria",
    "ExactProbability": "prosknn.neighbours.criteria",
    "ProgressiveIndex": "prosknn.neighbours.progressive_index",
    "TimeBound": "prosknn.neighbours.criteria",
    "ProgressiveKNNClassifier": "prosknn.classifier.estimator",
    "ProsknnError": "prosknn.errors",
    "load": "prosknn.classifier.loading",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'prosknn' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
