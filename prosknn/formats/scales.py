"""Warnings about values on the wrong scale: a few columns against the rest, or queries against their model."""

import numpy as np

from prosknn.formats.cells import listed
from prosknn.formats.table import Expectation, Table, typical_norm

_SAMPLE_VALUES = 1 << 21
_FEWEST_ROWS, _MOST_COLUMNS = 8, 10
_RATIO = 25  # of a column's mean square to the median column's, which makes its spread five times as large
_SCALE_RATIO = 20  # between the lengths of queries and of the model's rows
_SHARE = 0.75  # of the mean squared distance


def swamping_warning(table: Table, centred: bool = True) -> str | None:
    """Name the few columns that would decide every distance, such as longitude beside an embedding.

    `centred` is False where a constant column counts too, as it does under cosine and z-normalisation.
    """
    X = table.X
    if X.ndim != 2 or len(X) < _FEWEST_ROWS:
        return None
    sample = np.asarray(X[:: max(1, X.size // max(_SAMPLE_VALUES, _FEWEST_ROWS * X.shape[1]))], np.float64)
    sample = sample / (np.abs(sample).max() or 1)
    squares = sample.var(axis=0) if centred else np.square(sample).mean(axis=0)
    if len(varying := np.sort(squares[squares > 0])) < 3:
        return None
    large = np.flatnonzero(squares > _RATIO * varying[(len(varying) - 1) // 2])
    if len(large) > _MOST_COLUMNS or (share := squares[large].sum() / squares.sum()) < _SHARE:
        return None
    large = large[np.argsort(-squares[large])].tolist()
    names = listed([table.feature_names[i] if table.feature_names else f"value {i + 1}" for i in large])
    return (
        f"{names} {'makes' if len(large) == 1 else 'make'} up {share:.1%} of the distance between rows, which swamps "
        "the other columns. If that is not meant, choose the features with --columns or --ignore-column, or rescale."
    )


def scale_warning(table: Table, expect: Expectation) -> str | None:
    """Queries in other units than the model's rows, such as stored counts against reflectances."""
    norm = typical_norm(table.X)
    if not norm or not expect.typical_norm or 1 / _SCALE_RATIO < norm / expect.typical_norm < _SCALE_RATIO:
        return None
    return (
        f"these rows are about {norm:.3g} long, but the model's are about {expect.typical_norm:.3g}. "
        "Check that both have the same units and scale."
    )
