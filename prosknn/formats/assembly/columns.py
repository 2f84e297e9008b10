"""A table's columns as their names and first cells show them, and ways to find one by name."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

from prosknn.errors import InputError
from prosknn.formats.cells import counted, is_gap, listed, number, quoted

LABEL_NAMES = ("label", "class", "target", "y")
ENOUGH_ROWS = 8  # to tell ids from labels by their not repeating
_INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")  # as pandas writes its index
_FORMATTED = re.compile(r"[^\w#]{0,3}\d[\d.,'\u2019\s]*( ?[^\w\s]{1,2}\w?| ?[a-zA-Z]{1,3})?")  # $5, 1,234.5, 7 kg
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4}")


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
    def of(cls, position: int, name: str | None, cells: Sequence[str], decimal: str = ".", **flags: bool) -> Self:
        return cls(position, name, [cell for cell in cells if not is_gap(cell)], decimal, **flags)

    @cached_property
    def values(self) -> list[float | None]:
        return [number(cell, self.decimal) for cell in self.sample]

    @cached_property
    def is_text(self) -> bool:
        if all(number(cell, self.decimal) is not None for cell in self.sample[:4]):  # spares most columns the rest
            return False
        return 2 * self.values.count(None) > len(self.values)

    @property
    def has_words(self) -> bool:
        return self.is_text and not all(map(_FORMATTED.fullmatch, self.sample))

    @cached_property
    def has_fractions(self) -> bool:
        values = (number(cell, self.decimal) for cell in self.sample)
        return any(value is not None and not value.is_integer() for value in values)

    @property
    def repeats(self) -> bool:
        return len(set(self.sample)) < len(self.sample)

    @property
    def looks_like_ids(self) -> bool:
        if self.repeats or len(self.sample) < ENOUGH_ROWS or self.is_text:
            return not self.repeats and len(self.sample) >= ENOUGH_ROWS and self.has_words
        return not self.has_fractions and all(a is not None and b == a + 1 for a, b in pairwise(self.values))

    @property
    def looks_like_labels(self) -> bool:
        plausible = self.has_words if self.is_text else not self.has_fractions
        return bool(self.sample) and plausible and not self.looks_like_ids

    @property
    def is_free_text(self) -> bool:
        """Words or dates, which cannot be numbers that were written badly."""
        dated = all(map(_DATE.match, self.sample))
        return self.is_text and (dated or 2 * sum(any(map(str.isdigit, c)) for c in self.sample) < len(self.sample))

    def __str__(self) -> str:
        if self.name:
            return f"column {quoted(self.name)}"
        return "the first column" if self.position == 0 else f"column {self.position + 1}"


def plain_name(name: str | None) -> str | None:
    return None if name is None else " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_column(columns: list[Column], wanted: str | None, flag: str) -> Column | None:
    if wanted is None:
        return None
    found = [c for c in columns if c.name == wanted] or [c for c in columns if plain_name(c.name) == plain_name(wanted)]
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


def match_names(columns: list[Column], wanted: Sequence[str] | None) -> list[Column]:
    """The model's columns in the model's order, or nothing when the two have no names in common."""
    if not wanted or not columns or columns[0].name is None:
        return []
    spell = plain_name if len(set(map(plain_name, wanted))) == len(wanted) else str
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


def index_columns(columns: list[Column]) -> list[Column]:
    """An empty name marks an index only at the left edge."""
    return [
        column
        for place, column in enumerate(columns)
        if column.is_index
        or (
            column.name is not None and _INDEX_NAME.fullmatch(column.name) and (column.name or column.position == place)
        )
    ]
