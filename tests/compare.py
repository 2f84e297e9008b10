"""Comparing neighbours with the oracle's."""

import numpy as np

from prosknn import ProgressiveKNNClassifier
from tests import naive


def assert_same_neighbours(found, table, atol=0.0):
    """`found` must be the k smallest of the oracle's distance `table`, in order.

    Two float64 sums of the same terms differ in their last digits, so rows whose distances agree to twelve digits
    may swap places.
    """
    distances, rows = found
    expected = np.sort(table, axis=1)[:, : rows.shape[1]]
    np.testing.assert_allclose(np.take_along_axis(table, rows, 1), expected, rtol=1e-12, atol=atol)
    np.testing.assert_allclose(distances, expected, rtol=1e-12, atol=atol)
    assert all(len(set(row)) == len(row) for row in rows.tolist())


def exact_classifier(X, k, y=None, **options):
    labels = np.zeros(len(X), int) if y is None else y
    return ProgressiveKNNClassifier(k, **{"risk": 0, "random_state": 0, **options}).fit(X, labels)


def assert_exact(X, Q, k, **options):
    """For data without near ties: the very rows of the oracle, in its order."""
    distances, rows = exact_classifier(X, k, **options).kneighbors(Q)
    how = {"metric": options.get("metric", "euclidean"), "normalise": options.get("znorm", False)}
    expected_distances, expected_rows = naive.kneighbors(X, Q, k, **how)
    np.testing.assert_array_equal(rows, expected_rows)
    np.testing.assert_allclose(distances, expected_distances, rtol=1e-12, atol=1e-14 * (how["metric"] == "cosine"))
