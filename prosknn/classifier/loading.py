"""Opening a saved classifier or index from Python."""

from pathlib import Path

from prosknn.classifier.estimator import ProgressiveKNNClassifier
from prosknn.classifier.model import Model, open_saved
from prosknn.neighbours.progressive_index import ProgressiveIndex


def load(path: str | Path) -> ProgressiveKNNClassifier | ProgressiveIndex:
    """Open what `save` or `prosknn fit` wrote: a `ProgressiveKNNClassifier` or a `ProgressiveIndex`.

    Its arrays are memory-mapped, so processes share one copy.
    """
    saved = open_saved(path)
    if isinstance(saved, Model):
        return ProgressiveKNNClassifier._from_model(saved)
    return ProgressiveIndex._from_model(saved)
