"""`KNeighborsClassifier`'s own parameters and result types, so that code written for it runs as it is."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array, csr_matrix
from sklearn import get_config

from prosknn.errors import InputError
from prosknn.settings import METRICS, check_choice

_ALGORITHMS = ("auto", "ball_tree", "kd_tree", "brute")


def translated(settings: dict[str, Any], algorithm: Any, p: Any, metric_params: Any) -> dict[str, Any]:
    """Our settings, from parameters that may be spelled as scikit-learn spells them."""
    settings = dict(settings)
    if algorithm is not None:
        check_choice("algorithm", algorithm, _ALGORITHMS)
        settings["leaf_size"] = None  # it then sizes scikit-learn's trees, and their 30 rows would make our scan slow
    if settings["weights"] is None:
        settings["weights"] = "uniform"
    if metric_params is not None:
        if not isinstance(metric_params, Mapping) or any(v is not None for n, v in metric_params.items() if n != "p"):
            raise InputError(f"No metric here takes metric_params, got {metric_params!r}. Scale the columns instead.")
        p = metric_params.get("p", p)
    if isinstance(metric := settings["metric"], str) and metric in ("minkowski", "p", "l2"):
        if metric != "l2" and p != 2:
            name = " (manhattan)" if p == 1 else " (chebyshev)" if p == np.inf else ""
            offered = ", ".join(map(repr, METRICS))
            raise InputError(f"The metric 'minkowski' with p={p!r}{name} is not offered. Use p=2, or one of {offered}.")
        settings["metric"] = "euclidean"
    return settings


def as_graph(values: np.ndarray, neighbours: np.ndarray, has_row: np.ndarray, columns: int) -> csr_matrix | csr_array:
    """`values` and `neighbours` are `(queries, k)`. They fill the graph's rows that `has_row` flags."""
    kind = csr_array if get_config().get("sparse_interface") == "sparray" else csr_matrix
    starts = np.concatenate([[0], np.cumsum(has_row)]) * neighbours.shape[1]
    return kind((values.ravel(), neighbours.ravel(), starts), shape=(len(has_row), columns))
