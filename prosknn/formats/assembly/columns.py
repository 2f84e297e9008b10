"""A table's columns as their names and first cells show them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

from prosknn.formats.cells import is_gap, number, quoted

LABEL_NAMES = ("label", "class", "target", "labels", "y")
ENOUGH_ROWS = 8  # to tell ids from labels by their not repeating
_FORMATTED = re.compile(r"[^\w#]{0,3}\d[\d.,'\u2019\s]*( ?[^\w\s]{1,2}\w?| ?[a-zA-Z]{1,3})?")  # $5, 1,234.5, 7 kg
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4}")
_STRUCTURE = re.compile(r"\{|(MULTI)?(POINT|LINESTRING|POLYGON)\b")  # JSON, or a geometry as WKT
_LONG_TEXT = 40


@dataclass(frozen=True, eq=False)
class Column:
    position: int
    name: str | None
    sample: Sequence[str]  # its first cells, without gaps
    decimal: str = "."
    list_length: int = 0  # of its first cell, if each cell is a whole series
    is_category: bool = False  # by the file's own declaration
    is_index: bool = False
    is_partition: bool = False  # it is in the name of the file's folder, and not in the file

    @classmethod
    def of(cls, position: int, name: str | None, cells: Sequence[str], decimal: str = ".", **flags: Any) -> Self:
        return cls(position, name, [cell for cell in cells if not is_gap(cell)], decimal, **flags)

    @property
    def is_list(self) -> bool:
        return self.list_length > 0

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
        return self.is_text and not (all(map(_FORMATTED.fullmatch, self.sample)) or self._is_structure)

    @cached_property
    def has_fractions(self) -> bool:
        values = (number(cell, self.decimal) for cell in self.sample)
        return any(value is not None and not value.is_integer() for value in values)

    @property
    def repeats(self) -> bool:
        return len(set(self.sample)) < len(self.sample)

    @property
    def is_counter(self) -> bool:
        if len(self.sample) < ENOUGH_ROWS or self.has_fractions:
            return False
        return all(a is not None and b == a + 1 for a, b in pairwise(self.values))

    @property
    def looks_like_ids(self) -> bool:
        return self.is_counter or (self.has_words and len(self.sample) >= ENOUGH_ROWS and not self.repeats)

    @property
    def looks_like_labels(self) -> bool:
        plausible = self.has_words and not self._is_date if self.is_text else not self.has_fractions
        return bool(self.sample) and plausible and not self.looks_like_ids

    @property
    def is_free_text(self) -> bool:
        """Words, dates or geometries, which cannot be numbers that were written badly."""
        if not self.is_text or self.sample[0].startswith("["):
            return False
        prose = sum(len(cell) > _LONG_TEXT or not any(map(str.isdigit, cell)) for cell in self.sample)
        return self._is_date or self._is_structure or 2 * prose > len(self.sample)

    @property
    def _is_date(self) -> bool:
        return all(map(_DATE.match, self.sample))

    @property
    def _is_structure(self) -> bool:
        return all(map(_STRUCTURE.match, self.sample))

    def __str__(self) -> str:
        if self.name:
            return f"column {quoted(self.name)}"
        return "the first column" if self.position == 0 else f"column {self.position + 1}"


def plain_name(name: str | None) -> str | None:
    return None if name is None else " ".join(unicodedata.normalize("NFKC", name).casefold().split())
