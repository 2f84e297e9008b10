"""Collect a file's labels as codes, so that many rows cost no memory, and give each class one spelling."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from prosknn.errors import InputError
from prosknn.formats.cells import label_key, quoted
from prosknn.formats.spool import Spool
from prosknn.limits import MAX_DISTINCT_LABELS, MAX_LABEL_CHARACTERS

_BLOCK_BYTES = 8 << 20


class LabelSpool:
    """Takes text, numbers or booleans. None, NaN and empty text mark a row without a label."""

    def __init__(self, new_spool: Callable[[], Spool]) -> None:
        self._new_spool = new_spool
        self._codes = new_spool()
        self._code_of: dict[Any, int] = {}
        self.rows = 0
        self.first_unlabelled: int | None = None

    def append(self, labels: Sequence[Any]) -> None:
        for label in dict.fromkeys(labels):
            if label is None or label == "" or label != label:
                if self.first_unlabelled is None:
                    self.first_unlabelled = self.rows + labels.index(label)
            elif label not in self._code_of:
                if len(str(label)) > MAX_LABEL_CHARACTERS:
                    raise InputError(f"the label {quoted(label)} is over {MAX_LABEL_CHARACTERS:,} characters long.")
                self._code_of[label] = len(self._code_of)
        if len(self._code_of) > MAX_DISTINCT_LABELS:
            raise InputError(f"it has over {MAX_DISTINCT_LABELS:,} different labels. Check --label-column.")
        if self.first_unlabelled is None:
            self._codes.append(np.fromiter(map(self._code_of.__getitem__, labels), np.int32, len(labels)))
        self.rows += len(labels)

    @property
    def distinct(self) -> int:
        return len(self._code_of)

    def unknown_to(self, classes: np.ndarray) -> list[Any]:
        """The labels that are none of these classes, in any spelling."""
        known = _by_key(classes)
        return [label for label in self._code_of if label_key(label) not in known]

    def array(self, classes: np.ndarray | None) -> np.ndarray:
        spellings = _spell(list(self._code_of), classes)
        codes = self._codes.array(np.int32)
        if spellings.dtype == object:
            return spellings[codes]
        labels, step = self._new_spool(), _BLOCK_BYTES // spellings.itemsize
        for start in range(0, len(codes), step):
            labels.append(spellings[codes[start : start + step]])
        return labels.array(spellings.dtype)


def _by_key(classes: np.ndarray) -> dict[int | str, Any]:
    known = np.asarray(classes).tolist()
    by_number = {int(label): label for label in known if isinstance(label, bool)}
    return {label_key(label): label for label in known} | by_number


def _spell(found: list[Any], classes: np.ndarray | None) -> np.ndarray:
    """One value per distinct label: the model's class if it is one, an integer if all are whole, else as written."""
    keys = [label_key(label) for label in found]
    known = [] if classes is None else np.asarray(classes).tolist()
    spelling = {} if classes is None else _by_key(classes)
    as_text = any(isinstance(label, str | bytes) for label in known)
    whole = all(isinstance(key, int) for key in keys if key not in spelling)
    for key, label in zip(keys, found, strict=True):
        if as_text:
            spelling.setdefault(key, str(key if whole else label))
        else:
            spelling.setdefault(key, key if whole or (known and isinstance(key, int)) else label)
    exact = {label: label for label in known if isinstance(label, str)}  # a model may hold both "1" and "1.0"
    values = [exact.get(label, spelling[key]) for key, label in zip(keys, found, strict=True)]
    mixed = len({isinstance(value, str) for value in (*values, *known)}) > 1
    return np.array(values, dtype=object if mixed else None)
