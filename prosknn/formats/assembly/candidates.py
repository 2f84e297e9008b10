"""Which columns could be the label or the id, judged by their names and first cells."""

import re
from collections import Counter
from statistics import median

import numpy as np

from prosknn.errors import InputError
from prosknn.formats.assembly.columns import ENOUGH_ROWS, LABEL_NAMES, Column, plain_name
from prosknn.formats.cells import label_key, listed

LABEL_HINT = "Name it with --label-column (a name, first, last or an index from 0), or give --labels FILE."

_INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")  # as pandas writes its index
_ID_NAME = re.compile(r"(?i:index|idx|.*[_ .-]id)|.*[a-z]I[Dd]")
_ROW_NUMBER_NAME = re.compile(r"(?i:system:index|(?:[fgou]|uu|object|row|sample)id_?)|N[or]\.?")
_CLASS_WORD = re.compile(r"class|label|target|cover|categor|type|code", re.I)
_SPLIT_NAMES = ("split", "subset", "fold")


def named_label(columns: list[Column]) -> Column | None:
    named = [column for column in columns if plain_name(column.name) in LABEL_NAMES and not column.is_list]
    for weaker in ("y", "labels"):  # beside a better name, y is a coordinate
        named = [column for column in named if plain_name(column.name) != weaker] or named
    named = [column for column in named if not column.is_partition] or named
    if len(named) > 1:
        raise InputError(f"{listed([column.name for column in named])} could each be the label. {LABEL_HINT}")
    if named and plain_name(named[0].name) == "y" and named[0].has_fractions:
        distinct = len(set(named[0].sample))
        if any(c.has_words and c.repeats for c in columns) or distinct > max(ENOUGH_ROWS, len(named[0].sample) / 2):
            return None
    return named[0] if named else None


def label_candidates(columns: list[Column], all_spare: bool) -> list[Column]:
    """The named columns that could be the label: repeating words, and whole numbers that are unlike the features.

    `all_spare` says that the features are known, and are not among `columns`.
    """
    columns = [column for column in columns if plain_name(column.name) not in _SPLIT_NAMES]
    words = {c for c in columns if c.is_category or (c.is_text and c.looks_like_labels)}
    numeric = [column for column in columns if not (column.is_text or column in words)]
    codes = [column for column in numeric if column.repeats and column.looks_like_labels]
    if repeating := {column for column in words if column.repeats or column.is_category}:
        words = repeating
        codes = [column for column in codes if len(column.sample) >= ENOUGH_ROWS]  # fewer numbers repeat by chance
    if any(column.is_category for column in words):
        codes = [column for column in codes if 2 * len(set(column.sample)) <= len(column.sample)]
    if codes and not all_spare and 2 * len(codes) >= len(numeric):
        codes = _unlike_the_rest(codes, numeric)
    candidates = words.union(codes)
    return [column for column in columns if column in candidates]


def _unlike_the_rest(codes: list[Column], numeric: list[Column]) -> list[Column]:
    """Where features are whole numbers too, a label stands out by its name or by having few values."""

    def stem(column: Column) -> str:
        return re.sub(r"\d+", "0", column.name or "")

    stems = Counter(map(stem, numeric))
    has_series = max(stems.values()) > 1  # such as B1, B2, B3
    usual = median(len(set(column.sample)) for column in numeric)
    return [
        column
        for column in codes
        if stems[stem(column)] == 1
        and (has_series or _CLASS_WORD.search(column.name or "") or 2 * len(set(column.sample)) <= usual)
    ]


def holds_classes(column: Column, classes: np.ndarray | None) -> bool:
    if classes is None or not column.sample:
        return False
    keys = set(map(label_key, list(classes)))
    known = sum(label_key(cell.replace(column.decimal, ".")) in keys for cell in column.sample)
    return known / len(column.sample) >= (1 if column.looks_like_ids else 0.5)


def identifies_rows(column: Column) -> bool:
    """Whether a column numbers rows or groups of rows, and so measures nothing."""
    is_named = any(pattern.fullmatch(column.name or "") for pattern in (_ID_NAME, _ROW_NUMBER_NAME))
    return column.is_counter or (is_named and not (column.has_fractions or column.is_partition))


def named_id(columns: list[Column], is_spare: bool) -> Column | None:
    """An id of the user's own, else a data frame's index, else a row number. Only the index if no column is spare."""
    ids = [column for column in columns if is_spare and column.name and identifies_rows(column) and not column.repeats]
    own = [column for column in ids if _ID_NAME.fullmatch(column.name or "")]
    return next(iter(own + index_columns(columns) + ids), None)


def index_columns(columns: list[Column]) -> list[Column]:
    """A data frame's index. An empty name marks one only at the left edge."""
    return [
        column
        for place, column in enumerate(columns)
        if column.is_index
        or (
            column.name is not None and _INDEX_NAME.fullmatch(column.name) and (column.name or column.position == place)
        )
    ]
