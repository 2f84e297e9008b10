"""Decide what each column of a table is: the label, the id, a feature or nothing.

Options come first, then the layout that the model remembers, then names, then contents. Contents decide only where
one reading is possible; otherwise the user is asked. Every decision goes into the notes.
"""

from itertools import pairwise

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import TableBuilder, check_size
from prosknn.formats.assembly.candidates import (
    LABEL_HINT,
    holds_classes,
    identifies_rows,
    index_columns,
    label_candidates,
    named_id,
    named_label,
)
from prosknn.formats.assembly.columns import ENOUGH_ROWS, Column, plain_name
from prosknn.formats.assembly.label_inference import Convention, infer_label, refuse_labels_as_values
from prosknn.formats.assembly.layout import Roles, recall_layout, save_layout
from prosknn.formats.assembly.selection import find_column, match_names, select_columns
from prosknn.formats.cells import listed, quoted


def assign_roles(columns: list[Column], builder: TableBuilder, convention: Convention = None) -> Roles:
    """The roles of the file's own columns. The builder fills in a label that comes from a partition folder."""
    if columns[0].name is not None:
        own = {column.name for column in columns}
        folders = [(key, value) for key, value in builder.partitions.items() if key not in own]
        columns = columns + [Column(-1, key, [value] * ENOUGH_ROWS, is_partition=True) for key, value in folders]
    inference = _Inference(columns, builder, convention)
    inference.by_options()
    inference.by_layout()
    inference.by_names()
    inference.by_contents()
    roles = inference.finish()
    builder.remembered["layout"] = save_layout(roles, columns)
    _describe(roles, inference.matched, builder)
    if roles.id and roles.id.is_partition:
        raise InputError(f"{roles.id} is the name of a folder, so it cannot tell rows apart. Check --id-column.")
    if roles.label and roles.label.is_partition:
        builder.file_label = roles.label.sample[0]
        return roles._replace(label=None)
    return roles


class _Inference:
    def __init__(self, columns: list[Column], builder: TableBuilder, convention: Convention) -> None:
        self.columns, self.builder, self.convention = columns, builder, convention
        self.options, self.expect = builder.options, builder.expect
        self.classes = builder.classes
        self.named = columns[0].name is not None
        self.free = list(columns)
        self.features: list[Column] = []  # if options, names or types settle them; otherwise they are what stays free
        self.matched = False  # whether they were found by the model's names
        self.left_out: list[Column] = []
        self.recalled = Roles([], None, None, [])
        self.label: Column | None = None
        self.id: Column | None = None

    def by_options(self) -> None:
        for name in dict.fromkeys(self.options.ignore_columns):
            self.left_out += filter(None, [self._take(find_column(self.columns, name, "--ignore-column"))])
        self.label = self._take(find_column(self.columns, self.options.label_column, "--label-column"))
        self.id = self._take(find_column(self.columns, self.options.id_column, "--id-column"))
        if self.options.columns:
            free = set(self.free)
            self._settle([column for column in select_columns(self.columns, self.options.columns) if column in free])
            if not self.features:
                raise InputError("--columns chooses only columns that have other roles.")

    def by_layout(self) -> None:
        recalled = recall_layout(self.builder.layout, self.columns, self.classes, ask=self._wants_label)
        if recalled is None:
            return
        given = {self.label, self.id, *self.left_out}
        if not self.named and not given <= {None, recalled.label, recalled.id, *recalled.left_out}:
            return  # the options show that this file is laid out otherwise
        self.recalled = recalled
        if self._wants_label and recalled.label in self.free:
            self.label = self._take(recalled.label)
        if self._wants_id and recalled.id in self.free:
            self.id = self._take(recalled.id)

    def by_names(self) -> None:
        self._find_features()
        if self._wants_id:
            self.id = self._take(next((column for column in self.free if plain_name(column.name) == "id"), None))
        if self.label is None and self.options.label_column is None:
            self.label = self._take(named_label(self.free))
        indexes = index_columns(self.free)
        if self._wants_id:
            self.id = self._take(named_id(self.free, self._spare > 0))
        unwanted = set(indexes)
        if not self.features:
            unwanted.update(filter(None, (self.recalled.label, self.recalled.id, *self.recalled.left_out)))
        self.left_out += [column for column in self.free if column in unwanted]
        self.free = [column for column in self.free if column not in unwanted]

    def by_contents(self) -> None:
        if self._wants_id and self._spare > (self._wants_label and self.builder.labelled) and self._first_is_id():
            self.id = self._take(self.free[0])
        if self._wants_label and self._spare > 0:
            self.label = self._take(infer_label(self.free, self.builder, self.convention, bool(self.features)))
        elif self._wants_label and self._spare == 0 and self._length is not None:
            refuse_labels_as_values(self.free, self.builder)
        if self._wants_id and self._spare > 0:
            first = self.free[0]
            self.id = self._take(first if first.is_counter or (first.has_words and not first.repeats) else None)

    def finish(self) -> Roles:
        if self.options.labels is not None and self.label:
            self.left_out.append(self.label)
            self.label = None
        elif self.label is None and self.options.labels is None and self.builder.labelled:
            names = [column.name for column in label_candidates(self.free, bool(self.features))] if self.named else []
            could = f": it could be {listed(names)}" if names else ""
            raise InputError(f"there is no telling which column holds the labels{could}. {LABEL_HINT}")
        if not self.features:
            needs_all = self._length == len(self.free)  # a model of an earlier release may count an id as a feature
            self._settle([c for c in self.free if not (_is_note(c) or (identifies_rows(c) and not needs_all))])
        _check_features(self.features)
        return Roles(self.features, self.label, self.id, self.left_out + self.free)

    def _find_features(self) -> None:
        wanted, whose = self.builder.wanted_names
        lists = [column for column in self.free if column.is_list]
        if self.features or not lists or (wanted and set(wanted) <= {column.name for column in self.free}):
            matched = match_names(self.features or self.free, wanted, whose)
            self.free += self.features if matched else []
            self.matched = bool(matched)
            self._settle(matched or self.features or self.builder.find_features(self.free))
            return
        self._settle([column for column in self.recalled.features if column in lists] or lists)
        fractions = [column for column in self.free if column.has_fractions]
        if len(lists) == 1 and lists[0].list_length < len(fractions) and not (self.expect or self.builder.rows):
            raise InputError(
                f"the values could be the lists in {lists[0]}, or {listed([c.name or c.position for c in fractions])}. "
                "Choose with --columns."
            )

    @property
    def _wants_id(self) -> bool:
        return self.id is None and self.options.id_column is None

    @property
    def _wants_label(self) -> bool:
        return self.label is None and self.options.label_column is None and self.options.labels is None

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

    def _settle(self, features: list[Column]) -> None:
        self.features, settled = features, set(features)
        self.free = [column for column in self.free if column not in settled]

    def _first_is_id(self) -> bool:
        first = self.free[0]
        if not first.looks_like_ids or holds_classes(first, self.classes):
            return False
        # A counter in the first column of a UCR file is its label.
        is_known_spare = first.is_text or bool(self.features) or self._length is not None
        return is_known_spare or self.named or not (self._wants_label and self.convention == "ucr")


def _is_note(column: Column) -> bool:
    return column.is_partition or bool(column.name and column.is_free_text)


def _check_features(features: list[Column]) -> None:
    if not features:
        raise InputError("it has no columns of values. Cells must be separated by commas, semicolons, tabs or spaces.")
    check_size(1, len(features))
    if len(features) > 1 and any(column.is_list for column in features):
        kind = "several list columns" if all(column.is_list for column in features) else "lists beside single values"
        raise InputError(f"it has {kind}: {listed([column.name for column in features])}. Choose one with --columns.")
    for column in features:
        if column.is_text or column.is_partition:
            example = quoted(column.sample[0 if column.is_partition else column.values.index(None)])
            raise InputError(
                f"{column} holds text such as {example}, not plain numbers. "
                "Correct it, or name it with --label-column, --id-column or --ignore-column."
            )


def _describe(roles: Roles, matched: bool, builder: TableBuilder) -> None:
    features, notes = roles.features, builder.notes
    notes += [f"{what} from {column}" for what, column in (("labels", roles.label), ("ids", roles.id)) if column]
    if roles.left_out:
        notes.append(f"left out {listed([c.name or f'column {c.position + 1}' for c in roles.left_out])}")
    if features[0].is_list:
        notes.append(f"values from {features[0]}")
        return
    names = tuple(column.name or "" for column in features)
    wanted, whose = builder.wanted_names
    if matched and any(a.position > b.position for a, b in pairwise(features)):
        notes.append(f"columns matched to {whose} by name")
    elif wanted and any(names) and not matched:
        if builder.expect is None:
            raise InputError(f"its columns, {listed(names)}, are not {whose}, {listed(wanted)}.")
        notes.append(f"no column has a name of {whose}, so they are taken in order")
    if all(names) and len(set(names)) == len(names) and not builder.rows:
        builder.feature_names = names

    def name_column(index: int) -> str:
        position = features[index].position if index < len(features) else features[0].position + index
        name = names[index] if index < len(names) else ""
        return f"column {position + 1}" + (f" ({quoted(name)})" if name else "")

    builder.preparation.name_column = name_column
