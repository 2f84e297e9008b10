"""Decide what each column of a table is: the label, the id, a feature or nothing. Every guess goes into the notes.

Options come first, then names, then contents. Where contents leave a doubt, the user is asked.
"""

import re
from itertools import pairwise
from typing import NamedTuple

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import TableBuilder, check_size
from prosknn.formats.assembly.columns import (
    ENOUGH_ROWS,
    LABEL_NAMES,
    Column,
    find_column,
    index_columns,
    match_names,
    plain_name,
)
from prosknn.formats.cells import counted, label_key, listed, quoted

_ID_NAME = re.compile(r"index|idx|.*[_ .-]id", re.I)
_LABEL_HINT = "Name it with --label-column (a name, first, last or an index from 0), or give --labels FILE."


class Roles(NamedTuple):
    features: list[Column]  # in the model's order
    label: Column | None
    id: Column | None


def assign_roles(columns: list[Column], builder: TableBuilder, *, label_first: bool = False) -> Roles:
    """`label_first` says that the format puts labels first by convention, as the UCR archive does."""
    inference = _Inference(columns, builder, label_first)
    inference.by_options()
    inference.by_names()
    inference.by_contents()
    return inference.finish()


class _Inference:
    def __init__(self, columns: list[Column], builder: TableBuilder, label_first: bool) -> None:
        self.builder, self.options, self.expect = builder, builder.options, builder.expect
        self.label_first = label_first
        self.free = list(columns)
        self.features: list[Column] = []  # if names or types settle them; otherwise they are what stays free
        self.ignored: list[Column] = []
        self.label: Column | None = None
        self.id: Column | None = None

    def by_options(self) -> None:
        columns = list(self.free)
        for name in dict.fromkeys(self.options.ignore_columns):
            self._ignore(find_column(columns, name, "--ignore-column"))
        self.label = self._take(find_column(columns, self.options.label_column, "--label-column"))
        self.id = self._take(find_column(columns, self.options.id_column, "--id-column"))

    def by_names(self) -> None:
        lists = [column for column in self.free if column.is_list]
        self.features = lists or match_names(self.free, self.expect.feature_names if self.expect else None)
        settled = set(self.features)
        self.free = [column for column in self.free if column not in settled]
        if self._wants_id:
            self.id = self._take(next((column for column in self.free if plain_name(column.name) == "id"), None))
        if self.options.label_column is None:
            self.label = self._take(_named_label(self.free))
        indexes = index_columns(self.free)
        if self._wants_id:
            named = [c for c in self.free if _ID_NAME.fullmatch(c.name or "") and not (c.repeats or c.has_fractions)]
            self.id = self._take(next(iter(named + indexes), None))
        for column in indexes:
            if column is not self.id:
                self._ignore(column)

    def by_contents(self) -> None:
        wants_label = self.label is None and self.options.label_column is None and self.options.labels is None
        if self._wants_id and self._spare > (wants_label and self.builder.labelled) and self._first_is_id(wants_label):
            self.id = self._take(self.free[0])
        if wants_label and self._spare > 0:
            self.label = self._take(self._known_label() or self._likely_label())
        elif wants_label and self._spare == 0 and self._length is not None:
            self._refuse_labels_as_values()
        if self._wants_id and self._spare > 0 and self.free[0].has_words and not self.free[0].repeats:
            self.id = self._take(self.free[0])

    def finish(self) -> Roles:
        if self.options.labels is not None and self.label:
            self.ignored.append(self.label)
            self.label = None
        elif self.label is None and self.options.labels is None and self.builder.labelled:
            raise InputError(f"there is no telling which column holds the labels. {_LABEL_HINT}")
        left_out = self.free if self.features else [c for c in self.free if c.name and c.is_free_text]
        features = self.features or [column for column in self.free if column not in left_out]
        _check_features(features)
        roles = Roles(features, self.label, self.id)
        _describe(roles, self.ignored + left_out, bool(self.features), self.builder)
        return roles

    @property
    def _wants_id(self) -> bool:
        return self.id is None and self.options.id_column is None

    @property
    def _length(self) -> int | None:
        """How many of the free columns are features, if the model tells."""
        return self.expect.row_shape[-1] if self.expect and not (self.features or self.builder.resample) else None

    @property
    def _spare(self) -> int:
        """How many of the free columns may be something other than features."""
        return len(self.free) - (0 if self.features else self._length or 1)

    def _take(self, column: Column | None) -> Column | None:
        if column is not None:
            if column not in self.free:
                raise InputError(f"{column} is given two roles. Check --label-column, --id-column and --ignore-column.")
            self.free.remove(column)
        return column

    def _ignore(self, column: Column | None) -> None:
        self.ignored += filter(None, [self._take(column)])

    def _first_is_id(self, wants_label: bool) -> bool:
        first = self.free[0]
        if not first.looks_like_ids or self._holds_classes(first):
            return False
        if first.is_text or self.features or self._length is not None:
            return True
        if first.name is None and wants_label:  # a counter, unless the format says that it is the label
            return not self.label_first
        return any(column.has_fractions for column in self.free)

    def _holds_classes(self, column: Column) -> bool:
        if not self.expect or self.expect.classes is None or not column.sample:
            return False
        classes = set(map(label_key, list(self.expect.classes)))
        known = sum(label_key(cell.replace(column.decimal, ".")) in classes for cell in column.sample)
        return known / len(column.sample) >= (1 if column.looks_like_ids else 0.5)

    def _known_label(self) -> Column | None:
        """The column that the file declares to be a category, or that holds the model's classes."""
        categories = [column for column in self.free if column.is_category]
        if len(categories) == 1 or self.free[-1] in categories:
            return categories[-1]
        words = [column for column in self.free if column.is_text]
        known = list(filter(self._holds_classes, dict.fromkeys((*words, self.free[0], self.free[-1]))))
        if len(known) > 1 and not (known[0].is_text or self.label_first):
            raise InputError(f"{known[0]} and {known[1]} could each be the label. {_LABEL_HINT}")
        return known[0] if known else None

    def _likely_label(self) -> Column | None:
        first, last = self.free[0], self.free[-1]
        if self.expect and self.expect.classes is not None and not self.builder.labelled:
            # Classes that the model has never seen: only a column that cannot be a feature passes.
            fits = self._length is not None and first.name is None and first.looks_like_labels and first.repeats
            return first if fits and (first.is_text or last.has_fractions) else None
        words = [column for column in self.free if column.is_text and column.looks_like_labels]
        if first.name is not None and len(words) == 1:
            numeric = [column for column in self.free if not column.is_text]
            codes = [c for c in numeric if c.repeats and len(c.sample) >= ENOUGH_ROWS and c.looks_like_labels]
            return None if 0 < len(codes) < len(numeric) / 2 else words[0]
        if words or first.name is not None:
            return words[0] if len(words) == 1 else None
        whole = [column for column in dict.fromkeys((first, last)) if column.looks_like_labels]
        if self.label_first and first.sample and not first.has_fractions:
            return first if self.builder.labelled or whole == [first] else None
        return whole[0] if len(whole) == 1 and self.builder.labelled else None

    def _refuse_labels_as_values(self) -> None:
        """A labelled row that lacks one value is as wide as a whole row without a label, so check for that."""
        first, *others = self.free
        if (
            first.name is not None
            or len(others) < 2
            or first.has_fractions
            or not (first.repeats and any(first.values))
        ):
            return
        if self._holds_classes(first) and all(column.has_fractions for column in others):
            raise InputError(
                f"its first column looks like labels, which leaves {counted(len(others), 'value')} where the model's "
                f"rows have {len(self.free):,}. If it holds values, pass --label-column none."
            )


def _named_label(columns: list[Column]) -> Column | None:
    named = [column for column in columns if plain_name(column.name) in LABEL_NAMES]
    if len(named) > 1:  # beside a better name, y is a coordinate
        named = [column for column in named if plain_name(column.name) != "y"] or named
    if len(named) > 1:
        raise InputError(f"{listed([column.name for column in named])} could each be the label. {_LABEL_HINT}")
    if named and plain_name(named[0].name) == "y" and named[0].has_fractions:
        distinct = len(set(named[0].sample))
        if any(c.has_words and c.repeats for c in columns) or distinct > max(ENOUGH_ROWS, len(named[0].sample) / 2):
            return None
    return named[0] if named else None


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


def _describe(roles: Roles, ignored: list[Column], matched: bool, builder: TableBuilder) -> None:
    features, notes = roles.features, builder.notes
    notes += [f"{what} from {column}" for what, column in (("labels", roles.label), ("ids", roles.id)) if column]
    if ignored:
        notes.append(f"left out {listed([column.name or f'column {column.position + 1}' for column in ignored])}")
    if features[0].is_list:
        notes.append(f"values from {features[0]}")
        return
    names = tuple(column.name or "" for column in features)
    if all(names) and len(set(names)) == len(names):
        builder.feature_names = names
    if matched and any(a.position > b.position for a, b in pairwise(features)):
        notes.append("columns matched to the model's by name")
    elif not matched and builder.expect and builder.expect.feature_names and any(names):
        notes.append("no column has a name of the model's, so they are taken in order")

    def name_column(index: int) -> str:
        position = features[index].position if index < len(features) else features[0].position + index
        name = names[index] if index < len(names) else ""
        return f"column {position + 1}" + (f" ({quoted(name)})" if name else "")

    builder.name_column = name_column
