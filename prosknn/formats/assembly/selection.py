"""Find the columns that an option or a model names. Bands of rasters and arrays of archives are found the same way."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from prosknn.errors import InputError
from prosknn.formats.assembly.columns import Column, plain_name
from prosknn.formats.cells import counted, listed, quoted


def find_column(columns: list[Column], wanted: str | None, flag: str) -> Column | None:
    """The column with this name, or at this index."""
    if wanted is None:
        return None
    found = _lookup(columns, wanted)
    if len(found) > 1:
        raise InputError(f"{flag} {quoted(wanted)} names {len(found)} columns. Give an index from 0 instead.")
    if not found and wanted != "none":
        raise _no_column(columns, wanted, flag)
    return found[0] if found else None


def select_columns(columns: list[Column], selectors: Sequence[str]) -> list[Column]:
    """The columns that --columns chooses, in the order given: names, indexes, patterns and ranges, or lists of them."""
    chosen = []
    for selector in selectors:
        for part in [selector] if _lookup(columns, selector) else map(str.strip, selector.split(",")):
            if not (found := _lookup(columns, part) or _in_range(columns, part) or _matching(columns, part)):
                raise _no_column(columns, part, "--columns")
            chosen += found
    return list(dict.fromkeys(chosen))


def match_names(columns: list[Column], wanted: Sequence[str] | None, whose: str = "the model's") -> list[Column]:
    """The wanted columns in the wanted order, or nothing when the two have no names in common."""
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
        raise InputError(f"it lacks {counted(len(missing), 'column')} of {whose}: {listed(missing)}.")
    if twice := [name for name in wanted if len(by_name[spell(name)]) > 1]:
        later = [column.position for name in twice[:4] for column in by_name[spell(name)][1:3]]
        flags = " ".join(f"--ignore-column {position}" for position in later)
        raise InputError(f"it has more than one column named {listed(twice)}. Rename or remove one, or pass {flags}.")
    return [by_name[spell(name)][0] for name in wanted]


def _lookup(columns: list[Column], wanted: str) -> list[Column]:
    found = [c for c in columns if c.name == wanted] or [c for c in columns if plain_name(c.name) == plain_name(wanted)]
    own = [column for column in columns if not column.is_partition]
    index = {"first": "0", "last": "-1"}.get(wanted, wanted)
    if not found and re.fullmatch(r"-?[0-9]{1,9}", index) and -len(own) <= int(index) < len(own):
        return [own[int(index)]]
    return found


def _in_range(columns: list[Column], text: str) -> list[Column]:
    """FIRST:LAST, with both ends. Names may hold the separator themselves, so each place of it is tried."""
    for separator in re.finditer(r":|\.\.|(?<=.)-", text):
        first = _lookup(columns, text[: separator.start()] or "first")
        last = _lookup(columns, text[separator.end() :] or "last")
        if len(first) == len(last) == 1:
            return columns[columns.index(first[0]) : columns.index(last[0]) + 1]
    return []


def _matching(columns: list[Column], pattern: str) -> list[Column]:
    """Case is ignored only if nothing matches otherwise, so that A* leaves out a column named area."""
    named = [(column, column.name) for column in columns if column.name]
    exact = [column for column, name in named if fnmatchcase(name, pattern)]
    return exact or [column for column, name in named if fnmatchcase(name.casefold(), pattern.casefold())]


def _no_column(columns: list[Column], wanted: str, flag: str) -> InputError:
    has_names = columns[0].name is not None
    names = f"its columns are {listed([column.name for column in columns])}" if has_names else "it has no header"
    return InputError(f"{flag} {quoted(wanted)} is no column: {names}, and indexes run from 0 to {len(columns) - 1}.")
