"""The roles that one file's columns had, saved with a model so that later files are read the same way."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from prosknn.errors import InputError
from prosknn.formats.assembly.candidates import holds_classes
from prosknn.formats.assembly.columns import Column


class Roles(NamedTuple):
    features: list[Column]  # in the model's order
    label: Column | None
    id: Column | None
    left_out: list[Column]


def save_layout(roles: Roles, columns: list[Column]) -> dict[str, Any]:
    """Plain values for JSON. A column is recorded by its name, or without a header by its index."""
    named = columns[0].name is not None
    keys: dict[Column | None, Any] = {c: c.name if named else index for index, c in enumerate(columns)}
    return {
        "width": None if named else len(columns),
        "values": keys[roles.features[0]] if roles.features[0].is_list else None,
        "label": keys.get(roles.label),
        "id": keys.get(roles.id),
        "left_out": [keys[column] for column in roles.left_out],
    }


def recall_layout(
    layout: Mapping[str, Any], columns: list[Column], classes: np.ndarray | None, ask: bool
) -> Roles | None:
    """The same roles for these columns, if they fit. Of features, only a column of lists is recalled.

    `ask` is False when options have already said where the labels are.
    """
    if not layout or (columns[0].name is None) != (layout["width"] is not None):
        return None
    if layout["width"] is None:
        return _roles(layout, {column.name: column for column in columns if column.name})
    if len(columns) == layout["width"]:
        roles = _roles(layout, dict(enumerate(columns)))
        if roles.label is None or classes is None or holds_classes(roles.label, classes):
            return roles
        is_elsewhere = holds_classes(columns[0], classes) or holds_classes(columns[-1], classes)
        return roles if (roles.label.looks_like_labels or not roles.label.sample) and not is_elsewhere else None
    if len(columns) == layout["width"] - 1 and layout["label"] is not None and classes is not None:
        return _without_label(layout, columns, classes if ask else None)
    return None


def _without_label(layout: Mapping[str, Any], columns: list[Column], classes: np.ndarray | None) -> Roles | None:
    indexes = [index for index in range(layout["width"]) if index != layout["label"]]
    roles = _roles(layout, dict(zip(indexes, columns, strict=True)))
    if roles.id is None and not roles.left_out:
        return None
    if roles.id and (roles.id.has_fractions or roles.id.repeats):
        return None
    if any(column.is_text and holds_classes(column, classes) for column in columns):
        return None
    rivals = [column for column in (columns[0], columns[-1]) if holds_classes(column, classes)]
    if rivals and not (roles.id and roles.id.looks_like_ids):
        raise InputError(
            f"it has one column fewer than the model's file, so either its label is missing or {rivals[0]} is the "
            "label. Say which with --label-column (none, first or last)."
        )
    return roles


def _roles(layout: Mapping[str, Any], by_key: Mapping[Any, Column]) -> Roles:
    lists = [column for column in [by_key.get(layout["values"])] if column and column.is_list]
    left_out = [by_key[key] for key in layout["left_out"] if key in by_key]
    return Roles(lists, by_key.get(layout["label"]), by_key.get(layout["id"]), left_out)
