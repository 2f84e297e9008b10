"""Opening a saved classifier or index from Python."""

from pathlib import Path
from typing import Any

from prosknn.classifier.estimator import ProgressiveKNNClassifier
from prosknn.classifier.model import Model
from prosknn.neighbours.progressive_index import ProgressiveIndex
from prosknn.neighbours.searcher import open_saved


def load(path: str | Path) -> Any:
    """Open what `save` or `prosknn fit` wrote: a `ProgressiveKNNClassifier` or a `ProgressiveIndex`.

    Its arrays are memory-mapped, so processes share one copy.
    """
    saved = open_saved(path)
    if isinstance(saved, Model):
        return ProgressiveKNNClassifier._from_model(saved)
    return ProgressiveIndex._from_searcher(saved)
