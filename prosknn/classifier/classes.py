"""Users' labels as sorted classes and int32 codes. Labels come back in the type that they were given in."""

from typing import Any

import numpy as np

from prosknn.errors import InputError
from prosknn.storage.directory import Stored, require

_BLOCK = 2**20  # labels sorted at a time; text takes four bytes a character


def encode_labels(y: Any, rows: int, known: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, `known` ones included, and each row's place among them."""
    labels = np.asarray(y)
    if labels.shape != (rows,):
        raise InputError(f"There are {rows:,} rows but the labels have shape {labels.shape}. Give one label per row.")
    blocks = [labels[start : start + _BLOCK] for start in range(0, rows, _BLOCK)] or [labels]
    for number, block in enumerate(blocks):
        _refuse_missing(block, number * _BLOCK)
    if known is not None and rows and _is_text(known) != _is_text(labels):
        raise InputError(
            f"The new labels ({labels[:1].tolist()[0]!r}) and the model's classes ({known[:1].tolist()[0]!r}) must "
            "be both text or both numbers."
        )
    try:
        classes = np.unique(np.concatenate([*map(np.unique, blocks), *([] if known is None else [known])]))
    except TypeError:
        raise InputError("The labels mix text and numbers, which have no order. Make them all one kind.") from None
    return classes, np.concatenate([np.searchsorted(classes, block).astype(np.int32) for block in blocks])


def store_classes(classes: np.ndarray) -> Stored:
    if not classes.dtype.hasobject:
        return Stored({}, {"classes": classes})
    plain = [label.item() if isinstance(label, np.generic) else label for label in classes]
    if odd := [label for label in plain if not isinstance(label, str | int | float)]:
        raise InputError(f"A label such as {odd[0]!r} cannot be saved. Use text, numbers or booleans.")
    return Stored({"classes": plain}, {})


def restore_classes(stored: Stored) -> np.ndarray:
    classes = np.array(stored.metadata["classes"], object) if "classes" in stored.metadata else stored.arrays["classes"]
    require(classes.ndim == 1 and len(classes) > 0, "it has no classes")
    return np.array(classes)


def _is_text(labels: np.ndarray) -> bool:
    return isinstance(labels[0], str | bytes)


def _refuse_missing(labels: np.ndarray, first_row: int) -> None:
    if labels.dtype == object:
        missing = np.array([label is None or (isinstance(label, float) and label != label) for label in labels])
    else:
        missing = labels != labels
    if missing.any():
        raise InputError(f"The label of row {first_row + missing.argmax()} (counting from 0) is missing.")
