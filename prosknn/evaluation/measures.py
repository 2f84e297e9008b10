"""The report's measures: savings, the accuracy ratio, reliability and agreement per class."""

from typing import Any, NamedTuple

import numpy as np

_RELIABILITY_EDGES = (0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995)  # finer where most queries stop
_MUCH_WORSE = 2  # times the whole batch's share of disagreements
_FALSE_WARNING = 0.05  # the chance of any warning, were all classes alike


class ReliabilityBin(NamedTuple):
    queries: int
    probability: float  # the mean estimate
    agreement: float  # what came of it


class ClassAgreement(NamedTuple):
    """The queries to which exact k-NN gives one label."""

    label: Any
    queries: int
    agreement: float
    fares_worse: bool


def savings(spent: float, exact: float) -> float:
    """The share of exact search's time or work that was not spent. It is negative when more was."""
    return float(1 - spent / exact)


def accuracy_ratio(accuracy: float, exact_accuracy: float) -> float | None:
    return accuracy / exact_accuracy if exact_accuracy else None


def reliability(probability: np.ndarray, agrees: np.ndarray) -> list[ReliabilityBin]:
    """Estimated against observed agreement, in bins of the estimate. Empty bins are left out."""
    places = np.searchsorted(_RELIABILITY_EDGES, probability, side="right")
    members = [places == place for place in np.unique(places)]
    return [ReliabilityBin(int(m.sum()), float(probability[m].mean()), float(agrees[m].mean())) for m in members]


def class_agreement(exact_labels: np.ndarray, agrees: np.ndarray, risk: float) -> list[ClassAgreement]:
    """Worst first. A class fares worse if it disagrees beyond the risk, twice as often as all, and not by chance."""
    from scipy.special import bdtrc

    labels, places, sizes = np.unique(exact_labels, return_inverse=True, return_counts=True)
    misses, overall = np.bincount(places[~agrees], minlength=len(labels)), 1 - agrees.mean()
    shares, by_chance = misses / sizes, bdtrc(misses - 1, sizes, overall)
    worse = (shares > risk) & (shares >= _MUCH_WORSE * overall) & (by_chance <= _FALSE_WARNING / len(labels))
    rows = map(ClassAgreement, labels.tolist(), sizes.tolist(), (1 - shares).tolist(), worse.tolist())
    return sorted(rows, key=lambda row: (not row.fares_worse, row.agreement))
