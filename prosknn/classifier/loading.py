"""Opening a saved model from Python."""

from pathlib import Path

from prosknn.classifier.estimator import ProgressiveKNNClassifier
from prosknn.classifier.model import Model


def load(path: str | Path) -> ProgressiveKNNClassifier:
    """Open a model that `save` or `prosknn fit` wrote. Its arrays are memory-mapped, so processes share one copy."""
    return ProgressiveKNNClassifier._from_model(Model.load(path))
