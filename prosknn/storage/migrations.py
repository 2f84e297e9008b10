"""Bringing a model of an earlier format up to date as it is opened. Its files are left as they are."""

from typing import Any

import numpy as np

from prosknn.scanning import EXACT


def _from_format_1(metadata: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Its rules were calibrated on the plain distance to each centre, so that order stays. It has no sketch."""
    metadata["collection"] = {"spread_weight": 0.0, "coded": False, "sketched": False} | metadata["collection"]
    arrays.setdefault("index_spread", np.zeros(len(arrays["index_centre"]), np.float32))


def _from_format_2(metadata: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """It does not say what its rule was calibrated on, so that is taken to be the reference rows.

    The rule takes only exact looks, and counts its cost in rows.
    """
    metadata.setdefault("metadata", {})
    metadata["collection"] = metadata["collection"] | {"sketch_ordering": [0.0, False]}
    arrays["split_state"] = arrays.pop("traits")
    if "rule" in metadata:
        rows = metadata["rule"]["exact_rows"]
        metadata["rule"] = metadata["rule"] | {"on_queries": False, "exact_cost": rows, "trace_cost": rows}
        arrays |= {"rule_cost": arrays["rule_work"], "rule_precisions": np.full(len(arrays["rule_moments"]), EXACT)}


_MIGRATIONS = {1: _from_format_1, 2: _from_format_2}  # each from its format version to the next
FORMAT_VERSION = len(_MIGRATIONS) + 1


def migrate(version: int, metadata: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    for step in range(version, FORMAT_VERSION):
        _MIGRATIONS[step](metadata, arrays)
