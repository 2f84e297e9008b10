"""Decide what each column of a table is: the label, the id, a feature or nothing. Every guess goes into the notes."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

from prosknn.errors import InputError
from prosknn.formats.assembly import Assembly, check_size
from prosknn.formats.cells import counted, is_gap, label_key, listed, number, quoted

LABEL_NAMES = ("label", "class", "target", "y")
_INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")  # as pandas writes its index
_ID_NAME = re.compile(r"index|idx|.*[_ .-]id", re.I)
_DRESSED_NUMBER = re.compile(r"[^\w]{0,3}\d[\d.,'\u2019\s]*( ?[^\w\s]{1,2}\w?| [a-zA-Z]{1,3})?")  # $5, 1,234.5, 7 kg
_ENOUGH_ROWS = 8  # to tell ids from labels by their not repeating
_NAME_IT = "Name it with --label-column (a name, first, last or an index from 0), or give --labels FILE."


@dataclass(frozen=True, eq=False)
class Column:
    position: int
    name: str | None
    sample: Sequence[str]  # its first cells, without gaps
    decimal: str = "."
    is_list: bool = False  # each cell is a whole series
    is_category: bool = False  # by the file's own declaration
    is_index: bool = False

    @classmethod
    def of(cls, position: int, name: str | None, cells: Sequence[str], decimal: str = ".", **facts: bool) -> Self:
        return cls(position, name, [cell for cell in cells if not is_gap(cell)], decimal, **facts)

    @cached_property
    def values(self) -> list[float | None]:
        return [number(cell, self.decimal) for cell in self.sample]

    @cached_property
    def is_text(self) -> bool:
        return 2 * self.values.count(None) > len(self.values)

    @property
    def has_words(self) -> bool:
        return self.is_text and not all(map(_DRESSED_NUMBER.fullmatch, self.sample))

    @cached_property
    def has_fractions(self) -> bool:
        return any(value is not None and not value.is_integer() for value in self.values)

    @property
    def repeats(self) -> bool:
        return len(set(self.sample)) < len(self.sample)

    @property
    def looks_like_ids(self) -> bool:
        if self.repeats or len(self.sample) < _ENOUGH_ROWS or self.is_text:
            return not self.repeats and len(self.sample) >= _ENOUGH_ROWS and self.has_words
        return not self.has_fractions and all(a is not None and b == a + 1 for a, b in pairwise(self.values))

    @property
    def looks_like_labels(self) -> bool:
        plausible = self.has_words if self.is_text else not self.has_fractions
        return bool(self.sample) and plausible and not self.looks_like_ids

    def __str__(self) -> str:
        if self.name:
            return f"column {quoted(self.name)}"
        return "the first column" if self.position == 0 else f"column {self.position + 1}"


class Roles(NamedTuple):
    features: list[Column]  # in the model's order
    label: Column | None
    id: Column | None


def assign_roles(columns: list[Column], assembly: Assembly, *, label_first: bool = False) -> Roles:
    """`label_first` says that the format puts labels first by convention, as the UCR archive does."""
    options = assembly.options
    free = list(columns)

    def take(column: Column | None) -> Column | None:
        if column is not None:
            if column not in free:
                raise InputError(f"{column} is given two roles. Check --label-column, --id-column and --ignore-column.")
            free.remove(column)
        return column

    ignored = [take(_find(columns, name, "--ignore-column")) for name in dict.fromkeys(options.ignore_columns)]
    label = take(_find(columns, options.label_column, "--label-column"))
    ids = take(_find(columns, options.id_column, "--id-column"))
    matched = _match_names(free, assembly)
    if matched:
        taken = set(matched)
        free = [column for column in free if column not in taken]
    if options.id_column is None:
        ids = take(next((column for column in free if _plain(column.name) == "id"), None))
    indexes = _index_columns(free)
    free = [column for column in free if column not in indexes]
    if options.label_column is None:
        label = take(_named_label(free))
    if ids is None and options.id_column is None:
        named = (c for c in free if _ID_NAME.fullmatch(c.name or "") and not c.repeats and not c.has_fractions)
        ids = take(next(named, None)) or (indexes.pop(0) if indexes else None)
    ignored += indexes

    # What is left may still hold a label or an id, to be told by its contents.
    lists = [column for column in free if column.is_list]
    free = [column for column in free if not column.is_list]
    expected = assembly.expect.row_shape[-1] if assembly.expect and not assembly.resample else None
    spare = len(free) if matched or lists else len(free) - (1 if expected is None else expected)
    wants_id = ids is None and options.id_column is None
    wants_label = label is None and options.label_column is None and options.labels is None
    if wants_id and spare > (wants_label and assembly.labelled) and free[0].looks_like_ids:
        sure = free[0].is_text or (expected is not None and not (matched or lists))
        if (sure or (wants_label and free[0].name is None and not label_first)) and not _class_share(free[0], assembly):
            ids, spare, wants_id = take(free[0]), spare - 1, False
    if wants_label and spare > 0:
        counted_out = expected is not None and not (matched or lists)
        label = take(_likely_label(free, assembly, label_first, counted_out))
        spare -= label is not None
    elif wants_label and spare == 0 and expected and not (matched or lists):
        _refuse_labels_as_values(free, assembly)
    if wants_id and spare > 0 and free[0].has_words and not free[0].repeats:
        ids = take(free[0])
    if label is None and options.labels is None and assembly.labelled:
        raise InputError(f"there is no telling which column holds the labels. {_NAME_IT}")
    if options.labels is not None:
        ignored, label = [*ignored, label], None

    features = matched or lists or free
    ignored += free if features is not free else []
    _check_features(features)
    _describe(Roles(features, label, ids), [column for column in ignored if column], bool(matched), assembly)
    return Roles(features, label, ids)


def _plain(name: str | None) -> str | None:
    return None if name is None else " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _find(columns: list[Column], wanted: str | None, flag: str) -> Column | None:
    if wanted is None:
        return None
    found = [c for c in columns if c.name == wanted] or [c for c in columns if _plain(c.name) == _plain(wanted)]
    if len(found) > 1:
        raise InputError(f"{flag} {quoted(wanted)} names {len(found)} columns. Give an index from 0 instead.")
    if found or wanted == "none":
        return found[0] if found else None
    index = {"first": "0", "last": "-1"}.get(wanted, wanted)
    if re.fullmatch(r"-?[0-9]{1,9}", index) and -len(columns) <= int(index) < len(columns):
        return columns[int(index)]
    names = (
        f"its columns are {listed([c.name for c in columns])}" if columns[0].name is not None else "it has no header"
    )
    raise InputError(f"{flag} {quoted(wanted)} is no column: {names}, and indexes run from 0 to {len(columns) - 1}.")


def _match_names(columns: list[Column], assembly: Assembly) -> list[Column]:
    """The model's columns in the model's order, or nothing when the two have no names in common."""
    wanted = assembly.expect.feature_names if assembly.expect else None
    if not wanted or not columns or columns[0].name is None:
        return []
    spell = _plain if len(set(map(_plain, wanted))) == len(wanted) else str
    by_name: dict[str | None, list[Column]] = {}
    for column in columns:
        by_name.setdefault(spell(column.name), []).append(column)
    missing = [name for name in wanted if spell(name) not in by_name]
    if len(missing) == len(wanted):
        return []
    if missing:
        raise InputError(f"it lacks {counted(len(missing), 'column')} of the model's: {listed(missing)}.")
    if twice := [name for name in wanted if len(by_name[spell(name)]) > 1]:
        raise InputError(f"it has more than one column named {listed(twice)}. Rename or remove one.")
    return [by_name[spell(name)][0] for name in wanted]


def _index_columns(columns: list[Column]) -> list[Column]:
    """An empty name marks an index only at the left edge."""
    return [
        column
        for place, column in enumerate(columns)
        if column.is_index
        or (
            column.name is not None and _INDEX_NAME.fullmatch(column.name) and (column.name or column.position == place)
        )
    ]


def _named_label(columns: list[Column]) -> Column | None:
    named = [column for column in columns if _plain(column.name) in LABEL_NAMES and not column.is_list]
    if len(named) > 1:  # beside a better name, y is a coordinate
        named = [column for column in named if _plain(column.name) != "y"] or named
    if len(named) > 1:
        raise InputError(f"{listed([column.name for column in named])} could each be the label. {_NAME_IT}")
    if named and _plain(named[0].name) == "y" and named[0].has_fractions and not named[0].repeats:
        return named[0] if len(named[0].sample) < _ENOUGH_ROWS and not any(c.has_words for c in columns) else None
    return named[0] if named else None


def _class_share(column: Column, assembly: Assembly) -> float:
    """The share of a column's first cells that are classes of the model; 0 for a mere few."""
    if not assembly.expect or assembly.expect.classes is None or not column.sample:
        return 0.0
    classes = set(map(label_key, list(assembly.expect.classes)))
    share = sum(label_key(cell) in classes for cell in column.sample) / len(column.sample)
    return share if share >= (1 if column.looks_like_ids else 0.5) else 0.0


def _likely_label(columns: list[Column], assembly: Assembly, label_first: bool, counted_out: bool) -> Column | None:
    """`counted_out` says that the model's row length leaves a column over."""
    has_model = assembly.expect is not None and assembly.expect.classes is not None
    if categories := [column for column in columns if column.is_category]:
        if len(categories) == 1 or categories[-1] is columns[-1]:
            return categories[-1]
    words = [column for column in columns if column.is_text and column.looks_like_labels]
    edges = [] if columns[0].name is not None and not has_model else list(dict.fromkeys((columns[0], columns[-1])))
    if known := [column for column in dict.fromkeys((*words, *edges)) if _class_share(column, assembly)]:
        if len(known) == 1 or known[0].is_text or (label_first and known[0] is columns[0]):
            return known[0]
        raise InputError(f"{known[0]} and {known[1]} could each be the label. {_NAME_IT}")
    if has_model and not assembly.labelled:
        # Classes that the model has never seen: only a column that cannot be a feature passes.
        fits = counted_out and columns[0].looks_like_labels and columns[0].repeats and columns[0].name is None
        return columns[0] if fits and (columns[0].is_text or columns[-1].has_fractions) else None
    if len(words) == 1:
        numeric = [column for column in columns if not column.is_text]
        coded = [
            column
            for column in numeric
            if column.repeats and len(column.sample) >= _ENOUGH_ROWS and column.looks_like_labels
        ]
        return None if 0 < len(coded) < len(numeric) / 2 and words[0].name is not None else words[0]
    if words or columns[0].name is not None:
        return None
    whole = [column for column in edges if column.looks_like_labels]
    if label_first and not columns[0].has_fractions and columns[0].sample and (assembly.labelled or len(whole) == 1):
        return columns[0]
    return whole[0] if len(whole) == 1 and assembly.labelled else None


def _refuse_labels_as_values(columns: list[Column], assembly: Assembly) -> None:
    """Labelled rows that are one value short have the very width of rows without labels."""
    first, *others = columns
    if first.name is None and len(others) > 1 and _class_share(first, assembly) == 1 and any(first.values):
        if not first.has_fractions and first.repeats and all(column.has_fractions for column in others):
            raise InputError(
                f"its first column looks like labels, which leaves {counted(len(others), 'value')} where the model's "
                f"rows have {len(columns):,}. If it holds values, pass --label-column none."
            )


def _check_features(features: list[Column]) -> None:
    if not features:
        raise InputError("it has no columns of values. Cells must be separated by commas, semicolons, tabs or spaces.")
    check_size(1, len(features))
    if features[0].is_list and len(features) > 1:
        names = listed([column.name for column in features])
        raise InputError(f"it has several list columns: {names}. Leave out all but one with --ignore-column.")
    for column in features:
        if column.is_text:
            example = quoted(column.sample[column.values.index(None)])
            raise InputError(
                f"{column} holds text such as {example}, not plain numbers. "
                "Correct it, or name it with --label-column, --id-column or --ignore-column."
            )


def _describe(roles: Roles, ignored: list[Column], matched: bool, assembly: Assembly) -> None:
    features, notes = roles.features, assembly.notes
    notes += [f"{what} from {column}" for what, column in (("labels", roles.label), ("ids", roles.id)) if column]
    if ignored:
        notes.append(f"left out {listed([column.name or f'column {column.position + 1}' for column in ignored])}")
    if features[0].is_list:
        notes.append(f"values from {features[0]}")
        return
    names = tuple(column.name or "" for column in features)
    if all(names) and len(set(names)) == len(names):
        assembly.feature_names = names
    if matched and any(a.position > b.position for a, b in pairwise(features)):
        notes.append("columns matched to the model's by name")
    elif not matched and assembly.expect and assembly.expect.feature_names and any(names):
        notes.append("no column has a name of the model's, so they are taken in order")

    def name_column(index: int) -> str:
        position = features[index].position if index < len(features) else features[0].position + index
        name = names[index] if index < len(names) else ""
        return f"column {position + 1}" + (f" ({quoted(name)})" if name else "")

    assembly.name_column = name_column
